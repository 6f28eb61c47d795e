//! The root key and the broker's own keys.

use clap::Subcommand;
use indicatif::ProgressBar;
use keyvouch_client::{Admin, Result, api::RootStatus};

use crate::{
    connect::Operator,
    output::{Output, fields, joined},
};

#[derive(Subcommand)]
pub(crate) enum Root {
    /// Show the root key, and what is still under another
    Status,
    /// Give the root key a new version, and rewrap every key under it while the broker serves
    Rotate,
    /// Rewrap every key under another root while the broker serves. If it is cut short, run it again
    Migrate {
        /// A name in the broker's roots file, or `file`
        to: String,
    },
    /// Finish a rotation or migration that was cut short, which the broker would also do by itself
    Resume,
    /// Replace the keys that sign results, replies and credentials. The pin stays, and the new keys sign after a minute
    RotateWorkingKeys {
        /// Stop believing the old keys at that moment, because they leaked. Every guest then enrols again
        #[arg(long)]
        distrust_old: bool,
    },
}

impl Root {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let admin = &operator.admin;
        let status = match self {
            Self::Status => admin.root_status().await?,
            Self::Rotate => finish(admin, admin.rotate_root().await?).await?,
            Self::Migrate { to } => finish(admin, admin.migrate_root(&to).await?).await?,
            Self::Resume => finish(admin, admin.root_status().await?).await?,
            Self::RotateWorkingKeys { distrust_old } => admin.rotate_working_keys(distrust_old).await?,
        };
        output.result(&status, |status| {
            fields([
                ("root", status.root.clone()),
                ("epoch", status.epoch.to_string()),
                (
                    "still to rewrap",
                    joined(status.pending.iter().map(|(root, count)| format!("{count} under {root}"))),
                ),
                (
                    "held elsewhere",
                    joined(status.held.iter().map(|(root, count)| format!("{count} in {root}"))),
                ),
                ("working keys", format!("serial {}", status.working_keys)),
            ])
        })
    }
}

async fn finish(admin: &Admin, mut status: RootStatus) -> Result<RootStatus> {
    let total = status.pending.values().sum();
    let bar = ProgressBar::new(total);
    while !status.pending.is_empty() {
        status = admin.root_step().await?;
        bar.set_position(total.saturating_sub(status.pending.values().sum()));
    }
    bar.finish_and_clear();
    Ok(status)
}
