//! Replies and refusals, signed and bound to the request that they answer.
//!
//! HPKE does not authenticate its sender, and TLS may end at a proxy. So a guest takes no key, and
//! believes no refusal, that is not signed under its pin for the very bytes that it sent.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Bytes, Code, Digest, Error, Result, cbor,
    cose::{self, Envelope},
    crypto::SigningKey,
    trust::Trust,
};

/// The paths of the native protocol.
pub mod route {
    /// The signed key set.
    pub const TRUST: &str = "/v1/trust";
    /// A new session.
    pub const SESSION: &str = "/v1/session";
    /// Enrolment with hardware Evidence.
    pub const ENROL: &str = "/v1/enrol";
    /// A Kubernetes service-account token in, a credential out.
    pub const ENROL_POD: &str = "/v1/enrol/kubernetes";
    /// A WIMSE caller's Evidence in, an EAR out.
    pub const WORKLOAD_EVIDENCE: &str = "/v1/workload-evidence";
    /// ECA Phase 1 in, Phase 2 out.
    pub const PHASE1: &str = "/v1/bootstrap/phase1";
    /// ECA Phase 3 in, the first result out.
    pub const PHASE3: &str = "/v1/bootstrap/phase3";
    /// Renewal Evidence in, a result out.
    pub const RENEW: &str = "/v1/renew";
    /// Key release.
    pub const RELEASE: &str = "/v1/release";
    /// Waiting to hear that a key has changed.
    pub const WATCH: &str = "/v1/watch";
}

const REPLY: &str = "keyvouch/v1/reply";
const REFUSAL: &str = "keyvouch/v1/refusal";

/// One request, as its answer is bound to it.
#[derive(Clone, Copy, Debug)]
pub struct Exchange {
    route: &'static str,
    request: Digest,
}

impl Exchange {
    /// The exchange that posts `body` to `route`.
    pub fn new(route: &'static str, body: &[u8]) -> Self {
        Self { route, request: Digest::of(body) }
    }

    /// The HPKE `info` for secrets in the reply.
    pub fn hpke_info(&self, session_id: &[u8]) -> Vec<u8> {
        cbor::encode(&("keyvouch/v1/seal", self.route, Bytes::from(session_id), self.request))
    }

    /// Signs a successful reply.
    pub fn sign_reply(&self, key: &SigningKey, reply: &impl Serialize) -> Vec<u8> {
        cose::sign(key, &key.public().id().0, &self.context(REPLY), cbor::encode(reply))
    }

    /// Signs a refusal.
    pub fn sign_refusal(&self, key: &SigningKey, error: &Error) -> Vec<u8> {
        cose::sign(key, &key.public().id().0, &self.context(REFUSAL), cbor::encode(error))
    }

    /// Checks and decodes a reply.
    pub fn open_reply<T: DeserializeOwned>(&self, trust: &Trust, bytes: &[u8]) -> Result<T> {
        self.open(REPLY, trust, bytes)
    }

    /// Checks and decodes a refusal.
    pub fn open_refusal(&self, trust: &Trust, bytes: &[u8]) -> Result<Error> {
        self.open(REFUSAL, trust, bytes)
    }

    fn open<T: DeserializeOwned>(&self, label: &str, trust: &Trust, bytes: &[u8]) -> Result<T> {
        let forged = || Code::ReplyInvalid.because("the answer is not signed under the pin for this request");
        let envelope = Envelope::parse(bytes).map_err(|_| forged())?;
        let payload =
            envelope.payload_signed_by(&trust.keys().reply_keys, &self.context(label)).ok_or_else(forged)?;
        cbor::decode(payload).map_err(|error| error.as_code(Code::ReplyInvalid))
    }

    fn context(&self, label: &str) -> Vec<u8> {
        cbor::encode(&(label, self.route, self.request))
    }
}

/// An RFC 9457 problem document: the body of every error.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    /// `urn:keyvouch:error:` and the code.
    #[serde(rename = "type")]
    pub kind: String,
    /// The next step.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// `code`, `detail` and, when there is an audit record, `id`.
    #[serde(flatten)]
    pub error: Error,
    /// The same error, signed for the request. Only this is to be believed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Bytes>,
    /// ECA's signed failure result, when a bootstrap failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<Bytes>,
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let code = error.code;
        let (kind, title) = (format!("urn:keyvouch:error:{code}"), code.advice().into());
        Self { kind, title, status: code.status(), error, refusal: None, result: None }
    }
}
