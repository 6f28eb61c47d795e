//! The audit log, explanations, and the broker's status.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};
use keyvouch_client::{
    Bytes, Code, Digest, Result, Timestamp,
    api::{AuditQuery, AuditReport, Check, Outcome, Record, VerifyAudit},
};
use keyvouch_host::{read_lines, read_text};
use keyvouch_protocol::{audit::export::Walk, json};

use crate::{
    arguments::parse,
    connect::{AdminFlags, Operator, missing},
    output::{Output, advice, fields, joined, table},
};

#[derive(Subcommand)]
pub(crate) enum Audit {
    /// List records, oldest first
    List {
        /// Only records about this key
        #[arg(long, value_name = "NAME")]
        for_key: Option<String>,
        /// Only records with this outcome
        #[arg(long, value_parser = ["released", "denied", "attested", "changed"])]
        outcome: Option<String>,
        /// Only records from this time on
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        since: Option<Timestamp>,
        /// Only records from before this time
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        until: Option<Timestamp>,
        /// Only records of this actor, such as admin:ci or identity:ID
        #[arg(long)]
        actor: Option<String>,
    },
    /// Print the whole log as JSON Lines that `verify --export` can check offline
    Export,
    /// Check the hash chains and their signed heads
    Verify {
        /// What an earlier `audit verify --json` printed. The log must still pass through it, so a rollback shows
        #[arg(long, value_name = "FILE")]
        checkpoint: Option<PathBuf>,
        /// Check this export, with no broker and no token; - is standard input
        #[arg(long, value_name = "FILE")]
        export: Option<PathBuf>,
        /// The pin that the export must be signed under; give several with commas between them
        #[arg(long, value_name = "HEX", value_delimiter = ',', value_parser = parse::<Digest>)]
        pin: Vec<Digest>,
    },
}

#[derive(Args)]
pub(crate) struct Explain {
    /// The id that the guest was given, one from `audit list`, or a request's id
    id: String,
    #[command(flatten)]
    flags: AdminFlags,
}

impl Audit {
    pub(crate) async fn run(self, flags: AdminFlags, output: Output) -> Result<()> {
        match self {
            Self::Export => {
                let admin = flags.connect()?.admin;
                let write = |line: &str| output.raw(format!("{line}\n").as_bytes());
                admin.export_audit(&admin.status().await?.pin, &[], write).await.map(drop)
            }
            Self::List { for_key, outcome, since, until, actor } => {
                let (operator, mut query) = (&flags.connect()?, AuditQuery::default());
                (query.namespace, query.since, query.until, query.actor) =
                    (operator.namespace.clone(), since, until, actor);
                query.key = for_key.map(|key| operator.name(&key)).transpose()?;
                query.outcome =
                    outcome.and_then(|outcome| serde_json::from_value::<Outcome>(outcome.into()).ok());
                list(operator, query, output).await
            }
            Self::Verify { checkpoint, export, pin } => {
                let mut request = VerifyAudit::default();
                if let Some(path) = checkpoint {
                    let earlier = json::decode::<AuditReport>(read_text(&path)?.as_bytes());
                    let earlier =
                        earlier.map_err(|error| error.as_code(Code::BadInput).about(path.display()))?;
                    request.checkpoints = earlier.chains.into_iter().map(|chain| chain.checkpoint).collect();
                }
                let (report, whole) = match export {
                    Some(file) => verify_export(&file, &pin, &request.checkpoints)?,
                    None => (
                        flags.connect()?.admin.verify_audit(&request).await?,
                        "The audit log is whole".into(),
                    ),
                };
                output.result(&report, |report| {
                    let chains = report.chains.iter().map(|chain| {
                        let pruned = (chain.pruned > 0)
                            .then(|| format!(" (retention deleted the first {})", chain.pruned));
                        format!("{} records in the chain {}{}", chain.records, chain.chain, joined(pruned))
                    });
                    format!("{whole}: {}.", joined(chains))
                })
            }
        }
    }
}

