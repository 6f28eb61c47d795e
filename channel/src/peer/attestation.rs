//! What an Attester sends, and the Verifier that turns it into an authentic result.

use keyvouch_client::{Endpoint, RemoteVerifier};
use keyvouch_protocol::{
    Bytes, Code, Digest, Result,
    cmw::{self, Cmw},
    eca::renewal::Format,
    result::SignedResult,
};

const EVIDENCE: &str = "application/vnd.keyvouch.renewal.v1+cose";
const RESULT: &str = "application/vnd.keyvouch.result.v1+cose";

/// A peer's word, which nobody has checked yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Attestation {
    /// The background-check model: signed renewal Evidence, with its Renewal Factor, report and timestamp.
    Evidence(Bytes),
    /// The passport model: an Attestation Result.
    Result(Bytes),
}

impl Attestation {
    /// As a CBOR CMW record.
    pub fn to_cmw(&self) -> Vec<u8> {
        match self {
            Self::Evidence(evidence) => Cmw::encode_record(EVIDENCE, evidence, cmw::EVIDENCE),
            Self::Result(result) => Cmw::encode_record(RESULT, result, cmw::RESULTS),
        }
    }

    /// From a CMW that holds one of the two, once.
    pub fn from_cmw(bytes: &[u8]) -> Result<Self> {
        let cmw = Cmw::parse(bytes)?;
        match (cmw.only(EVIDENCE), cmw.only(RESULT)) {
            (Ok(evidence), Err(_)) => Ok(Self::Evidence(evidence.into())),
            (Err(_), Ok(result)) => Ok(Self::Result(result.into())),
            _ => {
                Err(Code::Malformed
                    .because("the CMW holds neither Keyvouch Evidence alone nor a result alone"))
            }
        }
    }
}

/// A broker's Verifier, as a Relying Party uses it. That takes its pin, and no token.
#[derive(Debug)]
pub struct Verifier(RemoteVerifier);

/// A result that the pinned Verifier signed. It may still be stale, or about someone else.
#[derive(Debug)]
pub struct Appraised {
    pub(super) result: SignedResult,
    pub(super) pin: Digest,
    pub(super) dev: bool,
}

impl Verifier {
    /// The Verifier at `endpoint`. It does not connect yet.
    pub fn new(endpoint: Endpoint, pins: Vec<Digest>) -> Result<Self> {
        RemoteVerifier::new(endpoint, pins).map(Self)
    }

    /// Has Evidence appraised, or checks the signature on a result.
    pub async fn appraise(&self, attestation: &Attestation) -> Result<Appraised> {
        let result = match attestation {
            Attestation::Evidence(evidence) => self.0.submit(evidence, Format::Cwt).await?,
            Attestation::Result(result) => result.clone(),
        };
        self.0
            .with_keys(|trust| {
                let result = SignedResult::verify(&result, &trust.keys().result_keys)?;
                Ok(Appraised { result, pin: trust.pin(), dev: trust.keys().dev })
            })
            .await
    }
}
