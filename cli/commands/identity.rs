//! Credentials and identities, for administrators.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use keyvouch_client::{Result, Secret, api::NewCredential};
use keyvouch_host::digest_of;

use super::all;
use crate::{
    connect::{AdminFlags, Operator},
    output::{Output, joined, note},
};

#[derive(Args)]
pub(crate) struct Enrol {
    /// The reference that the guest enrols as
    #[arg(long = "as", value_name = "REFERENCE")]
    reference: String,
    /// For how long it can be used
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    ttl: u64,
    /// Tie it to a file, which the guest must have too
    #[arg(long, value_name = "FILE")]
    artifact: Option<PathBuf>,
    #[command(flatten)]
    flags: AdminFlags,
}

#[derive(Subcommand)]
pub(crate) enum Identity {
    /// List identities
    List,
    /// Revoke an identity, and bar its running instance from enrolling again
    Revoke {
        /// The identity, as `list` prints it
        id: String,
    },
}

impl Enrol {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let operator = self.flags.connect()?;
        let mut request = NewCredential::new(operator.name(&self.reference)?);
        (request.ttl, request.artifact) =
            (Some(self.ttl), self.artifact.as_deref().map(digest_of).transpose()?);
        let issued = operator.admin.issue_credential(&request).await?;
        if output.json {
            return output.result(&issued, |_| "");
        }
        note(format!(
            "Give this to one guest as KEYVOUCH_CREDENTIAL. It works once, until {}.",
            issued.expires
        ));
        output.raw(Secret::joined(&[issued.credential.0.expose(), b"\n"]).expose())
    }
}

impl Identity {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        match self {
            Self::List => {
                let identities = all(operator, async |query| operator.admin.identities(query).await).await?;
                output.rows(
                    Some(&["ID", "NAMESPACE", "PLATFORM", "REFERENCES", "STATE"]),
                    &identities,
                    |identity| {
                        let state = identity.revoked.map_or_else(
                            || format!("valid until {}", identity.expires),
                            |at| format!("revoked at {at}"),
                        );
                        let platform = identity.facts.platform.clone();
                        vec![
                            identity.id.clone(),
                            identity.namespace.to_string(),
                            platform,
                            joined(&identity.references),
                            state,
                        ]
                    },
                )
            }
            Self::Revoke { id } => output.result(&operator.admin.revoke_identity(&id).await?, |identity| {
                format!("Revoked {}", identity.id)
            }),
        }
    }
}
