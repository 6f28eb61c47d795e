//! The model that receipts name.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

use aws_lc_rs::digest;
use keyvouch_host::cannot;
use keyvouch_protocol::{Digest, Result, air::HashScheme, ensure};

/// Links are followed, as model caches need, so this is also what ends a loop.
const DEPTH: usize = 16;
const TEXT_LIMIT: usize = 1024;

/// A model's name and the hash of its weights.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModelInfo {
    /// `model_id`: at first, the name of the file or directory.
    pub id: String,
    /// `model_version`: at first, the start of the hash.
    pub version: String,
    /// `model_hash`.
    pub hash: Digest,
    /// How it was computed.
    pub scheme: HashScheme,
}

impl ModelInfo {
    /// Hashes a file, or all the files under a directory in the byte order of their paths. This blocks.
    pub fn measure(path: &Path) -> Result<Self> {
        let mut files = Vec::new();
        list(path, DEPTH, &mut files)?;
        files.sort_by(|left, right| left.as_os_str().cmp(right.as_os_str()));
        let (mut context, mut buffer) = (digest::Context::new(&digest::SHA256), vec![0; 1 << 20]);
        for name in &files {
            let mut file = File::open(name).map_err(cannot("read", name))?;
            while let count @ 1.. = file.read(&mut buffer).map_err(cannot("read", name))? {
                context.update(&buffer[..count]);
            }
        }
        let hash = crate::finish(context);
        ensure!(hash != Digest::of(b""), BadInput, "the model {} is empty", path.display());
        Ok(Self {
            id: path.file_name().map_or("model".into(), |name| name.to_string_lossy().into()),
            version: format!("{hash:.12}"),
            hash,
            scheme: if path.is_dir() { HashScheme::Concat } else { HashScheme::Single },
        })
    }

    pub(crate) fn check(&self) -> Result<()> {
        let fit = [&self.id, &self.version].iter().all(|text| (1..=TEXT_LIMIT).contains(&text.len()));
        ensure!(fit, BadInput, "a model's id and version have 1 to {TEXT_LIMIT} bytes");
        Ok(())
    }
}

fn list(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    let kind = fs::metadata(path).map_err(cannot("read", path))?;
    if kind.is_file() {
        files.push(path.into());
        return Ok(());
    }
    ensure!(kind.is_dir(), BadInput, "{} is neither a file nor a directory", path.display());
    ensure!(depth > 0, BadInput, "{} is over {DEPTH} directories deep", path.display());
    for entry in fs::read_dir(path).map_err(cannot("read", path))? {
        list(&entry.map_err(cannot("read", path))?.path(), depth - 1, files)?;
    }
    Ok(())
}
