use std::{path::PathBuf, process::ExitCode};

use clap::Subcommand;
use keyvouch_client::{Class, Code, Digest, Result, Timestamp, evidence_dir};
use keyvouch_evidence::{Claims, Verifier, sim};
use keyvouch_host::{SystemClock, read};
use keyvouch_protocol::{Clock, appraisal::Basis, crypto, limits};
use serde_json::{Map, Value, json};

use crate::{
    arguments::parse,
    attester::AttesterFlags,
    output::{Output, describe, fields, joined, note},
};

#[derive(Subcommand)]
pub(crate) enum Evidence {
    /// In the guest: write this machine's Evidence to a directory
    Collect {
        /// The directory to write
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        #[command(flatten)]
        attester: Box<AttesterFlags>,
    },
    /// Check offline that Evidence is authentic, and print its claims. That does not make it fit for a key
    Verify {
        /// An evidence directory
        dir: PathBuf,
        /// Judge certificates at this time [default: now]
        #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
        at: Option<Timestamp>,
        /// Also trust the simulator in this directory, which dev.env names
        #[arg(long, value_name = "DIR")]
        sim_dir: Option<PathBuf>,
        /// Also trust TPM attestation keys that chain to a root in this file
        #[arg(long, value_name = "FILE")]
        tpm_root: Option<PathBuf>,
    },
}

impl Evidence {
    pub(crate) fn run(self, output: Output) -> Result<ExitCode> {
        match self {
            Self::Collect { out, attester } => {
                let (attester, nonce) = (attester.open()?, Digest(crypto::random()));
                let mut evidence = attester.attest(&nonce)?;
                evidence.devices = attester.attest_devices(&nonce)?;
                evidence_dir::save(&evidence, &out)?;
                let (platform, files) = (&evidence.platform, evidence.parts.keys().collect::<Vec<_>>());
                let devices = evidence.devices.len();
                let beside = (0..devices).map(|index| format!("device-{index}/"));
                let written = joined(evidence.parts.keys().cloned().chain(beside));
                let text = format!("Wrote {platform} Evidence to {}: {written}", out.display());
                output
                    .result(&json!({ "platform": platform, "files": files, "devices": devices }), |_| text)?;
                Ok(ExitCode::SUCCESS)
            }
            Self::Verify { dir, at, sim_dir, tpm_root } => {
                let (evidence, mut verifier) = (evidence_dir::load(&dir)?, Verifier::default());
                if let Some(dir) = sim_dir {
                    verifier
                        .trust_simulator(&read(&dir.join(sim::ROOTS), limits::BODY)?)
                        .map_err(|error| error.as_code(Code::BadInput))?;
                }
                if let Some(file) = tpm_root {
                    verifier
                        .trust_tpm_root(&read(&file, limits::BODY)?)
                        .map_err(|error| error.as_code(Code::BadInput).about(file.display()))?;
                }
                let platform = evidence.platform.clone();
                match verifier.verify_alone(evidence, at.unwrap_or_else(|| SystemClock.now())) {
                    Ok(claims) => {
                        output.result(&authentic(&claims), as_text)?;
                        if claims.details().get("ak_pinned") == Some(&Value::Bool(true)) {
                            note(
                                "ak.der has no certificate, and was taken as pinned: nothing shows that a TPM holds it.",
                            );
                        }
                        Ok(ExitCode::SUCCESS)
                    }
                    // Offline, waiting brings no certificate: a file is missing.
                    Err(error) if error.code.class() == Class::Unavailable => {
                        Err(error.as_code(Code::BadInput).about(dir.display()))
                    }
                    Err(error) => {
                        let verdict = json!({ "platform": platform, "authentic": false, "code": error.code, "reason": error.detail });
                        output.result(&verdict, |_| "not authentic")?;
                        note(describe(&error));
                        Ok(ExitCode::FAILURE)
                    }
                }
            }
        }
    }
}

fn authentic(claims: &Claims) -> Map<String, Value> {
    let (facts, mut all) = (claims.facts(), claims.details().clone());
    let verdict = [
        ("platform", json!(facts.platform)),
        ("authentic", json!(true)),
        ("simulated", json!(facts.basis == Basis::Simulated)),
        ("debug", json!(facts.debug)),
        ("revocation_checked", json!(facts.revocation_checked)),
    ];
    let status = facts.tcb_status.as_ref().map(|status| ("tcb_status", json!(status)));
    all.extend(verdict.into_iter().chain(status).map(|(name, value)| (name.into(), value)));
    if !claims.devices().is_empty() {
        all.insert("devices".into(), claims.devices().iter().map(authentic).collect());
    }
    all
}

fn as_text(claims: &Map<String, Value>) -> String {
    let mut rows = Vec::new();
    claims.iter().for_each(|(name, value)| add_rows(name.clone(), value, &mut rows));
    rows.sort_by_key(|(name, _)| {
        !["authentic", "platform", "simulated", "debug", "tcb_status"].contains(&name.as_str())
    });
    fields(rows.iter().map(|(name, shown)| (name.as_str(), shown.clone())).collect::<Vec<_>>())
}

/// One row for a value that fits on a line, and otherwise one for each of its members.
fn add_rows(name: String, value: &Value, rows: &mut Vec<(String, String)>) {
    const LINE: usize = 100;
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    let (shown, mut members): (_, Vec<_>) = match value {
        Value::Object(members) => (
            joined(members.iter().map(|(name, value)| format!("{name} {}", plain(value)))),
            members.iter().map(|(name, value)| (name.clone(), value)).collect(),
        ),
        Value::Array(items) => (
            joined(items.iter().map(plain)),
            items.iter().enumerate().map(|(at, item)| (at.to_string(), item)).collect(),
        ),
        other => (plain(other), Vec::new()),
    };
    if shown.len() <= LINE || members.is_empty() {
        return rows.push((name, shown));
    }
    members.sort_by_key(|(member, _)| member.parse::<usize>().ok());
    members.into_iter().for_each(|(member, value)| add_rows(format!("{name}.{member}"), value, rows));
}
