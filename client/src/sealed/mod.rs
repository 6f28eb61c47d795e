//! Sealing and unsealing files and directories, on all cores and in bounded memory.
//!
//! Both directions have two steps. The first checks the paths and needs no key, so that a mistake
//! costs no attestation. The second does the work, and blocks. The path `-` is standard input or output.

mod output;
mod pipeline;
mod rewrap;
mod seal;
mod unseal;

use std::{fs::File, io, os::fd::AsFd, path::Path};

use keyvouch_host::cannot;
use keyvouch_protocol::{Digest, Result};
pub use rewrap::Rewrapping;
pub use seal::Sealing;
pub use unseal::{Expect, Unsealing};

/// A sealed directory holds this file and the shards that it lists.
const MANIFEST: &str = "manifest.kv";

/// Called, from any thread, with each number of input bytes that is done.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

/// What was sealed or unsealed.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// How many files.
    pub files: u64,
    /// How many bytes of plaintext.
    pub bytes: u64,
    /// What names this sealed file or directory. Unsealing computes it only to compare it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<Digest>,
}

fn shard_name(index: u64) -> String {
    format!("{index:06}.kv")
}

fn is_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// Opens a file, or standard input without its buffer.
fn open(path: &Path) -> Result<File> {
    let opened = if is_stream(path) {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    opened.map_err(cannot("read", path))
}

/// The size of a regular file. A pipe has none.
fn size_of(file: &File) -> Option<u64> {
    file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len())
}

#[cfg(test)]
mod tests;
