//! The flags of an artifact repository, and the courier that serves one.

use std::path::PathBuf;

use clap::Args;
use keyvouch_client::{
    Code, Result,
    repository::{self, Repository},
};

use crate::{connect::BrokerFlags, output::note, progress::stop_signal};

#[derive(Args)]
#[command(next_help_heading = "Artifact repository")]
pub(crate) struct RepositoryFlags {
    /// Write messages to this directory, for the other side to find
    #[arg(long, global = true, value_name = "DIR")]
    publish_to: Option<PathBuf>,
    /// Where the other side publishes: a directory, or a URL that serves one [default: the same directory]
    #[arg(long, global = true, value_name = "DIR|URL", requires = "publish_to")]
    poll_from: Option<String>,
}

impl RepositoryFlags {
    pub(crate) fn open(self, broker: &BrokerFlags) -> Result<Option<Repository>> {
        let open = |outbox: PathBuf| match self.poll_from {
            Some(url) if url.contains("://") => Repository::over_http(outbox, broker.endpoint(Some(&url))?),
            Some(dir) => Repository::on_disk(outbox, dir),
            None => Repository::on_disk(&outbox, &outbox),
        };
        self.publish_to.map(open).transpose()
    }
}

#[derive(Args)]
pub(crate) struct Courier {
    #[command(flatten)]
    repository: RepositoryFlags,
    #[command(flatten)]
    broker: BrokerFlags,
}

impl Courier {
    pub(crate) async fn run(self) -> Result<()> {
        let repository = self.repository.open(&self.broker)?;
        let repository = repository.ok_or_else(|| Code::BadInput.because("a courier needs --publish-to"))?;
        let (courier, stop) =
            (repository::Courier::new(repository, self.broker.endpoint(None)?)?, stop_signal()?);
        tokio::select! {
            never = courier.run(|failure| note(failure)) => match never {},
            _ = stop => Ok(()),
        }
    }
}
