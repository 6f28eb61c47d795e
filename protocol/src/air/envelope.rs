//! Layers 1 and 2: the COSE_Sign1 envelope and its signature.

use super::{Failure, Reason, failure::require};
use crate::{
    cbor::{self, Labelled, Value},
    crypto::{SigningKey, VerifyingKey},
};

/// Bytes in a receipt.
pub const SIZE_LIMIT: usize = 65_536;
const COSE_SIGN1: u64 = 18;
const EDDSA: i64 = -8;
const CWT: i64 = 61;
/// `{1: -8, 3: 61}`.
const PROTECTED: &[u8] = &[0xa2, 0x01, 0x27, 0x03, 0x18, 0x3d];

/// The y of each Ed25519 point whose order divides 8, little-endian, with the two that have a second encoding.
const SMALL_ORDER: [&str; 7] = [
    "0000000000000000000000000000000000000000000000000000000000000000",
    "0100000000000000000000000000000000000000000000000000000000000000",
    "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
    "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
    "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
];

/// An envelope that passed layer 1.
pub(super) struct Unverified {
    payload: Vec<u8>,
    signature: Vec<u8>,
}

impl Unverified {
    pub(super) fn parse(receipt: &[u8]) -> Result<Self, Failure> {
        require!(receipt.len() <= SIZE_LIMIT, ReceiptTooLarge, "a receipt has at most {SIZE_LIMIT} bytes");
        let undecodable = |error: crate::Error| Reason::CoseDecodeFailed.because(error.detail);
        let item: Value = cbor::decode(receipt).map_err(undecodable)?;
        let parts = item.as_tag().filter(|(tag, _)| *tag == COSE_SIGN1).and_then(|(_, body)| body.as_array());
        let Some([Value::Bytes(protected), Value::Map(unprotected), payload, Value::Bytes(signature)]) =
            parts.map(Vec::as_slice)
        else {
            return Err(Reason::CoseDecodeFailed.because("not a tagged COSE_Sign1"));
        };
        let header = if protected.is_empty() { Ok(Labelled::default()) } else { Labelled::decode(protected) };
        let header = header.map_err(undecodable)?;
        require!(header.optional(1) == Ok(Some(EDDSA)), BadAlg, "the algorithm is not EdDSA");
        require!(header.optional(3) == Ok(Some(CWT)), BadContentType, "the content type is not {CWT}");
        require!(protected == PROTECTED, CoseDecodeFailed, "the protected header is not exactly AIR's");
        require!(unprotected.is_empty(), NonEmptyUnprotected, "the unprotected header is not empty");
        let payload = payload.as_bytes().filter(|payload| !payload.is_empty());
        let payload = payload.ok_or_else(|| Reason::MissingPayload.because("there is no payload"))?;
        let envelope = Self { payload: payload.clone(), signature: signature.clone() };
        // Otherwise anyone could make a second receipt, with other bytes, out of a valid one.
        require!(envelope.encode() == receipt, CoseDecodeFailed, "the envelope is not deterministic CBOR");
        Ok(envelope)
    }

    /// Strict Ed25519. AWS-LC demands a reduced S and uses the cofactorless equation, but admits small orders.
    pub(super) fn payload_signed_by(self, key: &VerifyingKey) -> Result<Vec<u8>, Failure> {
        require!(
            self.signature.len() == 64,
            BadSigLength,
            "the signature has {} bytes",
            self.signature.len()
        );
        let weak = has_small_order(&key.0) || has_small_order(&self.signature[..32]);
        require!(!weak, SigFailed, "the key or the signature is a point of small order");
        require!(
            key.signed(&signed_bytes(&self.payload), &self.signature),
            SigFailed,
            "this key did not sign it"
        );
        Ok(self.payload)
    }

    fn encode(&self) -> Vec<u8> {
        let parts =
            [PROTECTED.into(), Value::Map(Vec::new()), self.payload[..].into(), self.signature[..].into()];
        cbor::encode(&Value::Tag(COSE_SIGN1, Value::Array(parts.into()).into()))
    }
}

pub(super) fn sign(payload: Vec<u8>, key: &SigningKey) -> Vec<u8> {
    Unverified { signature: key.sign(&signed_bytes(&payload)), payload }.encode()
}

/// RFC 9052 section 4.4, with no external data.
fn signed_bytes(payload: &[u8]) -> Vec<u8> {
    cbor::encode(&["Signature1".into(), PROTECTED.into(), Value::Bytes(Vec::new()), payload.into()])
}

fn has_small_order(point: &[u8]) -> bool {
    let mut y = point.to_vec();
    y[31] &= 0x7f;
    SMALL_ORDER.contains(&hex::encode(y).as_str())
}
