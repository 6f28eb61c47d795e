//! The Attestation Result: a CWT with ECA's claims and, after a renewal, ours.

use std::collections::BTreeMap;

use crate::{
    Bytes, Code, Namespace, Result, Timestamp,
    appraisal::Appraisal,
    cbor::{self, Labelled, Value},
    challenge::Extensions,
    cose::{self, Envelope},
    crypto::{SigningKey, VerifyingKey},
    ensure,
    key_binding::KeyBinding,
    limits,
};

const ISSUER: i64 = 1;
const SUBJECT: i64 = 2;
const AUDIENCE: i64 = 3;
const EXPIRES: i64 = 4;
const NOT_BEFORE: i64 = 5;
const ISSUED_AT: i64 = 6;
const PROCEDURE_ID: i64 = 7;
const CNF: i64 = 8;
const NONCE: i64 = 10;
const KEY_ID: i64 = -1;
const STATUS: i64 = -262_148;
const ERROR_CODE: i64 = -262_149;
const PROCEDURE: i64 = -70_001;
const NAMESPACE: i64 = -70_002;
const APPRAISAL: i64 = -70_003;
const KEY_BINDINGS: i64 = -70_004;
const EXTENSIONS: i64 = -70_005;

const SUCCESS: &str = "urn:ietf:params:rats:status:success";
const FAILURE: &str = "urn:ietf:params:rats:status:failure";
const RENEWAL: &str = "renewal";

/// What the Verifier says about one procedure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AttestationResult {
    /// The Verifier.
    pub issuer: String,
    /// The ECA identity, or empty if a bootstrap failed before it had one.
    pub subject: String,
    /// When the Verifier decided, and the start of the result's validity.
    pub issued_at: Timestamp,
    /// From this time on the result is worthless.
    pub expires: Timestamp,
    /// The bootstrap's UUID, or the renewal's `procedure_id` in hex.
    pub procedure_id: String,
    /// How the procedure ended.
    pub outcome: Outcome,
}

/// How a procedure ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A bootstrap succeeded. This binds no key and releases nothing.
    Bootstrapped,
    /// A renewal succeeded.
    Renewed(Box<Renewed>),
    /// A gate refused.
    Failed(Code),
}

/// The claims that only a renewal yields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Renewed {
    /// The one namespace that the identity belongs to.
    pub namespace: Namespace,
    /// The Relying Party that the result is for.
    pub audience: String,
    /// That Relying Party's nonce.
    pub nonce: Bytes,
    /// The key whose holder may present the result.
    pub cnf: VerifyingKey,
    /// What the Verifier found.
    pub appraisal: Appraisal,
    /// Keys that the Evidence vouched for.
    pub key_bindings: Vec<KeyBinding>,
    /// What else it vouched for.
    pub extensions: Extensions,
}

/// A result that a trusted Verifier signed. It may still be expired, or a failure.
#[derive(Debug)]
pub struct SignedResult {
    claims: AttestationResult,
    bytes: Bytes,
}

impl AttestationResult {
    /// Signs the result.
    pub fn sign(self, key: &SigningKey) -> SignedResult {
        let kid = key.public().id();
        let claims = Labelled::default()
            .with(ISSUER, &self.issuer)
            .with(SUBJECT, &self.subject)
            .with(EXPIRES, &self.expires)
            .with(NOT_BEFORE, &self.issued_at)
            .with(ISSUED_AT, &self.issued_at)
            .with(PROCEDURE_ID, &self.procedure_id)
            .with(KEY_ID, &kid);
        let claims = match &self.outcome {
            Outcome::Bootstrapped => claims.with(STATUS, &SUCCESS),
            Outcome::Failed(code) => claims.with(STATUS, &FAILURE).with(ERROR_CODE, code),
            Outcome::Renewed(renewed) => claims
                .with(STATUS, &SUCCESS)
                .with(PROCEDURE, &RENEWAL)
                .with(NAMESPACE, &renewed.namespace)
                .with(AUDIENCE, &renewed.audience)
                .with(NONCE, &renewed.nonce)
                .with(CNF, &confirmation(&renewed.cnf))
                .with(APPRAISAL, &renewed.appraisal)
                .with(KEY_BINDINGS, &renewed.key_bindings)
                .with(EXTENSIONS, &renewed.extensions),
        };
        SignedResult { bytes: cose::sign(key, &kid.0, b"", claims.encode()).into(), claims: self }
    }

