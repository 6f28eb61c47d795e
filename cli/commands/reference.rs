use std::path::PathBuf;

use clap::{Args, Subcommand};
use keyvouch_client::{
    Result, Timestamp,
    api::{self, Expectation, NewReference, ReferenceSource},
    evidence_dir,
};
use keyvouch_host::read_toml;
use keyvouch_protocol::appraisal::SOFTWARE;

use super::all;
use crate::{
    arguments::parse,
    connect::Operator,
    output::{Output, note},
};

#[derive(Subcommand)]
pub(crate) enum Reference {
    /// Approve a build, and print what was pinned
    Add {
        /// The reference's name, which is never reused
        name: String,
        #[command(flatten)]
        source: Source,
        /// Judge the Evidence's certificates at this time, for an old capture [default: now]
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        at: Option<Timestamp>,
        /// Also demand a credential from `keyvouch enrol`, so that not everyone who runs the build is approved
        #[arg(long)]
        require_credential: bool,
        /// Also demand that the guest's certificates were checked against a current revocation list
        #[arg(long)]
        require_revocation_check: bool,
        /// When the approval ends
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        not_after: Option<Timestamp>,
    },
    /// List references
    List,
    /// Print a reference, in the form that --file reads
    Show {
        /// The reference
        name: String,
    },
    /// Withdraw approval, for good. Its guests are refused from their next request on
    Revoke {
        /// The reference
        name: String,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Source {
    /// Pin the workload in this evidence directory, with its TCB as the floor
    #[arg(long, value_name = "DIR")]
    from_evidence: Option<PathBuf>,
    /// Pin the workload that was refused in this denial
    #[arg(long, value_name = "ID")]
    from_denial: Option<String>,
    /// Read the values from a TOML file
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Make a name for guests without hardware, which enrol with a credential
    #[arg(long)]
    software: bool,
}

impl Reference {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let admin = &operator.admin;
        match self {
            Self::Add { name, source, at, require_credential, require_revocation_check, not_after } => {
                let mut request = NewReference::new(operator.name(&name)?, source.read()?);
                (request.at, request.not_after) = (at, not_after);
                (request.require_credential, request.require_revocation_check) =
                    (require_credential, require_revocation_check);
                let added = admin.add_reference(&request).await?;
                output.result(&added, as_toml)?;
                if !output.json {
                    note(format!(
                        "\nA key serves it once it allows it: `keyvouch key create` or `key update`, with --allow {name}"
                    ));
                }
                Ok(())
            }
            Self::List => {
                let references = all(operator, async |query| admin.references(query).await).await?;
                output.rows(Some(&["NAME", "PLATFORM", "STATE", "CREATED"]), &references, |reference| {
                    vec![
                        reference.name.to_string(),
                        reference.expects.platform.clone(),
                        state(reference),
                        reference.created.to_string(),
                    ]
                })
            }
            Self::Show { name } => output.result(&admin.reference(&operator.name(&name)?).await?, as_toml),
            Self::Revoke { name } => output
                .result(&admin.revoke_reference(&operator.name(&name)?).await?, |reference| {
                    format!("Revoked {}", reference.name)
                }),
        }
    }
}

impl Source {
    fn read(self) -> Result<ReferenceSource> {
        Ok(match (self.from_evidence, self.from_denial, self.file) {
            (Some(dir), ..) => ReferenceSource::Evidence(evidence_dir::load(&dir)?),
            (_, Some(id), _) => ReferenceSource::Denial(id),
            (.., Some(file)) => ReferenceSource::Values(read_toml(&file)?),
            _ => ReferenceSource::Values(Expectation::new(SOFTWARE)),
        })
    }
}

fn state(reference: &api::Reference) -> String {
    match (reference.revoked, reference.expects.not_after) {
        (Some(at), _) => format!("revoked at {at}"),
        (_, Some(until)) => format!("active until {until}"),
        _ => "active".into(),
    }
}

fn as_toml(reference: &api::Reference) -> String {
    let values = toml::to_string(&reference.expects).unwrap_or_default();
    format!("# {} (id {}), {}\n{values}", reference.name, reference.id, state(reference))
}
