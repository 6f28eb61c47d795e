//! Workload identity: credentials, chains of hosts, and both ends of a WIMSE call.

mod chain;
mod svid;
mod wimse;

use clap::Subcommand;
use keyvouch_client::Result;

use crate::{connect::GuestFlags, output::Output, repository::Courier};

#[derive(Subcommand)]
pub(crate) enum Workload {
    /// In the guest: attest, and get a SPIFFE credential
    Svid(AsGuest<svid::Svid>),
    /// In the guest: attest, and prove to another service who is calling
    Wimse(AsGuest<wimse::Wimse>),
    /// Before a backend: let only attested callers through
    Guard(wimse::Guard),
    /// Tie a guest to the attested host that it runs on
    Chain(AsGuest<chain::Chain>),
    /// Carry messages between an artifact repository and the broker, for guests that cannot reach it
    Courier(Courier),
}

/// Subcommands that share a guest's flags.
#[derive(clap::Args)]
pub(crate) struct AsGuest<T: Subcommand> {
    #[command(subcommand)]
    command: T,
    #[command(flatten)]
    flags: GuestFlags,
}

#[derive(clap::Args)]
pub(crate) struct IdentityFlag {
    /// The identity to be named as, which is a key of that type [default: the one named after its reference]
    #[arg(long, value_name = "NAME")]
    identity: Option<String>,
}

impl Workload {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Svid(AsGuest { command, flags }) => command.run(&flags.connect()?, output).await,
            Self::Wimse(AsGuest { command, flags }) => command.run(flags.connect()?, output).await,
            Self::Guard(guard) => guard.run(output).await,
            Self::Chain(AsGuest { command, flags }) => command.run(flags, output).await,
            Self::Courier(courier) => courier.run().await,
        }
    }
}
