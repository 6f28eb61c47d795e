//! The agent, in the guest.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use keyvouch_client::{
    Result,
    agent::{self, AgentOptions, Event},
};

use crate::{arguments::duration, connect::GuestFlags, output::Output, progress::stop_signal};

#[derive(Args)]
pub(crate) struct Agent {
    /// Hold this secret. Repeat the flag for several
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    hold_secret: Vec<String>,
    /// Hold a data key under the newest version of this key. Repeat the flag for several
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    hold_datakey: Vec<String>,
    /// Serve this user's processes on a Unix socket
    #[arg(long, value_name = "PATH")]
    agent_socket: Option<PathBuf>,
    /// Keep what it holds as files in this directory, which must be in tmpfs
    #[arg(long, value_name = "DIR")]
    agent_dir: Option<PathBuf>,
    /// Drop everything after this long with no word from the broker
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = duration)]
    max_hold: u64,
    /// Ask again this often for what was refused
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = duration)]
    retry_every: u64,
    #[command(flatten)]
    flags: GuestFlags,
}

impl Agent {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let mut options = AgentOptions::default();
        (options.secrets, options.data_keys) = (self.hold_secret, self.hold_datakey);
        (options.socket, options.dir) = (self.agent_socket, self.agent_dir);
        (options.max_hold, options.retry) =
            (Duration::from_secs(self.max_hold), Duration::from_secs(self.retry_every));
        // A log that cannot be written is no reason to stop serving.
        let report = move |event: Event| drop(output.result(&event, describe));
        let stop = stop_signal()?;
        tokio::select! {
            Err(failure) = agent::run(self.flags.connect()?, options, report) => Err(failure),
            _ = stop => Ok(()),
        }
    }
}

fn describe(event: &Event) -> String {
    match event {
        Event::Holding { key, version } => format!("holding {key}, version {version}"),
        Event::Dropped { key, cause } => {
            let explain =
                cause.id.as_ref().map(|id| format!("; an operator can run `keyvouch explain {id}`"));
            format!("dropped {key}: {cause}{}", explain.unwrap_or_default())
        }
        Event::Waiting { cause } => format!("waiting: {cause}"),
        _ => "attested".into(),
    }
}
