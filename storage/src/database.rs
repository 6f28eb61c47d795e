//! Connecting and migrating: the only place that knows which database it is.

use std::{fs::OpenOptions, os::unix::fs::OpenOptionsExt, path::Path, time::Duration};

use keyvouch_host::cannot;
use keyvouch_protocol::{Code, Error, Result, Timestamp};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sqlx::{
    Any, AnyConnection, AnyPool, Connection, Executor, Transaction,
    any::AnyPoolOptions,
    migrate::{MigrateError, Migrator},
};

use crate::sql::{Statement, outage, sql};

static SQLITE: Migrator = sqlx::migrate!("./migrations/sqlite");
static POSTGRES: Migrator = sqlx::migrate!("./migrations/postgres");
const READERS: u32 = 8;
const WAIT: Duration = Duration::from_secs(5);
/// In WAL mode only FULL syncs each commit, and a release must not outrun its record.
const PRAGMAS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";
/// The same promise, and limits that keep a frozen replica from holding up the others.
const SESSION: &str = "SET lock_timeout = '10s'; SET idle_in_transaction_session_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";
/// A connection that has been idle for this long may have outlived its server, and is tested first.
const STALE: Duration = Duration::from_secs(1);
/// "keyvouch" in ASCII: the advisory lock that makes replicas take turns to write.
const WRITE_LOCK: i64 = 0x6b65_7976_6f75_6368;

/// Connections to a database whose schema is current.
#[derive(Clone)]
pub struct Database {
    pub(crate) readers: AnyPool,
    /// Apart from the readers, so that a flood of reads cannot hold up a commit.
    writer: AnyPool,
    postgres: bool,
}

impl Database {
    /// Opens `sqlite:PATH` or `postgres://…`. No error repeats the URL, which may hold a password.
    pub async fn connect(url: &str) -> Result<Self> {
        if url.starts_with("postgres://") || url.starts_with("postgresql://") {
            return Self::postgres(url).await;
        }
        let path = url.strip_prefix("sqlite://").or_else(|| url.strip_prefix("sqlite:"));
        let path = path.filter(|path| !path.is_empty() && *path != ":memory:" && !path.contains('?'));
        let path = path.ok_or_else(|| {
            Code::BadInput
                .because("the database URL must be postgres://USER@HOST/NAME, or sqlite: and a file's path")
        })?;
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
        let writer = pool(1, PRAGMAS).connect(&url).await.map_err(unusable)?;
        SQLITE.run(&writer).await.map_err(cannot_migrate)?;
        Ok(Self {
            readers: pool(READERS, PRAGMAS).connect(&url).await.map_err(unusable)?,
            writer,
            postgres: false,
        })
    }

    async fn postgres(url: &str) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let unusable = |error: sqlx::Error| {
            // Class 57 is a server that is starting or stopping.
            let state = error.as_database_error().and_then(|error| error.code());
            let passing =
                matches!(error, sqlx::Error::Io(_)) || state.is_some_and(|state| state.starts_with("57"));
            let code = if passing { Code::Unavailable } else { Code::BadInput };
            code.because(format!("cannot open the PostgreSQL database: {error}"))
        };
        // Not through a pool, which would retry and then hide the cause.
        let silent = |_| Code::Unavailable.because("PostgreSQL does not answer");
        let first = tokio::time::timeout(WAIT, AnyConnection::connect(url)).await;
        let mut first = first.map_err(silent)?.map_err(unusable)?;
        POSTGRES.run(&mut first).await.map_err(cannot_migrate)?;
        first.close().await.map_err(unusable)?;
        let lazy = |connections| {
            let tested = pool(connections, SESSION).before_acquire(|connection, about| {
                Box::pin(async move { Ok(about.idle_for < STALE || connection.ping().await.is_ok()) })
            });
            tested.connect_lazy(url).map_err(unusable)
        };
        Ok(Self { readers: lazy(READERS)?, writer: lazy(1)?, postgres: true })
    }

    /// Whether brokers on other machines may be using it.
    pub fn is_shared(&self) -> bool {
        self.postgres
    }

    /// Takes the write lock at once. In both databases one transaction writes at a time, so none
    /// deadlocks, and audit records take their positions in the order of their commits.
    pub(crate) async fn begin(&self) -> Result<Transaction<'static, Any>> {
        if !self.postgres {
            return self.writer.begin_with("BEGIN IMMEDIATE").await.map_err(outage);
        }
        let mut transaction =
            self.writer.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await.map_err(outage)?;
        sql!("SELECT 1 FROM pg_advisory_xact_lock($1)", WRITE_LOCK).run(&mut transaction).await?;
        Ok(transaction)
    }

    /// A view of one moment, which holds up no writer.
    pub(crate) async fn snapshot(&self) -> Result<Transaction<'static, Any>> {
        let begin = if self.postgres { "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" } else { "BEGIN" };
        let mut transaction = self.readers.begin_with(begin).await.map_err(outage)?;
        self.take_time(&mut transaction).await?;
        Ok(transaction)
    }

    /// Lets a transaction wait on a slow file.
    pub(crate) async fn take_time(&self, transaction: &mut AnyConnection) -> Result<()> {
        if self.postgres {
            sql!("SET LOCAL idle_in_transaction_session_timeout = 0").run(transaction).await?;
        }
        Ok(())
    }

    /// Every column of every table, as `owner`, `name` and `type`, from the database's own catalogue.
    pub(crate) fn catalogue(&self) -> Statement {
        sql!(if self.postgres {
            "SELECT table_name::text AS owner, column_name::text AS name, data_type::text AS type
             FROM information_schema.columns WHERE table_schema = current_schema() AND table_name IN (
                 SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename <> '_sqlx_migrations')
             ORDER BY table_name, ordinal_position"
        } else {
            "SELECT t.name AS owner, c.name AS name, c.type AS type FROM sqlite_master t, pragma_table_info(t.name) c
             WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%' AND t.name <> '_sqlx_migrations' ORDER BY t.name, c.cid"
        })
    }

    /// The number of the newest migration, which is the same for both databases.
    pub(crate) fn schema() -> i64 {
        SQLITE.iter().map(|migration| migration.version).max().unwrap_or_default()
    }

    /// The clock of the database's server. SQLite has none of its own.
    pub async fn time(&self) -> Result<Option<Timestamp>> {
        if !self.postgres {
            return Ok(None);
        }
        sql!("SELECT CAST(extract(epoch FROM now()) AS BIGINT) AS now").one(self, |row| row.time("now")).await
    }

    /// Empties SQLite's log, whose old pages may hold what has been destroyed. A reader can put that off.
    pub async fn scrub(&self) -> Result<()> {
        if !self.postgres {
            self.writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").await.map_err(outage)?;
        }
        Ok(())
    }

    /// Closes the connections.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

fn cannot_migrate(error: MigrateError) -> Error {
    match error {
        MigrateError::VersionMissing(version) => {
            Code::UnsupportedVersion.because(format!("the database has schema version {version}"))
        }
        error => Code::BadInput.because(format!("cannot migrate the database: {error}")),
    }
}

fn pool(connections: u32, preamble: &'static str) -> AnyPoolOptions {
    AnyPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(WAIT)
        .test_before_acquire(false)
        .after_connect(move |connection, _| {
            Box::pin(async move { connection.execute(preamble).await.map(drop) })
        })
}
