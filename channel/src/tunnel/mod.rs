//! What `front` and `connect` agree on.

pub(crate) mod sealed;
pub(crate) mod stream;
pub(crate) mod tls;

use std::str::FromStr;

use hyper::{Method, StatusCode};
use keyvouch_protocol::{Code, Error, Result};

/// Paths under this are never passed on to the service.
pub(crate) const RESERVED: &str = "/.well-known/keyvouch/";

/// The routes of key agreement, which a proxy on the way sees.
pub(crate) const OFFER: &str = "/.well-known/keyvouch/v1/offer";
pub(crate) const CONFIRM: &str = "/.well-known/keyvouch/v1/confirm";
pub(crate) const STREAM: &str = "/.well-known/keyvouch/v1/stream";
/// The session id in hex, on each of those, for a load balancer to route by.
pub(crate) const CHANNEL_FIELD: &str = "keyvouch-channel";
pub(crate) const STREAM_FIELD: &str = "keyvouch-stream";

/// The routes inside a channel.
pub(crate) const CHALLENGE: &str = "/.well-known/keyvouch/v1/challenge";
pub(crate) const RECEIPT_EVIDENCE: &str = "/.well-known/keyvouch/v1/receipt-evidence";
/// The query of a challenge that wants a result rather than Evidence.
pub(crate) const PASSPORT: &str = "passport";
/// In a request, the `eat_nonce` in hex.
pub(crate) const NONCE_FIELD: &str = "keyvouch-receipt-nonce";
/// In a response, the `cti` in hex.
pub(crate) const RECEIPT_ID_FIELD: &str = "keyvouch-receipt-id";
/// In a response's trailers, the receipt in base64url.
pub(crate) const RECEIPT_FIELD: &str = "keyvouch-receipt";

/// How a channel is protected. Both ends must use the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// Attested key agreement inside HTTP, so TLS may end anywhere on the way.
    #[default]
    Ecdhe,
    /// TLS that ends in the guest, attested by exported authenticators.
    Tls,
}

impl FromStr for Mode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "ecdhe" => Ok(Self::Ecdhe),
            "tls" => Ok(Self::Tls),
            _ => Err(Code::BadInput.because("the modes are ecdhe and tls")),
        }
    }
}

/// Which exchanges get a receipt. Both ends apply the rule, so a receipt cannot just be left out.
pub(crate) fn is_inference(method: &Method, status: StatusCode) -> bool {
    method == Method::POST && status.is_success()
}

/// Reads the value of [`NONCE_FIELD`].
pub(crate) fn receipt_nonce(value: &[u8]) -> Result<keyvouch_protocol::Bytes> {
    let nonce = hex::decode(value).ok().filter(|nonce| (8..=64).contains(&nonce.len()));
    nonce
        .map(Into::into)
        .ok_or_else(|| Code::BadInput.because(format!("{NONCE_FIELD} is 8 to 64 bytes in hex")))
}
