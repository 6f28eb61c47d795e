//! COSE_Sign1 with Ed25519: the one envelope of every signed message.

use coset::{AsCborValue, CoseSign1, CoseSign1Builder, HeaderBuilder, TaggedCborSerializable, iana};

use crate::{
    Code, Result,
    cbor::{self, Value},
    crypto::{SigningKey, VerifyingKey},
    ensure,
};

/// Enough for `{1: -8, 4: kid}` in any encoding, and too little to nest countersignatures in.
const PROTECTED_LIMIT: usize = 64;

/// Signs `payload`. `context` is the external AAD, which keeps one kind of message from passing as another.
pub fn sign(key: &SigningKey, kid: &[u8; 32], context: &[u8], payload: Vec<u8>) -> Vec<u8> {
    CoseSign1Builder::new()
        .protected(HeaderBuilder::new().algorithm(iana::Algorithm::EdDSA).key_id(kid.to_vec()).build())
        .payload(payload)
        .create_signature(context, |message| key.sign(message))
        .build()
        .to_tagged_vec()
        .expect("a header of two fixed fields always serialises")
}

/// A well-formed envelope whose signature has not been checked.
#[derive(Debug)]
pub struct Envelope(CoseSign1);

impl Envelope {
    /// Parses a tagged COSE_Sign1 that protects EdDSA and a key id, and has no other header.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let malformed =
            || Code::Malformed.because("not a tagged COSE_Sign1 with a short protected header alone");
        let Value::Tag(CoseSign1::TAG, body) = cbor::decode(bytes)? else { return Err(malformed()) };
        match body.as_array().map(Vec::as_slice) {
            Some([Value::Bytes(protected), Value::Map(unprotected), Value::Bytes(_), _])
                if protected.len() <= PROTECTED_LIMIT && unprotected.is_empty() => {}
            _ => return Err(malformed()),
        }
        let envelope = CoseSign1::from_cbor_value(*body).map_err(|_| malformed())?;
        let header = &envelope.protected.header;
        let expected =
            HeaderBuilder::new().algorithm(iana::Algorithm::EdDSA).key_id(header.key_id.clone()).build();
        ensure!(
            *header == expected,
            Malformed,
            "the protected header must hold EdDSA and a key id, and no more"
        );
        Ok(Self(envelope))
    }

    /// The key id: a hint for finding the key, and no proof of anything.
    pub fn kid(&self) -> &[u8] {
        &self.0.protected.header.key_id
    }

    /// The payload, which nobody has vouched for yet.
    pub fn unverified_payload(&self) -> &[u8] {
        self.0.payload.as_deref().unwrap_or_default()
    }

    /// Whether `key` signed the received bytes in `context`.
    pub fn signed_by(&self, key: &VerifyingKey, context: &[u8]) -> bool {
        key.signed(&self.0.tbs_data(context), &self.0.signature)
    }

    /// The payload, if one of `keys` is named by its hash and signed it in `context`.
    pub fn payload_signed_by(&self, keys: &[VerifyingKey], context: &[u8]) -> Option<&[u8]> {
        let key = keys.iter().find(|key| key.id().0 == self.kid())?;
        self.signed_by(key, context).then(|| self.unverified_payload())
    }
}
