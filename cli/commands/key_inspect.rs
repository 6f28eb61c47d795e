//! What an administrator can read of a key: its versions, its holders, its public half and its policies.

use std::path::PathBuf;

use clap::Subcommand;
use keyvouch_client::{
    Code, Name, Result, Timestamp,
    api::{ListQuery, PolicyTest, PolicyVersion, Replay, VersionInfo},
};
use keyvouch_host::{read_secret, read_text};
use keyvouch_protocol::{json, limits};
use serde_json::json;

use super::{
    all,
    key::{Named, Versioned},
};
use crate::{
    arguments::parse,
    connect::Operator,
    output::{Output, joined, note, table},
};

#[derive(Subcommand)]
pub(crate) enum Inspect {
    /// List a key's versions
    Versions(Named),
    /// List who was given something under each version
    Holders(Named),
    /// Print the public half of a key pair as PEM, by default of its newest version
    Public {
        #[command(flatten)]
        which: Versioned,
        /// Print it as a JWK
        #[arg(long)]
        jwk: bool,
    },
    /// Encrypt a small file, here, to the public half of an rsa-oaep or hpke key
    Encrypt {
        #[command(flatten)]
        which: Versioned,
        /// The plaintext, or - for standard input
        file: PathBuf,
        /// The OAEP label or HPKE's info, which decrypting must repeat
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
    },
}

#[derive(Subcommand)]
pub(crate) enum Policy {
    /// List the policies that a key has had
    History(Named),
    /// Print one of them, in the form that --policy reads
    Show {
        /// The key
        name: String,
        /// Its number in the history [default: the newest]
        number: Option<u32>,
    },
    /// Replay a key's recorded decisions against a draft, and list those that would go the other way
    Test {
        /// The key
        name: String,
        /// The draft
        file: PathBuf,
        /// Only decisions from this time on
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        since: Option<Timestamp>,
    },
}

impl Inspect {
    pub(super) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let admin = &operator.admin;
        match self {
            Self::Versions(Named { name }) => {
                let name = operator.name(&name)?;
                print_versions(
                    &all(operator, async |query| admin.key_versions(&name, query).await).await?,
                    output,
                )
            }
            Self::Holders(Named { name }) => {
                let name = operator.name(&name)?;
                let holders = all(operator, async |query| admin.key_holders(&name, query).await).await?;
                output.rows(Some(&["VERSION", "ACTOR", "RELEASES", "FIRST", "LAST"]), &holders, |holder| {
                    let [first, last] = [holder.first, holder.last].map(|time| time.to_string());
                    vec![
                        holder.version.to_string(),
                        holder.actor.clone(),
                        holder.releases.to_string(),
                        first,
                        last,
                    ]
                })
            }
            Self::Public { which, jwk: as_jwk } => {
                let public = admin.public_key(&operator.name(&which.name)?, which.key_version).await?;
                let (pem, jwk) = (public.to_pem(), public.to_jwk()?);
                if as_jwk {
                    return output.result(&jwk, json::encode);
                }
                let both = json!({ "key": public.key, "version": public.version, "type": public.kind, "pem": pem, "jwk": jwk });
                output.result(&both, |_| pem)
            }
            Self::Encrypt { which, file, label } => {
                let plaintext = read_secret(&file, limits::SECRET)?;
                let public = admin.public_key(&operator.name(&which.name)?, which.key_version).await?;
                let ciphertext = public.encrypt(&plaintext, label.unwrap_or_default().as_bytes())?;
                if output.json {
                    return output
                        .result(&json!({ "version": public.version, "ciphertext": ciphertext }), |_| "");
                }
                note(format!("Decrypt it with --key-version {}.", public.version));
                output.raw(&ciphertext)
            }
        }
    }
}

pub(super) async fn show_version(
    operator: &Operator,
    key: &Name,
    version: u32,
    output: Output,
) -> Result<()> {
    let mut query = ListQuery::default();
    query.after = Some(version.saturating_sub(1).to_string());
    let mut versions = operator.admin.key_versions(key, &query).await?.items;
    versions.truncate(1);
    print_versions(&versions, output)
}

fn print_versions(versions: &[VersionInfo], output: Output) -> Result<()> {
    output.rows(Some(&["VERSION", "STATE", "CREATED", "DESTRUCTION"]), versions, |version| {
        vec![
            version.version.to_string(),
            version.state().into(),
            version.created.to_string(),
            joined(version.destroy_at),
        ]
    })
}

impl Policy {
    pub(crate) async fn run(self, operator: &Operator, output: Output) -> Result<()> {
        let history = async |name: &str| -> Result<Vec<PolicyVersion>> {
            let name = operator.name(name)?;
            all(operator, async |query| operator.admin.policy_versions(&name, query).await).await
        };
        match self {
            Self::History(Named { name }) => {
                output.rows(Some(&["NUMBER", "SET", "BY", "POLICY"]), &history(&name).await?, |entry| {
                    let size = entry
                        .policy
                        .as_ref()
                        .map_or("removed".into(), |text| format!("{} lines", text.lines().count()));
                    vec![entry.version.to_string(), entry.created.to_string(), entry.author.clone(), size]
                })
            }
            Self::Show { name, number } => {
                let entry = history(&name)
                    .await?
                    .into_iter()
                    .rfind(|entry| number.is_none_or(|number| number == entry.version));
                let entry = entry.filter(|entry| entry.policy.is_some());
                let entry =
                    entry.ok_or_else(|| Code::NotFound.because(format!("{name} has no such policy")))?;
                // Tabs stay tabs, so that what is printed has the hash that the audit log gives.
                let exact = entry
                    .policy
                    .as_deref()
                    .filter(|text| !text.chars().any(|c| c.is_control() && !"\n\t".contains(c)));
                match exact.filter(|_| !output.json) {
                    Some(text) => output.raw(text.as_bytes()),
                    None => output.result(&entry, |entry| joined(&entry.policy)),
                }
            }
            Self::Test { name, file, since } => {
                let (name, mut test, mut total) =
                    (operator.name(&name)?, PolicyTest::default(), Replay::default());
                (test.policy, test.since) = (read_text(&file)?, since);
                loop {
                    let page = operator.admin.test_policy(&name, &test).await?;
                    total.replayed += page.replayed;
                    total.changes.extend(page.changes);
                    test.after = page.next;
                    if test.after.is_none() {
                        return output.result(&total, describe);
                    }
                }
            }
        }
    }
}

fn describe(replay: &Replay) -> String {
    let rows = replay.changes.iter().map(|change| {
        let verdict =
            change.denial.as_ref().map_or("would be allowed".into(), |why| format!("would be denied: {why}"));
        vec![
            change.time.to_string(),
            change.id.clone(),
            change.action.clone(),
            format!("{:.21}", change.actor),
            verdict,
        ]
    });
    format!(
        "{}{} of {} recorded decisions would change.",
        table(rows.collect()),
        replay.changes.len(),
        replay.replayed
    )
}
