//! The list of a sealed directory's contents. It is sealed too, so it hides their names.

use serde::{Deserialize, Serialize};

use super::damaged;
use crate::{Bytes, Digest, Result, cbor, ensure};

/// Bytes in an encoded manifest. With the limit below, this bounds the memory that a directory takes.
pub const MANIFEST_LIMIT: usize = 8 << 20;
/// Files and directories in one manifest.
pub const MANIFEST_ENTRIES: usize = 65_536;

/// One directory or file. Files are numbered from 1 in the order that they stand in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Entry {
    /// A directory, by its path.
    Directory(Bytes),
    /// A file: its path, whether it is executable, its size, and the digest of its shard.
    File(Bytes, bool, u64, Digest),
}

/// A directory's contents, parents before children. Paths are relative, with `/` between their parts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest(pub Vec<Entry>);

impl Manifest {
    /// The plaintext of the manifest's sealed file.
    pub fn encode(&self) -> Result<Vec<u8>> {
        // Straight to bytes: a tree of values would take ten times the memory.
        let mut out = Vec::new();
        ciborium::into_writer(self, &mut out).expect("writing to a vector cannot fail");
        ensure!(
            out.len() <= MANIFEST_LIMIT && self.0.len() <= MANIFEST_ENTRIES,
            LimitExceeded,
            "a directory may have {MANIFEST_ENTRIES} entries and {MANIFEST_LIMIT} bytes of listing; seal an archive of it instead"
        );
        Ok(out)
    }

    /// The size of all its files together.
    pub fn bytes(&self) -> u64 {
        let size = |entry: &Entry| if let Entry::File(_, _, size, _) = entry { *size } else { 0 };
        self.0.iter().map(size).fold(0, u64::saturating_add)
    }

    /// Parses a manifest, refusing any path that could lead out of the output directory.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let manifest: Self = cbor::decode(bytes).map_err(|_| damaged("the manifest is malformed"))?;
        let stays_inside = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        for Entry::Directory(path) | Entry::File(path, ..) in &manifest.0 {
            if !path.split(|byte| *byte == b'/').all(stays_inside) {
                return Err(damaged("the manifest has a path that leads outside its directory"));
            }
        }
        Ok(manifest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_cannot_escape() {
        let decode = |path: &str| {
            Manifest::decode(&Manifest(vec![Entry::Directory(path.as_bytes().into())]).encode()?)
        };
        assert!(decode("a/..b/c d").is_ok());
        for bad in ["", "/etc", "../x", "a/../../x", "a//b", "./a", "a\0"] {
            assert_eq!(decode(bad).unwrap_err().code, crate::Code::SealedFileInvalid, "{bad:?}");
        }
    }
}
