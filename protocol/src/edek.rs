//! The EDEK: a data key wrapped under one version of a named key.

use std::collections::BTreeMap;

use crate::{Bytes, Code, Name, Result, Secret, cbor, crypto, ensure, limits};

const FORMAT: u8 = 1;

/// Text that an EDEK authenticates but does not carry. It is not secret: policy and the audit log see it.
pub type Context = BTreeMap<String, String>;

/// A parsed EDEK. Its name and version are claims until it opens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edek {
    /// The key that wrapped it.
    pub key: Name,
    /// The version of that key.
    pub version: u32,
    wrapped: Bytes,
}

impl Edek {
    /// Wraps `dek` under `material`, which is `version` of `key`.
    pub fn wrap(key: &Name, version: u32, material: &Secret, context: &Context, dek: &Secret) -> Self {
        Self::new(key, version, crypto::wrap(material, &Self::place(key, version, context), dek))
    }

    /// Recovers the DEK.
    pub fn open(&self, material: &Secret, context: &Context) -> Result<Secret> {
        crypto::unwrap(material, &Self::place(&self.key, self.version, context), &self.wrapped)
            .ok_or_else(Self::altered)
    }

    /// An EDEK around what a Vault or an HSM made of the DEK, with [`Edek::place`] as associated data.
    pub fn new(key: &Name, version: u32, wrapped: Vec<u8>) -> Self {
        Self { key: key.clone(), version, wrapped: wrapped.into() }
    }

    /// The ciphertext inside.
    pub fn wrapped(&self) -> &[u8] {
        &self.wrapped
    }

    /// What the ciphertext is bound to.
    pub fn place(key: &Name, version: u32, context: &Context) -> Vec<u8> {
        cbor::encode(&("keyvouch/v1/edek", key, version, context))
    }

    /// The error for an EDEK that does not open.
    pub fn altered() -> crate::Error {
        Code::EdekInvalid.because("the EDEK was altered, or has another encryption context")
    }

    /// The stored form: a format byte, then `[key, version, wrapped]` in CBOR.
    pub fn to_bytes(&self) -> Bytes {
        [vec![FORMAT], cbor::encode(&(&self.key, self.version, &self.wrapped))].concat().into()
    }

    /// Parses the stored form.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let invalid = || Code::EdekInvalid.because("these bytes are not an EDEK");
        let Some((&FORMAT, body)) = bytes.split_first().filter(|_| bytes.len() <= limits::EDEK) else {
            return Err(invalid());
        };
        let (key, version, wrapped) = cbor::decode(body).map_err(|_| invalid())?;
        let edek = Self { key, version, wrapped };
        // One encoding only, so that no byte of an EDEK can change unnoticed.
        if *edek.to_bytes() == *bytes { Ok(edek) } else { Err(invalid()) }
    }
}

/// Checks the size of an encryption context.
pub fn check_context(context: &Context) -> Result<()> {
    let size: usize = context.iter().map(|(name, value)| name.len() + value.len()).sum();
    ensure!(
        size <= limits::CONTEXT,
        LimitExceeded,
        "the encryption context has over {} bytes",
        limits::CONTEXT
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_byte_can_change_unnoticed() {
        let (material, dek, context) = (Secret::random(32), Secret::random(32), Context::new());
        let bytes = Edek::wrap(&"a/b".parse().unwrap(), 3, &material, &context, &dek).to_bytes();
        let open = |bytes: &[u8]| Edek::from_bytes(bytes).and_then(|edek| edek.open(&material, &context));
        assert_eq!(open(&bytes), Ok(dek));
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.0.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(open(&changed).unwrap_err().code, Code::EdekInvalid);
        }
    }
}
