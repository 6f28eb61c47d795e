//! `"KEYVOUCH" | version (u16) | header length (u32) | CBOR map, zero-padded`.

use serde::{Deserialize, Serialize};

use super::damaged;
use crate::{Bytes, Digest, Result, Secret, cbor, crypto, ensure};

/// The first bytes of every sealed file.
pub const MAGIC: &[u8; 8] = b"KEYVOUCH";
/// Bytes before the CBOR map.
pub const PREAMBLE_LEN: usize = 14;
const VERSION: u16 = 1;
const HEADER_LIMIT: usize = 64 << 10;
/// The body starts on a multiple of this, which leaves room to rewrap the EDEK in place.
const ALIGNMENT: usize = 4096;

/// What a sealed file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// One file, on its own.
    File,
    /// The list of a directory's contents.
    Manifest,
    /// One file of a directory. Only the manifest holds the EDEK.
    Shard,
}

/// A sealed file's header.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    /// The wrapped DEK: the one field that `aad` does not cover.
    pub edek: Bytes,
    aad: Bytes,
    kind: Kind,
    index: u64,
    /// AES-GCM does not commit to its key, so the header does.
    commitment: Digest,
}

impl Header {
    /// The header of a file sealed under `dek`. `index` numbers a directory's shards from 1, and is 0 otherwise.
    pub fn new(kind: Kind, index: u64, dek: &Secret, edek: Bytes) -> Self {
        let commitment = Digest::of(crypto::derive(dek, b"", b"keyvouch/v1/commitment").expose());
        Self { edek, aad: aad(kind, index, &commitment), kind, index, commitment }
    }

    /// What the file holds.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The body's associated data.
    pub fn aad(&self) -> &[u8] {
        &self.aad
    }

    /// Whether the file was sealed under `dek`.
    pub fn commits_to(&self, dek: &Secret) -> bool {
        *self == Self::new(self.kind, self.index, dek, self.edek.clone())
    }

    /// The preamble and the padded map.
    pub fn encode(&self) -> Vec<u8> {
        let map = cbor::encode(self);
        let alignment = if self.kind == Kind::Shard { 1 } else { ALIGNMENT };
        let total = (PREAMBLE_LEN + map.len()).next_multiple_of(alignment);
        let length = u32::try_from(total - PREAMBLE_LEN).unwrap_or(u32::MAX);
        let mut out = [&MAGIC[..], &VERSION.to_be_bytes(), &length.to_be_bytes(), &map].concat();
        out.resize(total, 0);
        out
    }

    /// How many bytes follow `preamble` before the body.
    pub fn length(preamble: &[u8]) -> Result<usize> {
        ensure!(
            preamble.starts_with(MAGIC),
            BadInput,
            "this is not a sealed file; make one with `keyvouch seal`"
        );
        let &[v0, v1, l0, l1, l2, l3] = &preamble[MAGIC.len()..] else {
            return Err(damaged("the file ends inside its header"));
        };
        let version = u16::from_be_bytes([v0, v1]);
        ensure!(version == VERSION, UnsupportedVersion, "the sealed file has format version {version}");
        let length = usize::try_from(u32::from_be_bytes([l0, l1, l2, l3])).ok();
        length
            .filter(|length| *length <= HEADER_LIMIT)
            .ok_or_else(|| damaged("the header's length is damaged"))
    }

    /// Parses the padded map.
    pub fn decode(padded: &[u8]) -> Result<Self> {
        let header: Self = ciborium::from_reader(padded).map_err(|_| damaged("the header is damaged"))?;
        // One encoding only. This also refuses duplicate keys, and anything but zeros after the map.
        let padding = padded.strip_prefix(cbor::encode(&header).as_slice());
        if !padding.is_some_and(|padding| padding.iter().all(|byte| *byte == 0))
            || header.aad != aad(header.kind, header.index, &header.commitment)
        {
            return Err(damaged("the header was altered"));
        }
        Ok(header)
    }
}

fn aad(kind: Kind, index: u64, commitment: &Digest) -> Bytes {
    cbor::encode(&("keyvouch/v1/sealed", kind, index, commitment)).into()
}
