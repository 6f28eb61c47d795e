use std::path::PathBuf;

use clap::{Args, Subcommand};
use keyvouch_client::{
    Result, Timestamp,
    api::{self, Corim, Expectation, ImpactQuery, ListQuery, NewReference, RaiseFloors, ReferenceSource},
    evidence_dir,
};
use keyvouch_evidence::encoding;
use keyvouch_host::{read, read_text, read_toml};
use keyvouch_protocol::{appraisal::SOFTWARE, limits};

use super::all;
use crate::{
    arguments::parse,
    connect::Operator,
    output::{Output, joined, note},
};

#[derive(Subcommand)]
pub(crate) enum Reference {
    /// Approve a build, and print what was pinned
    Add {
        /// The reference's name, which is never reused
        name: String,
        #[command(flatten)]
        source: Source,
        #[command(flatten)]
        corim: Box<CorimFlags>,
        /// Judge the Evidence's certificates at this time, for an old capture [default: now]
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        at: Option<Timestamp>,
        /// Also demand a credential from `keyvouch enrol`, so that not everyone who runs the build is approved
        #[arg(long)]
        require_credential: bool,
        /// Demand such a credential, and give one to each pod of this Kubernetes service account
        #[arg(long, value_name = "NAMESPACE:NAME", value_parser = parse::<api::ServiceAccount>)]
        service_account: Option<api::ServiceAccount>,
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
    /// Raise TCB floors. Try it with `impact` first
    Raise {
        /// The reference
        name: String,
        /// A new floor. Repeat the flag for several
        #[arg(long, required = true, value_name = "COMPONENT=VERSION", value_delimiter = ',', value_parser = floor)]
        tcb: Vec<(String, u64)>,
        /// Keep accepting the old floors until then, while the fleet is patched
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        grace_until: Option<Timestamp>,
    },
    /// List the live identities that revoking a reference, or raising its floors, would lock out
    Impact {
        /// The reference
        name: String,
        /// A floor to try. Without any, the change is a revocation
        #[arg(long, value_name = "COMPONENT=VERSION", value_delimiter = ',', value_parser = floor)]
        tcb: Vec<(String, u64)>,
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
    /// Read the values from a CoRIM in AMD's profile
    #[arg(long, value_name = "FILE")]
    corim: Option<PathBuf>,
    /// Make a name for guests without hardware, which enrol with a credential
    #[arg(long)]
    software: bool,
}

#[derive(Args)]
#[command(next_help_heading = "With --corim")]
pub(crate) struct CorimFlags {
    /// The public key that must have signed it, as PEM or a JWK
    #[arg(long, value_name = "FILE", requires = "corim")]
    signer: Option<PathBuf>,
    /// Which of its builds to take, from 1
    #[arg(long, value_name = "NUMBER", requires = "corim")]
    entry: Option<usize>,
    /// Milan, Genoa or Turin, if it does not say
    #[arg(long, requires = "corim")]
    product: Option<String>,
    /// Leave out its values that describe one machine, such as the chip id
    #[arg(long, requires = "corim")]
    any_machine: bool,
}

impl Reference {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let admin = &operator.admin;
        match self {
            Self::Add {
                name,
                source,
                corim,
                at,
                require_credential,
                service_account,
                require_revocation_check,
                not_after,
            } => {
                let mut request = NewReference::new(operator.name(&name)?, source.read(*corim)?);
                (request.at, request.not_after, request.service_account) = (at, not_after, service_account);
                (request.require_credential, request.require_revocation_check) =
                    (require_credential, require_revocation_check);
                let added = admin.add_reference(&request).await?;
                output.result(&added, as_toml)?;
                let first =
                    added.expects.measurements.get("pcr0").filter(|_| added.expects.platform == "nitro");
                if first.is_some_and(|digits| digits.bytes().all(|digit| digit == b'0')) {
                    note("warning: every debug enclave has these PCRs, so they identify no build");
                }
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
            Self::Raise { name, tcb, grace_until } => {
                let mut request = RaiseFloors::default();
                (request.tcb, request.grace_until) = (tcb.into_iter().collect(), grace_until);
                output.result(&admin.raise_floors(&operator.name(&name)?, &request).await?, as_toml)
            }
            Self::Impact { name, tcb } => {
                let query = ImpactQuery::builder()
                    .reference(operator.name(&name)?)
                    .tcb(tcb.into_iter().collect())
                    .build();
                let page = async |listing: &ListQuery| {
                    let mut query = query.clone();
                    query.after.clone_from(&listing.after);
                    admin.impact(&query).await
                };
                output.rows(
                    Some(&["IDENTITY", "WOULD FAIL", "STILL MATCHES"]),
                    &all(operator, page).await?,
                    |affected| {
                        let failing =
                            affected.failing.iter().map(|check| format!("{} {}", check.claim, check.seen));
                        vec![affected.identity.id.clone(), joined(failing), joined(&affected.still_matches)]
                    },
                )
            }
            Self::Revoke { name } => output
                .result(&admin.revoke_reference(&operator.name(&name)?).await?, |reference| {
                    format!("Revoked {}", reference.name)
                }),
        }
    }
}

impl Source {
    fn read(self, flags: CorimFlags) -> Result<ReferenceSource> {
        if let Some(file) = self.corim {
            let mut corim = Corim::default();
            corim.file = encoding::binary(read(&file, limits::BODY)?).into();
            corim.signer = flags.signer.as_deref().map(read_text).transpose()?;
            (corim.entry, corim.product, corim.any_machine) = (flags.entry, flags.product, flags.any_machine);
            return Ok(ReferenceSource::Corim(corim));
        }
        Ok(match (self.from_evidence, self.from_denial, self.file) {
            (Some(dir), ..) => ReferenceSource::Evidence(evidence_dir::load(&dir)?),
            (_, Some(id), _) => ReferenceSource::Denial(id),
            (.., Some(file)) => ReferenceSource::Values(read_toml(&file)?),
            _ => ReferenceSource::Values(Expectation::new(SOFTWARE)),
        })
    }
}

fn floor(text: &str) -> Result<(String, u64), &'static str> {
    let pair =
        text.split_once('=').and_then(|(name, floor)| Some((name.trim().into(), floor.trim().parse().ok()?)));
    pair.ok_or("expected a component and a number, such as snp=24")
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
