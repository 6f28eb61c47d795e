use base64::{Engine, engine::general_purpose::STANDARD};
use clap::Subcommand;
use keyvouch_client::{Digest, Result};
use serde_json::json;

use crate::{arguments::parse, connect::GuestFlags, output::Output};

#[derive(Subcommand)]
pub(crate) enum Chain {
    /// In the guest: attest, and print the identity that its host is to vouch for
    Id,
    /// On the host: attest, and print the result that the guest then names in KEYVOUCH_HOST_RESULT
    Vouch {
        /// The guest's identity
        #[arg(value_parser = parse::<Digest>)]
        id: Digest,
    },
}

impl Chain {
    pub(crate) async fn run(self, mut flags: GuestFlags, output: Output) -> Result<()> {
        match self {
            Self::Id => {
                // The host has yet to write it, or to replace it.
                flags.host_result = None;
                output.result(&flags.connect()?.introduction().await?, |guest| guest.id.clone())
            }
            Self::Vouch { id } => {
                let result = flags.connect()?.vouch_for(&id).await?;
                output.result(&json!({ "result": result }), |_| STANDARD.encode(&*result))
            }
        }
    }
}
