//! Commands for the broker's own machine. They take the settings of `serve`, and no token.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use keyvouch_broker::{Host, Settings};
use keyvouch_client::Result;
use keyvouch_host::SystemClock;

use super::access::{TokenFlags, print_token};
use crate::output::Output;

#[derive(Args)]
#[command(next_help_heading = "Settings")]
pub(crate) struct SettingsFlags {
    /// A TOML file of these settings. Flags and variables override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args)]
pub(crate) struct AddAdmin {
    #[command(flatten)]
    token: TokenFlags,
    #[command(flatten)]
    settings: SettingsFlags,
}

#[derive(Args)]
pub(crate) struct BackupFile {
    /// The backup
    file: PathBuf,
    #[command(flatten)]
    settings: SettingsFlags,
}

impl BackupFile {
    pub(crate) async fn back_up(self, output: Output) -> Result<()> {
        let summary = self.settings.with_host(async |host| host.back_up(&self.file).await).await?;
        output.result(&summary, |summary| {
            format!(
                "Backed up {} rows. Restoring them needs the root key, which is not in the file.",
                summary.rows
            )
        })
    }

    pub(crate) async fn restore(self, output: Output) -> Result<()> {
        let summary = Host::restore(self.settings.read()?, Arc::new(SystemClock), &self.file).await?;
        output.result(&summary, |summary| {
            format!("Restored the deployment {} as it was at {}.\nWhat was revoked or disabled since then is so no longer.", summary.pin, summary.created)
        })
    }
}

impl SettingsFlags {
    pub(super) fn name_a_deployment(&self) -> bool {
        self.config.is_some() || self.settings.data_dir.is_some() || self.settings.database.is_some()
    }

    pub(super) fn read(self) -> Result<Settings> {
        match &self.config {
            Some(file) => self.settings.over_file(file),
            None => Ok(self.settings),
        }
    }

    async fn with_host<T>(self, work: impl AsyncFnOnce(&Host) -> Result<T>) -> Result<T> {
        let host = Host::open(self.read()?, Arc::new(SystemClock)).await?;
        let outcome = work(&host).await;
        host.close().await;
        outcome
    }
}

impl AddAdmin {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let request = self.token.into_request();
        print_token(
            &self.settings.with_host(async |host| host.add_administrator(request).await).await?,
            output,
        )
    }
}
