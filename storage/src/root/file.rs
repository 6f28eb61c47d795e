//! A root key in a file: a line for each version, newest last.
//!
//! The versions sit in locked memory. Each use looks at the file, so changing it or taking it away takes effect.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use keyvouch_host::{cannot, read_token, write_private};
use keyvouch_protocol::{Code, Result, Secret, crypto, ensure};

use super::{Answer, Entry, Keeper, lock};

const PREFIX: &[u8] = b"keyvouch-root-v1:";
/// Well within what a token's file may hold.
const MOST_VERSIONS: usize = 100;

/// It keeps one key, and ignores names.
struct KeyFile {
    path: PathBuf,
    loaded: Mutex<Option<(Stamp, Arc<[Secret]>)>>,
}

/// The inode, the size and the time of the last change.
type Stamp = (u64, u64, i64, i64);

pub(super) fn entry(path: PathBuf) -> Entry {
    Entry { keeper: Arc::new(KeyFile { path, loaded: Mutex::default() }), key: String::new(), is_file: true }
}

impl KeyFile {
    /// Refuses a file that anyone but its owner can reach.
    fn versions(&self) -> Result<Arc<[Secret]>> {
        let (path, mut loaded) = (self.path.display(), lock(&self.loaded));
        let earlier = loaded.take();
        ensure!(self.path.exists(), BadInput, "{path} is missing; the database is useless without it");
        let file = fs::metadata(&self.path).map_err(cannot("read", &self.path))?;
        let (mode, stamp) = (file.mode() & 0o777, (file.ino(), file.size(), file.ctime(), file.ctime_nsec()));
        ensure!(mode & 0o077 == 0, BadInput, "{path} has mode {mode:04o}; run chmod 600 on it");
        let versions = match earlier {
            Some((seen, versions)) if seen == stamp => versions,
            _ => self.read()?.into_iter().map(Secret::locked).collect::<Result<_>>()?,
        };
        *loaded = Some((stamp, Arc::clone(&versions)));
        Ok(versions)
    }

    fn read(&self) -> Result<Vec<Secret>> {
        let path = self.path.display();
        let parse = |line: &[u8]| {
            let key = Secret::new(hex::decode(line.strip_prefix(PREFIX)?).ok()?);
            (key.expose().len() == crypto::KEY_LEN).then_some(key)
        };
        let text = read_token(&self.path)?;
        let lines = text.expose().split(u8::is_ascii_whitespace).filter(|line| !line.is_empty());
        lines.map(parse).collect::<Option<_>>().ok_or_else(|| {
            Code::BadInput.because(format!("{path} is not `keyvouch-root-v1:` and 64 hexadecimal digits"))
        })
    }

    fn add_version(&self, older: &[Secret]) -> Result<()> {
        ensure!(
            older.len() < MOST_VERSIONS,
            BadInput,
            "delete the older lines of {} first",
            self.path.display()
        );
        let fresh = Secret::random(crypto::KEY_LEN);
        let digits: Vec<_> = older
            .iter()
            .chain([&fresh])
            .map(|key| Secret::new(hex::encode(key.expose()).into_bytes()))
            .collect();
        let parts: Vec<&[u8]> = digits.iter().flat_map(|digits| [PREFIX, digits.expose(), b"\n"]).collect();
        // Through a link, so that the key stays where the operator put it.
        write_private(
            &fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone()),
            Secret::joined(&parts).expose(),
        )
    }
}

impl Keeper for KeyFile {
    fn has<'a>(&'a self, _: &'a str) -> Answer<'a, bool> {
        Box::pin(async { self.path.try_exists().map_err(cannot("read", &self.path)) })
    }

    fn create<'a>(&'a self, _: &'a str) -> Answer<'a, ()> {
        Box::pin(async {
            ensure!(!self.path.exists(), AlreadyExists, "{} exists already", self.path.display());
            self.add_version(&[])
        })
    }

    fn rotate<'a>(&'a self, _: &'a str) -> Answer<'a, ()> {
        Box::pin(async { self.add_version(&self.versions()?) })
    }

    fn destroy<'a>(&'a self, _: &'a str) -> Answer<'a, ()> {
        Box::pin(async {
            if self.path.exists() {
                fs::remove_file(&self.path).map_err(cannot("remove", &self.path))
            } else {
                Ok(())
            }
        })
    }

    fn wrap<'a>(&'a self, _: &'a str, place: &'a [u8], secret: &'a Secret) -> Answer<'a, Vec<u8>> {
        Box::pin(async {
            let wrapped = self.versions()?.last().map(|newest| crypto::wrap(newest, place, secret));
            wrapped.ok_or_else(|| Code::BadInput.because("the key file is empty"))
        })
    }

    fn unwrap<'a>(&'a self, _: &'a str, place: &'a [u8], wrapped: &'a [u8]) -> Answer<'a, Option<Secret>> {
        Box::pin(async {
            Ok(self.versions()?.iter().rev().find_map(|key| crypto::unwrap(key, place, wrapped)))
        })
    }
}
