//! The files in a data directory.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use keyvouch_evidence::sim;
use keyvouch_host::{cannot, check_writable, private_dir, read, read_text, read_token, write_private};
use keyvouch_protocol::{Digest, Result, Secret, ensure, limits};
use keyvouch_storage::Database;

const DEV_ENV: &str = "dev.env";
const PIN: &str = "pin";
/// Its presence says that the deployment lives in PostgreSQL.
const ELSEWHERE: &str = "uses-postgresql";

pub(crate) struct DataDir(PathBuf);

impl DataDir {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        private_dir(path)?;
        Self::at(path)
    }

    /// Without creating it.
    pub(crate) fn at(path: &Path) -> Result<Self> {
        Ok(Self(std::path::absolute(path).map_err(cannot("find", path))?))
    }

    /// Whether this user could write to it, or make it.
    pub(crate) fn check_usable(&self) -> Result<()> {
        if self.0.is_dir() {
            private_dir(&self.0)?;
        }
        check_writable(self.0.ancestors().find(|path| path.exists()).unwrap_or(&self.0))
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.0.join("keyvouch.db")
    }

    pub(crate) fn token_file(&self) -> PathBuf {
        self.0.join("admin.token")
    }

    pub(crate) fn dev_env(&self) -> PathBuf {
        self.0.join(DEV_ENV)
    }

    /// A directory belongs to one deployment. With `None`, a new one is about to be founded.
    pub(crate) fn check_pin(&self, pin: Option<Digest>) -> Result<()> {
        let file = self.0.join(PIN);
        let known = file.exists().then(|| read_text(&file)).transpose()?;
        let found = if pin.is_some() { "another" } else { "none" };
        ensure!(
            known.is_none_or(|known| known.parse().ok() == pin),
            BadInput,
            "{} is of one deployment, and the database holds {found}: check --database, or use a new data directory",
            file.display()
        );
        Ok(())
    }

    /// After a move to PostgreSQL, the SQLite file still has keys that may since have been disabled.
    pub(crate) fn check_database(&self, is_given: bool) -> Result<()> {
        let marker = self.0.join(ELSEWHERE);
        ensure!(
            is_given || !marker.exists(),
            BadInput,
            "this data directory was last served with PostgreSQL: give --database, or delete {}",
            marker.display()
        );
        Ok(())
    }

    pub(crate) fn note_database(&self, database: &Database) -> Result<()> {
        if database.is_shared() { write_private(&self.0.join(ELSEWHERE), b"") } else { Ok(()) }
    }

    /// The roots of this directory's simulators, which are made on first use.
    pub(crate) fn simulator_root(&self) -> Result<Vec<u8>> {
        let dir = self.0.join("sim");
        if !dir.join(sim::ROOTS).exists() {
            private_dir(&dir)?;
            for (name, content) in sim::generate() {
                write_private(&dir.join(name), content.expose())?;
            }
        }
        read(&dir.join(sim::ROOTS), limits::BODY)
    }

    /// Scripts wait for `dev.env`, so one from an earlier run must not stand in for it.
    pub(crate) fn forget_dev_env(&self) -> Result<()> {
        match fs::remove_file(self.dev_env()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(cannot("remove", &self.dev_env())(error))
            }
            _ => Ok(()),
        }
    }

    /// Writes the pin, and for a dev deployment all that a shell needs to use it.
    pub(crate) fn announce(&self, url: &str, pin: &Digest, dev: bool) -> Result<()> {
        write_private(&self.0.join(PIN), format!("{pin}\n").as_bytes())?;
        if !dev {
            return Ok(());
        }
        let sim = self.0.join("sim");
        let public = format!(
            "export KEYVOUCH_URL={}\nexport KEYVOUCH_PIN={pin}\nexport KEYVOUCH_SIM_DIR={}\nexport KEYVOUCH_TOKEN=",
            shell_word(url),
            shell_word(&sim.to_string_lossy()),
        );
        let token = read_token(&self.token_file())?;
        write_private(&self.dev_env(), Secret::joined(&[public.as_bytes(), token.expose(), b"\n"]).expose())
    }
}

/// Quotes only where it must, so that simple readers of `NAME=value` work too.
fn shell_word(text: &str) -> String {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-:+@,".contains(&byte));
    if plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
