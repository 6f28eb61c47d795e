//! What is done on the broker's own machine, with its database and root key instead of a token.

use std::{
    io::{BufWriter, Write},
    path::Path,
    sync::Arc,
};

use keyvouch_host::{cannot, parent_of, read_lines, sync_dir};
use keyvouch_protocol::{
    Clock, Result,
    admin::{IssuedToken, NewToken},
    audit::{Outcome, Record},
    ensure,
};
use keyvouch_storage::{BackupSummary, Batch};

use crate::{
    Settings,
    admin::tokens,
    broker::{Broker, Opening},
    data_dir::DataDir,
};

/// A deployment that is open but not served. Brokers may be serving it meanwhile.
pub struct Host(Broker);

impl Host {
    /// Opens a deployment that exists.
    pub async fn open(settings: Settings, clock: Arc<dyn Clock>) -> Result<Self> {
        let config = settings.for_host().resolve()?;
        let dir = DataDir::at(&config.data_dir)?;
        Broker::open(config, &dir, clock, Opening::Existing).await.map(Self)
    }

    /// A token for a new person, whose approvals count apart from everyone else's.
    pub async fn add_administrator(&self, request: NewToken) -> Result<IssuedToken> {
        tokens::add_person(&self.0, request).await
    }

    /// Writes a backup to a new file with mode 0600, which appears only once it is whole.
    pub async fn back_up(&self, path: &Path) -> Result<BackupSummary> {
        ensure!(!path.exists(), AlreadyExists, "{} exists, and a backup replaces nothing", path.display());
        let failed = cannot("write", path);
        let mut file = tempfile::NamedTempFile::new_in(parent_of(path)).map_err(&failed)?;
        self.record("backup", path.display().to_string()).await?;
        let mut out = BufWriter::new(file.as_file_mut());
        let summary = self.0.store.back_up(&mut out, self.0.clock.now()).await?;
        out.flush().and_then(|()| out.get_ref().sync_all()).map_err(&failed)?;
        drop(out);
        file.persist_noclobber(path).map_err(|error| failed(error.error))?;
        sync_dir(parent_of(path)).map(|()| summary)
    }

    /// Fills the empty database that `settings` name from a backup. They must also name its root key.
    pub async fn restore(settings: Settings, clock: Arc<dyn Clock>, path: &Path) -> Result<BackupSummary> {
        let lines = read_lines(path)?;
        let config = settings.clone().for_host().resolve()?;
        let roots = config.roots(Arc::clone(&clock))?;
        let open = if config.database.is_some() { DataDir::at } else { DataDir::open };
        let database = config.connect(&open(&config.data_dir)?).await?;
        let restored = database.restore(&roots, lines).await;
        database.close().await;
        let summary = restored.map_err(|error| error.about(path.display()))?;

        let host = Self::open(settings, clock).await?;
        let recorded = host.record("restore", format!("from the backup of {}", summary.created)).await;
        host.close().await;
        recorded.map(|()| summary)
    }

    async fn record(&self, action: &str, detail: String) -> Result<()> {
        let record = Record::new(self.0.clock.now(), None, "host", action, Outcome::Changed);
        self.0.store.commit(Batch::default().record(record.detailed(detail))).await
    }

    /// Closes the database.
    pub async fn close(self) {
        self.0.store.close().await;
    }
}
