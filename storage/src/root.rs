//! The root key, which wraps every other key that the database holds.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use keyvouch_host::{cannot, read_token, write_private};
use keyvouch_protocol::{Code, Result, Secret, crypto, ensure};

use crate::sql::{Row, outage};

const PREFIX: &[u8] = b"keyvouch-root-v1:";

/// Ciphertext, with the id of the root key that made it.
#[derive(Clone, Debug)]
pub struct Wrapped {
    pub(crate) root: String,
    pub(crate) bytes: Vec<u8>,
}

/// A root key in a file, held in locked memory.
#[derive(Debug)]
pub struct RootKey {
    id: String,
    key: Secret,
}

impl RootKey {
    /// Writes a new key to a file with mode 0600.
    pub fn create(path: &Path) -> Result<()> {
        ensure!(!path.exists(), AlreadyExists, "{} exists already", path.display());
        let digits = Secret::new(hex::encode(Secret::random(crypto::KEY_LEN).expose()).into_bytes());
        write_private(path, Secret::joined(&[PREFIX, digits.expose(), b"\n"]).expose())
    }

    /// Reads a key, refusing a file that anyone but its owner can reach.
    pub fn open(path: &Path) -> Result<Self> {
        let mode =
            fs::metadata(path).map_err(cannot("read the root key", path))?.permissions().mode() & 0o777;
        ensure!(
            mode & 0o077 == 0,
            BadInput,
            "the root key {} has mode {mode:04o}; run chmod 600 on it",
            path.display()
        );
        let text = read_token(path)?;
        let key =
            text.expose().strip_prefix(PREFIX).and_then(|digits| hex::decode(digits).ok()).map(Secret::new);
        let key = key.filter(|key| key.expose().len() == crypto::KEY_LEN).ok_or_else(|| {
            Code::BadInput
                .because(format!("{} is not `keyvouch-root-v1:` and 64 hexadecimal digits", path.display()))
        })?;
        let id = format!("file:{}", hex::encode(&crypto::mac(&key, &[b"keyvouch/v1/root-id"])[..8]));
        Ok(Self { id, key: key.locked()? })
    }

    /// Encrypts `secret`, bound to the `place` where it will be stored.
    pub async fn wrap(&self, place: &[u8], secret: &Secret) -> Result<Wrapped> {
        Ok(Wrapped { root: self.id.clone(), bytes: crypto::wrap(&self.key, place, secret) })
    }

    /// The inverse of [`RootKey::wrap`].
    pub async fn unwrap(&self, place: &[u8], wrapped: &Wrapped) -> Result<Secret> {
        crypto::unwrap(&self.key, place, &wrapped.bytes)
            .ok_or_else(|| outage(format!("a key under {} does not open under {}", wrapped.root, self.id)))
    }

    pub(crate) fn id(&self) -> &str {
        &self.id
    }
}

impl Wrapped {
    pub(crate) fn read(row: &Row) -> Result<Self> {
        Ok(Self { root: row.get("root")?, bytes: row.get("wrapped")? })
    }
}
