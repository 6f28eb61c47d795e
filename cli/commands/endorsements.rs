//! Vendors' certificates and lists, across an air gap.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Subcommand;
use keyvouch_client::{
    Class, Code, Result,
    api::{Bundle, Endorsement},
    evidence_dir,
    vendors::{Miss, Vendors},
};
use keyvouch_evidence::{Verifier, endorsements::Wanted, sim};
use keyvouch_host::{SystemClock, read, write_private};
use keyvouch_protocol::{Clock, ensure, json, limits, text};
use serde_json::json;

use crate::{
    connect::AdminFlags,
    output::{Output, note},
};

/// Room for the certificates of some 30,000 chips.
const BUNDLE_LIMIT: usize = 256 << 20;
/// How often a service that says "later" is asked again.
const ATTEMPTS: usize = 6;

#[derive(Subcommand)]
pub(crate) enum Endorsements {
    /// On a connected machine, with no broker: fetch from the vendors into a bundle
    Fetch {
        /// Evidence directories, bundles whose contents and gaps to fetch afresh, or ids such as amd/Genoa/crl
        #[arg(required = true, value_name = "SOURCE")]
        sources: Vec<String>,
        /// The bundle to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// AMD's Key Distribution Service, or a cache of it [default: AMD's]
        #[arg(long, value_name = "URL")]
        amd_kds_url: Option<String>,
        /// Intel's Provisioning Certification Service, or a PCCS [default: Intel's]
        #[arg(long, value_name = "URL")]
        intel_pcs_url: Option<String>,
        /// Ask no vendor, except at a URL that is given
        #[arg(long)]
        offline: bool,
        /// Also trust the simulators in this directory, which dev.env names
        #[arg(long, value_name = "DIR")]
        sim_dir: Option<PathBuf>,
    },
    /// Write what the broker holds, and the ids of what it lacks, to a bundle
    Export {
        /// The bundle to write
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        flags: AdminFlags,
    },
    /// Have the broker verify and store a bundle's contents
    Import {
        /// The bundle
        bundle: PathBuf,
        #[command(flatten)]
        flags: AdminFlags,
    },
    /// List what the broker holds, and what it lacks
    List(AdminFlags),
}

impl Endorsements {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Fetch { sources, out, amd_kds_url, intel_pcs_url, offline, sim_dir } => {
                let vendors = Vendors::new(amd_kds_url.as_deref(), intel_pcs_url.as_deref(), offline)?;
                let mut verifier = Verifier::default();
                if let Some(dir) = sim_dir {
                    verifier.trust_simulator(&read(&dir.join(sim::ROOTS), limits::BODY)?)?;
                }
                let (bundle, failure) = fetch(&vendors, &verifier, wanted(&sources, &verifier)?).await;
                // What could be had is kept, unless that is nothing and would only replace an earlier bundle.
                if failure.is_none() || !bundle.endorsements.is_empty() {
                    save(&bundle, &out, output)?;
                }
                failure.map_or(Ok(()), Err)
            }
            Self::Export { out, flags } => {
                save(&flags.connect()?.admin.export_endorsements().await?, &out, output)
            }
            Self::Import { bundle, flags } => {
                let outcomes = flags.connect()?.admin.import_endorsements(&load(&bundle)?).await?;
                output.rows(Some(&["ID", "OUTCOME"]), &outcomes, |outcome| {
                    let kept = if outcome.stored { "stored" } else { "a newer one is stored" };
                    vec![outcome.id.clone(), outcome.error.as_ref().map_or(kept.into(), ToString::to_string)]
                })?;
                outcomes.into_iter().find_map(|outcome| outcome.error).map_or(Ok(()), Err)
            }
            Self::List(flags) => {
                let Bundle { endorsements, missing, .. } =
                    flags.connect()?.admin.export_endorsements().await?;
                let held = endorsements
                    .iter()
                    .map(|held| json!({ "id": held.id, "issued": held.issued, "expires": held.expires }));
                let rows: Vec<_> =
                    held.chain(missing.iter().map(|id| json!({ "id": id, "missing": true }))).collect();
                output.rows(Some(&["ISSUED", "EXPIRES", "ID"]), &rows, |row| {
                    ["issued", "expires", "id"]
                        .map(|name| row[name].as_str().unwrap_or("missing").into())
                        .into()
                })
            }
        }
    }
}

