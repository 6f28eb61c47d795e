//! Signing receipts, with a key that signs nothing else and never leaves memory.

use std::time::Instant;

use keyvouch_client::{Guest, Model};
use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Bytes, Clock, Digest, Result,
    air::{self, Claims, Measurements, SecurityMode},
    appraisal::Appraisal,
    crypto::{self, SigningKey},
    key_binding::Usage,
};

use super::{DOCUMENT, MODEL, ModelInfo, provenance};
use crate::peer::{Attestation, Statement};

const AUDIENCE: &str = "urn:keyvouch:receipt:v1";

/// A receipt key, with the Evidence that vouches for it.
#[derive(Debug)]
pub(crate) struct Issuer {
    key: SigningKey,
    model: ModelInfo,
    measurements: Measurements,
    mode: SecurityMode,
    reference: String,
    document: Digest,
    pub(crate) evidence: Bytes,
}

/// What is known of an inference when it starts.
pub(crate) struct Inference {
    pub(crate) id: [u8; 16],
    nonce: Option<Bytes>,
    sequence: u64,
    started: Instant,
}

impl Inference {
    pub(crate) fn start(nonce: Option<Bytes>, sequence: u64) -> Self {
        // A UUID of version 4.
        let mut id = crypto::random::<16>();
        (id[6], id[8]) = (id[6] & 0x0f | 0x40, id[8] & 0x3f | 0x80);
        Self { id, nonce, sequence, started: Instant::now() }
    }
}

impl Issuer {
    /// Attests, and returns what the Verifier makes of this guest.
    pub(crate) async fn introduce(guest: &Guest) -> Result<Appraisal> {
        air::own_appraisal(bytes(&occasion().attest(guest, Model::Passport).await?))
    }

    /// Makes a key and has the hardware vouch for it, unless AIR has no type for this platform.
    pub(crate) async fn new(guest: &Guest, appraisal: &Appraisal, model: &ModelInfo) -> Result<Option<Self>> {
        let Some(measurements) = Measurements::of(&appraisal.facts) else { return Ok(None) };
        let key = SigningKey::generate();
        let statement = occasion()
            .with_key(air::cose_key(&key.public()), Usage::RECEIPT)
            .with_extension(MODEL, &model.hash.0);
        let evidence = bytes(&statement.attest(guest, Model::BackgroundCheck).await?).clone();
        Ok(Some(Self {
            key,
            model: model.clone(),
            measurements,
            mode: SecurityMode::of(&appraisal.facts),
            reference: appraisal.references.first().map_or("none".into(), |matched| matched.name.clone()),
            document: provenance::open(&evidence)?.document,
            evidence,
        }))
    }

    pub(crate) fn key(&self) -> crypto::VerifyingKey {
        self.key.public()
    }

    /// Adds the key and the document to what a channel's attestation binds.
    pub(crate) fn bind(&self, statement: Statement) -> Statement {
        statement
            .with_key(air::cose_key(&self.key()), Usage::RECEIPT)
            .with_extension(DOCUMENT, &self.document.0)
    }

    pub(crate) fn sign(
        &self,
        inference: Inference,
        request_hash: Digest,
        response_hash: Digest,
    ) -> Result<Vec<u8>> {
        let claims = Claims {
            issuer: "keyvouch-front".into(),
            issued_at: SystemClock.now(),
            id: inference.id,
            nonce: inference.nonce,
            model_id: self.model.id.clone(),
            model_version: self.model.version.clone(),
            model_hash: self.model.hash,
            request_hash,
            response_hash,
            attestation_doc_hash: self.document,
            measurements: self.measurements.clone(),
            policy_version: self.reference.clone(),
            sequence_number: inference.sequence,
            execution_time_ms: inference.started.elapsed().as_millis().try_into().unwrap_or(u64::MAX),
            // The claim is required, and a proxy cannot see the model server's memory.
            memory_peak_mb: 0,
            security_mode: self.mode,
            model_hash_scheme: Some(self.model.scheme),
        };
        Ok(air::sign(&claims, &self.key)?)
    }
}

/// No Relying Party is asking, so the guest makes the session itself.
fn occasion() -> Statement {
    Statement::new(AUDIENCE, &crypto::random::<16>(), &crypto::random::<32>())
}

fn bytes(attestation: &Attestation) -> &Bytes {
    let (Attestation::Evidence(bytes) | Attestation::Result(bytes)) = attestation;
    bytes
}
