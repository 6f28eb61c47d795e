//! Replacing the EDEK in a sealed file's header, in place. The body and the digest stay as they are.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use keyvouch_host::{cannot, write_private};
use keyvouch_protocol::{
    Bytes, Code, Result,
    edek::Edek,
    ensure,
    sealed::{Header, Kind, MAGIC, PREAMBLE_LEN},
};

use super::MANIFEST;

/// A sealed file or directory whose new EDEK is still to be fetched.
#[derive(Debug)]
pub struct Rewrapping {
    path: PathBuf,
    file: File,
    header: Header,
    /// The header as it is stored.
    stored: Vec<u8>,
}

impl Rewrapping {
    /// Reads the header. It returns `None` for a file that is not a sealed one.
    pub fn prepare(path: &Path) -> Result<Option<Self>> {
        let path = if path.is_dir() { path.join(MANIFEST) } else { path.into() };
        let file = File::options().read(true).write(true).open(&path).map_err(cannot("open", &path))?;
        file.lock().map_err(cannot("lock", &path))?;
        let mut stored = Vec::new();
        let mut read =
            |length: usize| (&file).take(length as u64).read_to_end(&mut stored).map(|_| stored.clone());
        let preamble = read(PREAMBLE_LEN).map_err(cannot("read", &path))?;
        if !preamble.starts_with(MAGIC) {
            return Ok(None);
        }
        let about = |error: keyvouch_protocol::Error| error.about(path.display());
        let stored = read(Header::length(&preamble).map_err(about)?).map_err(cannot("read", &path))?;
        let header = Header::decode(&stored[PREAMBLE_LEN..]).map_err(about)?;
        ensure!(
            header.kind() != Kind::Shard,
            BadInput,
            "{} is part of a sealed directory; name the directory",
            path.display()
        );
        Ok(Some(Self { path, file, header, stored }))
    }

    /// The EDEK that it has, which has no encryption context.
    pub fn edek(&self) -> &Bytes {
        &self.header.edek
    }

    /// Writes the new EDEK. While it does, the old header is kept beside the file, in case the power fails.
    pub fn run(mut self, edek: Bytes) -> Result<()> {
        let same_key = Edek::from_bytes(&edek)?.key == Edek::from_bytes(&self.header.edek)?.key;
        self.header.edek = edek;
        let header = self.header.encode();
        if !same_key || header.len() != self.stored.len() {
            return Err(
                Code::ReplyInvalid.because("the new EDEK names another key, or does not fit the header")
            );
        }
        let spare = self.path.with_added_extension("old-header");
        write_private(&spare, &self.stored)?;
        self.file
            .write_all_at(&header, 0)
            .and_then(|()| self.file.sync_data())
            .map_err(cannot("write", &self.path))?;
        fs::remove_file(&spare).map_err(cannot("remove", &spare))
    }
}