fn wanted(sources: &[String], verifier: &Verifier) -> Result<Vec<Wanted>> {
    let mut wanted = BTreeMap::new();
    for source in sources {
        let found = match Path::new(source) {
            path if path.is_dir() => verifier.wanted(&evidence_dir::load(path)?)?,
            path if path.exists() => {
                let Bundle { endorsements, missing, .. } = load(path)?;
                let ids = endorsements.into_iter().map(|held| held.id).chain(missing);
                ids.map(|id| Wanted::from_id(&id)).collect::<Result<_>>()?
            }
            _ => vec![
                Wanted::from_id(source)
                    .map_err(|_| Code::BadInput.because(format!("{source:?} is no directory, file or id")))?,
            ],
        };
        wanted.extend(found.into_iter().map(|wanted| (wanted.id(), wanted)));
    }
    Ok(wanted.into_values().collect())
}

/// The bundle, and the first failure that trying again might mend. A vendor that has no such thing is no failure.
async fn fetch(
    vendors: &Vendors,
    verifier: &Verifier,
    wanted: Vec<Wanted>,
) -> (Bundle, Option<keyvouch_client::Error>) {
    let (mut bundle, mut failure) = (Bundle::new(Vec::new(), Vec::new()), None);
    for wanted in wanted {
        match patiently(vendors, verifier, &wanted).await {
            Ok(endorsement) => bundle.endorsements.push(endorsement),
            Err(Miss { error, .. }) => {
                bundle.missing.push(wanted.id());
                match error.code {
                    Code::NotFound => note(format!("skipped {}", error.detail)),
                    _ => failure = failure.or(Some(error)),
                }
            }
        }
    }
    let nothing = || Code::NotFound.because("the vendors have none of these");
    let failure = failure.or((bundle.endorsements.is_empty() && !bundle.missing.is_empty()).then(nothing));
    (bundle, failure)
}

async fn patiently(vendors: &Vendors, verifier: &Verifier, wanted: &Wanted) -> Result<Endorsement, Miss> {
    for _ in 1..ATTEMPTS {
        match vendors.fetch(wanted, verifier, SystemClock.now()).await {
            Err(Miss { error, pause: Some(pause), .. })
                if error.code.class() == Class::Unavailable && pause <= 120 =>
            {
                tokio::time::sleep(Duration::from_secs(pause)).await;
            }
            outcome => return outcome,
        }
    }
    vendors.fetch(wanted, verifier, SystemClock.now()).await
}

fn load(path: &Path) -> Result<Bundle> {
    let parse = |bytes: &[u8]| {
        let bundle: Bundle =
            json::decode(text::decode(bytes)?.as_bytes()).map_err(|error| error.as_code(Code::BadInput))?;
        ensure!(
            bundle.version == Bundle::VERSION,
            UnsupportedVersion,
            "the bundle has version {}",
            bundle.version
        );
        Ok(bundle)
    };
    parse(&read(path, BUNDLE_LIMIT)?).map_err(|error: keyvouch_client::Error| error.about(path.display()))
}

fn save(bundle: &Bundle, path: &Path, output: Output) -> Result<()> {
    write_private(path, json::encode(bundle).as_bytes())?;
    let (held, missing) = (bundle.endorsements.len(), bundle.missing.len());
    let text = format!(
        "Wrote {}. It holds {held} endorsements, and names {missing} that are missing.",
        path.display()
    );
    output.result(&json!({ "endorsements": held, "missing": bundle.missing }), |_| text)
}
