//! Connecting and migrating: the only place that knows which database it is.

use std::{fs::OpenOptions, os::unix::fs::OpenOptionsExt, path::Path, time::Duration};

use keyvouch_host::cannot;
use keyvouch_protocol::{Code, Result};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sqlx::{
    Any, AnyPool, Executor, Transaction,
    any::AnyPoolOptions,
    migrate::{MigrateError, Migrator},
};

use crate::sql::outage;

static SQLITE: Migrator = sqlx::migrate!("./migrations/sqlite");
const READERS: u32 = 8;
const WAIT: Duration = Duration::from_secs(5);
/// In WAL mode only FULL syncs each commit, and a release must not outrun its record.
const PRAGMAS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST";

/// Connections to a database whose schema is current.
#[derive(Clone)]
pub struct Database {
    pub(crate) readers: AnyPool,
    /// Apart from the readers, so that a flood of reads cannot hold up a commit.
    writer: AnyPool,
}

impl Database {
    /// Opens `sqlite:PATH`.
    pub async fn connect(url: &str) -> Result<Self> {
        let path = url.strip_prefix("sqlite://").or_else(|| url.strip_prefix("sqlite:"));
        let path = path.filter(|path| !path.is_empty() && *path != ":memory:" && !path.contains('?'));
        let path =
            path.ok_or_else(|| Code::BadInput.because("the database URL must be sqlite: and a file's path"))?;
        Self::sqlite(Path::new(&*percent_decode_str(path).decode_utf8_lossy())).await
    }

    /// Opens a SQLite file, creating it with mode 0600 if need be.
    pub async fn sqlite(path: &Path) -> Result<Self> {
        // Only when it is new: closing any descriptor of a file drops this process's locks on it.
        if !path.exists() {
            OpenOptions::new()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path)
                .map_err(cannot("create", path))?;
        }
        let absolute = std::path::absolute(path).map_err(cannot("find", path))?;
        let text =
            absolute.to_str().ok_or_else(|| Code::BadInput.because("the database's path is not UTF-8"))?;
        let url = format!("sqlite:{}", utf8_percent_encode(text, NON_ALPHANUMERIC));
        sqlx::any::install_default_drivers();
        let unusable =
            |error| Code::BadInput.because(format!("cannot open the database {}: {error}", path.display()));
        let writer = pool(1).connect(&url).await.map_err(unusable)?;
        SQLITE.run(&writer).await.map_err(|error| match error {
            MigrateError::VersionMissing(version) => {
                Code::UnsupportedVersion.because(format!("the database has schema version {version}"))
            }
            error => Code::BadInput.because(format!("cannot migrate the database: {error}")),
        })?;
        Ok(Self { readers: pool(READERS).connect(&url).await.map_err(unusable)?, writer })
    }

    /// Takes the write lock at once: upgrading to it later can fail without waiting.
    pub(crate) async fn begin(&self) -> Result<Transaction<'static, Any>> {
        self.writer.begin_with("BEGIN IMMEDIATE").await.map_err(outage)
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

fn pool(connections: u32) -> AnyPoolOptions {
    AnyPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(WAIT)
        .test_before_acquire(false)
        .after_connect(|connection, _| Box::pin(async move { connection.execute(PRAGMAS).await.map(drop) }))
}
