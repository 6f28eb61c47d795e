//! The two attestation fields, and what their Evidence says about the WIT's key.

use serde::{Deserialize, Serialize};

use super::{Message, Proven, WorkloadKey, field};
use crate::{
    Bytes, Code, Result, cbor,
    challenge::Extensions,
    cmw::{self, Cmw},
    crypto::{SigningKey, b64u, from_b64u},
    eca::renewal::Terms,
    ensure,
};

/// The type in the CMW: signed renewal Evidence.
const MEDIA_TYPE: &str = "application/vnd.keyvouch.renewal+cose";

/// A request's one attestation field, which nothing has checked.
#[derive(Clone, Copy, Debug)]
pub enum Attestation<'a> {
    /// The background-check model.
    Evidence(&'a str),
    /// The passport model.
    Result(&'a str),
}

impl<'a> Attestation<'a> {
    /// The first step. A stripped field also breaks the proof, but section 10.2 wants it answered with 403.
    pub fn presented(request: &'a Message) -> Result<Self> {
        let both = request.has(field::EVIDENCE) && request.has(field::RESULT);
        ensure!(!both, AttestationAmbiguous, "the request has both Evidence and an Attestation Result");
        let read = |name| request.one(name).map_err(|error| error.as_code(Code::AttestationInvalid));
        let found = read(field::EVIDENCE)?.map(Self::Evidence).or(read(field::RESULT)?.map(Self::Result));
        found.ok_or_else(|| {
            Code::AttestationMissing
                .because("the request has neither Workload-Evidence nor Workload-Attestation-Result")
        })
    }

    /// The value of `Workload-Evidence`. No draft says how a CMW becomes one: it is CBOR, in base64url.
    pub fn wrap(evidence: &[u8]) -> String {
        b64u(&Cmw::encode_record(MEDIA_TYPE, evidence, cmw::EVIDENCE))
    }
}

/// The body of `POST /v1/workload-evidence`: section 9.1, step 4.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EvidenceRequest {
    /// Signed renewal Evidence.
    pub evidence: Bytes,
    /// The proof's `jti`.
    pub jti: String,
    /// The WIT's key, as a DER SubjectPublicKeyInfo.
    pub key: Bytes,
}

impl EvidenceRequest {
    /// Steps 2 and 3, on the value of `Workload-Evidence`.
    pub fn new(value: &str, proven: &Proven) -> Result<Self> {
        let wrapper =
            from_b64u(value).ok_or_else(|| Code::Malformed.because("the CMW is not in base64url"))?;
        let evidence = Cmw::parse(&wrapper)?.only(MEDIA_TYPE)?.into();
        Ok(Self { evidence, jti: proven.id().into(), key: proven.wit().key().to_der() })
    }

    /// Steps 5 and 6, which are the Verifier's. The gates of a renewal then show that `terms` are authentic.
    pub fn check(&self, terms: &Terms) -> Result<()> {
        ensure!(b64u(&terms.nonce) == self.jti, NonceMismatch, "the Evidence was collected for another jti");
        let confirmed = KeyStatement::among(&terms.extensions)?.map(|statement| statement.key());
        let same = confirmed.transpose()? == Some(WorkloadKey::from_der(&self.key)?);
        ensure!(same, KeyMismatch, "the Evidence does not confirm the WIT's key");
        Ok(())
    }
}

/// How a private key is protected, in the words of draft-reddy-rats-key-binding. They are the measured guest's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct KeyAttributes {
    extractable: bool,
    never_extractable: bool,
    sensitive: bool,
    local: bool,
}

impl KeyAttributes {
    /// Made here and kept in memory, where code in the guest can read it. Whether the host can is
    /// the appraisal's `runtime-opaque`.
    const IN_MEMORY: Self =
        Self { extractable: true, never_extractable: false, sensitive: false, local: true };
}

/// The extension of a renewal that confirms a workload's key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyStatement {
    key: Bytes,
    /// How its private half is protected.
    #[serde(rename = "key-attributes")]
    pub attributes: KeyAttributes,
    /// By that key, so that a guest cannot lend its appraisal to another's.
    signature: Bytes,
}

impl KeyStatement {
    /// The extension's name.
    pub const NAME: &str = "workload-key";

    /// The extension's value, for a key that this process generated.
    pub fn sign(key: &SigningKey, audience: &str, session_id: &Bytes, nonce: &Bytes) -> Vec<u8> {
        let signature = key.sign(&possession(audience, session_id, nonce)).into();
        let key = WorkloadKey::from(key.public()).to_der();
        cbor::encode(&Self { key, attributes: KeyAttributes::IN_MEMORY, signature })
    }

    /// The one in a renewal's extensions, if there is one.
    pub fn among(extensions: &Extensions) -> Result<Option<Self>> {
        let statement = extensions.get(Self::NAME).map(|bytes| cbor::decode(bytes)).transpose();
        statement.map_err(|error| error.as_code(Code::KeyClaimInvalid).about(Self::NAME))
    }

    /// The key.
    pub fn key(&self) -> Result<WorkloadKey> {
        WorkloadKey::from_der(&self.key).map_err(|error| error.as_code(Code::KeyClaimInvalid))
    }

    /// Checks that the guest holds the key, and bound it for this use.
    pub fn check(&self, terms: &Terms) -> Result<()> {
        let (key, Terms { audience, session_id, nonce, key_bindings, .. }) = (self.key()?, terms);
        ensure!(key.is_bound(key_bindings, session_id), KeyMismatch, "no claim binds the workload's key");
        let held = key.signed(&possession(audience, session_id, nonce), &self.signature);
        ensure!(held, PossessionInvalid, "the workload's key did not sign its statement");
        Ok(())
    }
}

fn possession(audience: &str, session_id: &Bytes, nonce: &Bytes) -> Vec<u8> {
    cbor::encode(&("keyvouch/v1/workload-key", audience, session_id, nonce))
}