    fn decode(payload: &[u8]) -> Result<Self> {
        let claims = Labelled::decode(payload)?;
        let succeeded = claims.required::<String>(STATUS)? == SUCCESS;
        let outcome = match claims.optional::<String>(PROCEDURE)?.as_deref() {
            _ if !succeeded => Outcome::Failed(claims.required(ERROR_CODE)?),
            None => Outcome::Bootstrapped,
            Some(RENEWAL) => Outcome::Renewed(Box::new(Renewed {
                namespace: claims.required(NAMESPACE)?,
                audience: claims.required(AUDIENCE)?,
                nonce: claims.required(NONCE)?,
                cnf: confirmed_key(&claims.required(CNF)?)?,
                appraisal: claims.required(APPRAISAL)?,
                key_bindings: claims.required(KEY_BINDINGS)?,
                extensions: claims.required(EXTENSIONS)?,
            })),
            Some(_) => return Err(Code::Malformed.because("the result names an unknown procedure")),
        };
        Ok(Self {
            issuer: claims.required(ISSUER)?,
            subject: claims.required(SUBJECT)?,
            issued_at: claims.required::<Timestamp>(ISSUED_AT)?.max(claims.required(NOT_BEFORE)?),
            expires: claims.required(EXPIRES)?,
            procedure_id: claims.required(PROCEDURE_ID)?,
            outcome,
        })
    }

    /// Refuses a failure, and a result outside its validity.
    pub fn check_current(&self, now: Timestamp) -> Result<()> {
        if let Outcome::Failed(code) = self.outcome {
            return Err(Code::ResultFailed.because(format!("the result reports the failure {code}")));
        }
        ensure!(
            self.issued_at.minus(limits::CLOCK_SKEW) <= now && now < self.expires,
            ResultExpired,
            "the result is valid from {} until {}, and it is {now}",
            self.issued_at,
            self.expires
        );
        Ok(())
    }
}

impl SignedResult {
    /// Checks that one of `keys` signed `bytes`.
    pub fn verify(bytes: &[u8], keys: &[VerifyingKey]) -> Result<Self> {
        let envelope = Envelope::parse(bytes).map_err(|error| error.as_code(Code::ResultInvalid))?;
        let foreign =
            || Code::ResultInvalid.because("the result is not signed by this deployment's Verifier");
        let payload = envelope.payload_signed_by(keys, b"").ok_or_else(foreign)?;
        let claims =
            AttestationResult::decode(payload).map_err(|error| error.as_code(Code::ResultInvalid))?;
        Ok(Self { claims, bytes: bytes.into() })
    }

    /// Who a result says that it is from.
    pub fn unverified_issuer(bytes: &[u8]) -> Option<String> {
        Labelled::decode(Envelope::parse(bytes).ok()?.unverified_payload()).ok()?.required(ISSUER).ok()
    }

    /// What the Verifier said.
    pub fn claims(&self) -> &AttestationResult {
        &self.claims
    }

    /// The result as it travels.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn into_claims(self) -> AttestationResult {
        self.claims
    }
}

/// RFC 8747: `{1: COSE_Key}`, where the key is OKP on Ed25519.
fn confirmation(key: &VerifyingKey) -> BTreeMap<i64, BTreeMap<i64, Value>> {
    BTreeMap::from([(1, BTreeMap::from([(1, 1.into()), (-1, 6.into()), (-2, cbor::value(key))]))])
}

fn confirmed_key(claim: &BTreeMap<i64, BTreeMap<i64, Value>>) -> Result<VerifyingKey> {
    let key = claim.get(&1).and_then(|key| key.get(&-2)?.deserialized().ok());
    key.filter(|key| confirmation(key) == *claim)
        .ok_or_else(|| Code::Malformed.because("cnf is not an Ed25519 key"))
}
