//! The roots file. It holds no secret, only the paths of files that do.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use keyvouch_host::{parent_of, read_toml};
use keyvouch_protocol::{Clock, Namespace, Result, ensure};
use serde::Deserialize;

use super::{Entry, FILE, file, pkcs11, vault};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RootsFile {
    version: Option<u32>,
    /// Names have a namespace's alphabet.
    #[serde(default)]
    roots: BTreeMap<Namespace, Described>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase", deny_unknown_fields)]
pub(super) enum Described {
    File { path: PathBuf },
    Vault(vault::Config),
    Pkcs11(pkcs11::Config),
}

/// The roots by name, with their paths made relative to the file.
pub(super) fn read(path: &Path) -> Result<BTreeMap<String, Described>> {
    let RootsFile { version, roots } = read_toml(path)?;
    let version = version.unwrap_or(1);
    ensure!(version == 1, UnsupportedVersion, "{} has version {version}", path.display());
    let mut roots: BTreeMap<_, _> = roots.into_iter().map(|(name, root)| (name.to_string(), root)).collect();
    ensure!(!roots.contains_key(FILE), BadInput, "{}: the name {FILE} belongs to --root-key", path.display());
    for root in roots.values_mut() {
        let paths = match root {
            Described::File { path } => vec![path],
            Described::Vault(config) => {
                config.ca_cert.iter_mut().chain([config.login.secret_file()]).collect()
            }
            Described::Pkcs11(config) => vec![&mut config.module, &mut config.pin_file],
        };
        paths.into_iter().for_each(|relative| *relative = parent_of(path).join(&relative));
    }
    Ok(roots)
}

impl Described {
    pub(super) fn open(self, clock: &Arc<dyn Clock>) -> Result<Entry> {
        Ok(match self {
            Self::File { path } => file::entry(path),
            Self::Vault(config) => Entry {
                key: config.key.clone(),
                keeper: Arc::new(vault::Vault::new(config, Arc::clone(clock))?),
                is_file: false,
            },
            Self::Pkcs11(config) => {
                Entry { key: config.key.clone(), keeper: Arc::new(pkcs11::Hsm::new(config)?), is_file: false }
            }
        })
    }
}

/// Seconds that one call may take.
pub(super) fn default_timeout() -> u64 {
    5
}