/// The report, and the words that introduce it.
fn verify_export(path: &Path, pins: &[Digest], known: &[Bytes]) -> Result<(AuditReport, String)> {
    let mut lines = read_lines(path)?;
    let heading = lines.next().transpose()?.unwrap_or_default();
    let walks = pins.iter().map(|pin| Walk::start(&heading, pin, known));
    let mut walk = walks.reduce(Result::or).ok_or_else(|| missing("the broker's pin", "KEYVOUCH_PIN"))??;
    lines.try_for_each(|line| walk.step(&line?))?;
    let whole = format!("The export of {} is whole", walk.exported);
    Ok((walk.finish()?, whole))
}

/// A page at a time, since a log can be larger than memory.
async fn list(operator: &Operator, mut query: AuditQuery, output: Output) -> Result<()> {
    loop {
        let titles =
            query.after.is_none().then_some(&["TIME", "ID", "OUTCOME", "ACTION", "KEY", "ACTOR", "CODE"][..]);
        let page = operator.admin.audit_records(&query).await?;
        output.rows(titles, &page.items, |record| {
            let (actor, code) = (format!("{:.21}", record.actor), joined(record.code));
            vec![
                record.time.to_string(),
                record.id.clone(),
                record.outcome.to_string(),
                record.action.clone(),
                joined(&record.key),
                actor,
                code,
            ]
        })?;
        query.after = page.next;
        if query.after.is_none() {
            return Ok(());
        }
    }
}

impl Explain {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        output.result(&self.flags.connect()?.admin.audit_record(&self.id).await?, explanation)
    }
}

pub(super) fn explanation(record: &Record) -> String {
    let guest = record.facts.as_ref().map(|facts| {
        format!("{} ({}{})", facts.platform, facts.basis, if facts.debug { ", debug" } else { "" })
    });
    let mut text = fields([
        ("outcome", format!("{}{}", record.outcome, joined(record.code.map(|code| format!(" ({code})"))))),
        (if record.code.is_some() { "cause" } else { "detail" }, joined(&record.detail)),
        ("action", record.action.clone()),
        ("time", record.time.to_string()),
        ("namespace", joined(&record.namespace)),
        ("key", joined(&record.key) + &joined(record.version.map(|version| format!(", version {version}")))),
        ("context", joined(record.context.iter().map(|(name, value)| format!("{name:?}={value:?}")))),
        ("actor", record.actor.clone()),
        ("approved by", joined(&record.approvers)),
        ("guest", joined(guest)),
        ("references", joined(&record.references)),
    ]);
    if !record.checks.is_empty() {
        text += &format!("\n{}", comparisons(&record.checks));
    }
    text + &joined(record.code.map(|code| format!("\n{}", advice(code, Some(&record.id)))))
}

/// Expected beside seen.
pub(super) fn comparisons(checks: &[Check]) -> String {
    let mut rows = Vec::new();
    for check in checks {
        let row = |mark: &str, gate: &str, claim: &str, value: String| {
            vec![mark.into(), gate.into(), claim.into(), value]
        };
        if check.passed {
            rows.push(row("ok", &check.gate, &check.claim, check.seen.clone()));
        } else {
            rows.push(row("FAIL", &check.gate, &check.claim, format!("expected {}", check.expected)));
            rows.push(row("", "", "", format!("seen     {}", check.seen)));
        }
    }
    table(rows)
}

pub(super) async fn status(operator: &Operator, output: Output) -> Result<()> {
    output.result(&operator.admin.status().await?, |status| {
        let refusals =
            joined(status.unrecorded_refusals.iter().map(|(code, count)| format!("{code} {count}")));
        fields([
            ("version", status.version.clone()),
            ("pin", status.pin.to_string()),
            ("dev", status.dev.to_string()),
            ("you", status.actor.clone()),
            ("your roles", joined(&status.roles)),
            ("unrecorded refusals", refusals),
        ])
    })
}
