//! Root keys, which wrap every other key that the database holds: in a file, in Vault or in an HSM.

mod config;
mod file;
mod migrate;
mod pkcs11;
mod vault;

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::future::BoxFuture;
use keyvouch_protocol::{Clock, Code, Result, Secret, ensure};

use crate::sql::Row;

/// The name of the root key in the broker's own key file.
const FILE: &str = "file";

type Answer<'a, T> = BoxFuture<'a, Result<T>>;

/// Something that keeps named AES-256 keys and uses them without giving them out.
///
/// An outage is `UNAVAILABLE`, with a reason that anyone may read. Other errors may name files.
pub trait Keeper: Send + Sync {
    /// Whether the key exists.
    fn has<'a>(&'a self, key: &'a str) -> Answer<'a, bool>;
    /// Makes a key that does not exist.
    fn create<'a>(&'a self, key: &'a str) -> Answer<'a, ()>;
    /// Gives a key a new version to wrap with. The older ones still unwrap.
    fn rotate<'a>(&'a self, key: &'a str) -> Answer<'a, ()>;
    /// Deletes a key with all its versions, if it exists.
    fn destroy<'a>(&'a self, key: &'a str) -> Answer<'a, ()>;
    /// Encrypts `secret`, bound to `place`.
    fn wrap<'a>(&'a self, key: &'a str, place: &'a [u8], secret: &'a Secret) -> Answer<'a, Vec<u8>>;
    /// The inverse of [`Keeper::wrap`]: `None` if the key works, but the place or any byte differs.
    fn unwrap<'a>(&'a self, key: &'a str, place: &'a [u8], wrapped: &'a [u8]) -> Answer<'a, Option<Secret>>;
    /// Keeps a login alive. Call it every few seconds.
    fn tend(&self) -> Answer<'_, ()> {
        Box::pin(async { Ok(()) })
    }
}

/// A root key, in one stretch between rotations.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    /// Its name in the roots file, or `file`.
    pub name: String,
    /// Grows with each rotation and migration.
    pub epoch: u64,
}

/// Ciphertext, with the root key that made it.
#[derive(Clone, Debug)]
pub struct Wrapped {
    pub(crate) root: Root,
    pub(crate) bytes: Vec<u8>,
}

/// A keeper, and the name of the root key in it.
#[derive(Clone)]
struct Entry {
    keeper: Arc<dyn Keeper>,
    key: String,
    is_file: bool,
}

/// The root keys that this broker is configured to reach.
pub struct Roots {
    key_file: PathBuf,
    roots_file: Option<PathBuf>,
    clock: Arc<dyn Clock>,
    /// Each is read from the roots file when it is first needed, so one can be added without a restart.
    open: Mutex<BTreeMap<String, Entry>>,
}

impl Roots {
    /// The root `file` in `key_file`, and those that `roots_file` describes. It contacts none of them.
    pub fn new(key_file: PathBuf, roots_file: Option<PathBuf>, clock: Arc<dyn Clock>) -> Result<Self> {
        roots_file.as_deref().map(config::read).transpose()?;
        Ok(Self { key_file, roots_file, clock, open: Mutex::default() })
    }

    /// The root for a new deployment that names none: the only one in the roots file, if there is such a file.
    pub fn only(&self) -> Result<String> {
        let mut listed = self.roots_file.as_deref().map(config::read).transpose()?.unwrap_or_default();
        ensure!(listed.len() <= 1, BadInput, "the roots file has several roots: choose with --first-root");
        Ok(listed.pop_first().map_or(FILE.into(), |(name, _)| name))
    }

    /// The keeper with this name, and the name of the root key in it.
    pub fn keeper(&self, name: &str) -> Result<(Arc<dyn Keeper>, String)> {
        self.entry(name).map(|entry| (entry.keeper, entry.key))
    }

