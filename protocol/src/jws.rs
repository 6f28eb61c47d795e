//! JWS in its compact form.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Code, Result,
    crypto::{b64u, from_b64u},
    ensure,
    foreign::{Algorithm, ForeignKey},
    json,
};

/// Signs `claims`. `sign` has to use the algorithm that `header` names.
pub fn sign(header: &impl Serialize, claims: &impl Serialize, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let signed = signing_input(header, claims);
    format!("{signed}.{}", b64u(&sign(signed.as_bytes())))
}

/// The first two parts of a token, which its signature covers.
pub fn signing_input(header: &impl Serialize, claims: &impl Serialize) -> String {
    [json::encode(header), json::encode(claims)].map(|part| b64u(part.as_bytes())).join(".")
}

/// The members of a header that are read. Those that carry or point to a key never are.
#[derive(Debug, Deserialize)]
pub struct Header {
    /// The algorithm.
    pub alg: String,
    /// The kind of token.
    pub typ: Option<String>,
    /// A hint for finding the key.
    pub kid: Option<String>,
    crit: Option<Value>,
}

/// A well-formed token whose signature has not been checked.
#[derive(Debug)]
pub struct Jws<'a> {
    /// Its header.
    pub header: Header,
    signed: &'a str,
    payload: Vec<u8>,
    signature: Vec<u8>,
}

impl<'a> Jws<'a> {
    /// Parses three parts in unpadded base64url.
    pub fn parse(token: &'a str) -> Result<Self> {
        let malformed = || Code::Malformed.because("not a JWS in compact form");
        let (signed, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, payload) = signed.split_once('.').ok_or_else(malformed)?;
        let [Some(header), Some(payload), Some(signature)] = [header, payload, signature].map(from_b64u)
        else {
            return Err(malformed());
        };
        let header: Header = json::decode(&header)?;
        ensure!(header.crit.is_none(), Malformed, "the header has critical parameters");
        Ok(Self { header, signed, payload, signature })
    }

    /// The payload, which nobody has vouched for yet.
    pub fn unverified_payload(&self) -> &[u8] {
        &self.payload
    }

    /// The payload, if one of `keys` signed it.
    pub fn payload_signed_by(&self, keys: &[ForeignKey]) -> Option<&[u8]> {
        let algorithm = Algorithm::named(&self.header.alg)?;
        let signed = keys.iter().any(|key| key.signed(algorithm, self.signed.as_bytes(), &self.signature));
        signed.then_some(&self.payload)
    }
}
