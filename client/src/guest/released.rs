use keyvouch_protocol::{Bytes, Code, Name, Result, Secret, ensure, hpke::PrivateKey, release::Delivery};

/// The answer to one operation.
#[derive(Debug)]
#[non_exhaustive]
pub struct Released {
    /// The secret, DEK, signature or plaintext. It is empty after a rewrap.
    pub secret: Secret,
    /// The EDEK of a new or rewrapped data key.
    pub edek: Option<Bytes>,
    /// The key that was used.
    pub key: Name,
    /// Its version.
    pub version: u32,
    /// The audit record of this release.
    pub id: String,
    pub(crate) revision: u32,
}

/// A data key in both its forms.
#[derive(Debug)]
#[non_exhaustive]
pub struct DataKey {
    /// 32 bytes to encrypt with, and then to forget.
    pub dek: Secret,
    /// What to store beside the data.
    pub edek: Bytes,
}

impl Released {
    pub(crate) fn open(delivery: Delivery, key: &PrivateKey, info: &[u8]) -> Result<Vec<Self>> {
        let secrets = key.open(info, &delivery.sealed, |_| Vec::new())?;
        ensure!(
            secrets.len() == delivery.items.len(),
            ReplyInvalid,
            "the reply's items and ciphertexts do not pair up"
        );
        let pairs = secrets.into_iter().zip(delivery.items);
        Ok(pairs
            .map(|(secret, item)| Self {
                secret,
                edek: item.edek,
                key: item.key,
                version: item.version,
                id: item.id,
                revision: item.revision,
            })
            .collect())
    }

    pub(crate) fn open_exactly<const N: usize>(
        delivery: Delivery,
        key: &PrivateKey,
        info: &[u8],
    ) -> Result<[Self; N]> {
        Self::open(delivery, key, info)?
            .try_into()
            .map_err(|_| Code::ReplyInvalid.because("the reply has the wrong number of items"))
    }

    pub(crate) fn into_data_key(self) -> Result<DataKey> {
        let edek = self.edek.ok_or_else(|| Code::ReplyInvalid.because("the reply has no EDEK"))?;
        Ok(DataKey { dek: self.secret, edek })
    }
}