    /// Whether the root is a file, of which each replica has its own copy.
    pub fn is_file(&self, name: &str) -> Result<bool> {
        Ok(self.entry(name)?.is_file)
    }

    /// Makes the root key if it does not exist and `may_create`, and checks that it works.
    pub async fn prepare(&self, name: &str, may_create: bool) -> Result<()> {
        let (keeper, key) = self.keeper(name)?;
        if !keeper.has(&key).await.map_err(|error| error.about(subject(name)))? {
            ensure!(
                may_create,
                BadInput,
                "{} does not exist; give every replica the same file first",
                subject(name)
            );
            keeper.create(&key).await.map_err(|error| error.about(format!("making {}", subject(name))))?;
        }
        self.probe(name).await
    }

    /// Checks that a root key wraps and unwraps.
    pub async fn probe(&self, name: &str) -> Result<()> {
        self.wrap_checked(&Root { name: name.into(), epoch: 0 }, b"keyvouch/v1/probe", &Secret::random(32))
            .await
            .map(drop)
    }

    /// Encrypts `secret`, bound to the `place` where it will be stored.
    pub async fn wrap(&self, root: &Root, place: &[u8], secret: &Secret) -> Result<Wrapped> {
        let (keeper, key) = self.keeper(&root.name)?;
        let bytes =
            keeper.wrap(&key, place, secret).await.map_err(|error| error.about(subject(&root.name)))?;
        Ok(Wrapped { root: root.clone(), bytes })
    }

    /// The inverse of [`Roots::wrap`].
    pub async fn unwrap(&self, place: &[u8], wrapped: &Wrapped) -> Result<Secret> {
        let name = &wrapped.root.name;
        let (keeper, key) = self.keeper(name)?;
        let secret =
            keeper.unwrap(&key, place, &wrapped.bytes).await.map_err(|error| error.about(subject(name)))?;
        secret.ok_or_else(|| {
            Code::BadInput.because(format!(
                "{} does not open a key in the database; unless that was altered, restore the right one",
                subject(name)
            ))
        })
    }

    /// Keeps alive the login of every keeper that has been used.
    pub async fn tend(&self) {
        let open = lock(&self.open).clone();
        for (name, entry) in open {
            if let Err(cause) = entry.keeper.tend().await {
                tracing::warn!(root = name, %cause, "cannot keep the login alive");
            }
        }
    }

    /// Like [`Roots::wrap`], but opens the result again before anything relies on it.
    async fn wrap_checked(&self, root: &Root, place: &[u8], secret: &Secret) -> Result<Wrapped> {
        let wrapped = self.wrap(root, place, secret).await?;
        let same = self.unwrap(place, &wrapped).await? == *secret;
        ensure!(same, Unavailable, "{} does not give back what it wrapped", subject(&root.name));
        Ok(wrapped)
    }

    fn entry(&self, name: &str) -> Result<Entry> {
        let mut open = lock(&self.open);
        if let Some(entry) = open.get(name) {
            return Ok(entry.clone());
        }
        let entry = if name == FILE {
            file::entry(self.key_file.clone())
        } else {
            let unknown = || {
                Code::BadInput.because(format!("{:.80} is not in the file that --roots names", subject(name)))
            };
            let path = self.roots_file.as_deref().ok_or_else(unknown)?;
            let described = config::read(path)?.remove(name).ok_or_else(unknown)?;
            described.open(&self.clock).map_err(|error| error.about(subject(name)))?
        };
        Ok(open.entry(name.into()).or_insert(entry).clone())
    }
}

impl Root {
    pub(crate) fn read(row: &Row) -> Result<Self> {
        Ok(Self { name: row.get("root")?, epoch: row.number("epoch")? })
    }
}

impl Wrapped {
    pub(crate) fn read(row: &Row) -> Result<Self> {
        Ok(Self { root: Root::read(row)?, bytes: row.get("wrapped")? })
    }
}

fn subject(name: &str) -> String {
    format!("the root key `{name}`")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
