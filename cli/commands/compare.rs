//! Evidence beside a reference.

use std::{path::PathBuf, process::ExitCode};

use clap::Args;
use keyvouch_client::{Result, Timestamp, api::Comparison, evidence_dir};
use serde_json::json;

use super::audit::comparisons;
use crate::{arguments::parse, connect::AdminFlags, output::Output};

#[derive(Args)]
pub(crate) struct Diff {
    /// An evidence directory
    dir: PathBuf,
    /// The reference to compare it with
    #[arg(long, value_name = "NAME")]
    reference: String,
    /// Judge the Evidence's certificates at this time, for an old capture [default: now]
    #[arg(long, value_name = "RFC3339", value_parser = parse::<Timestamp>)]
    at: Option<Timestamp>,
    #[command(flatten)]
    flags: AdminFlags,
}

impl Diff {
    pub(crate) async fn run(self, output: Output) -> Result<ExitCode> {
        let operator = self.flags.connect()?;
        let request = Comparison::builder()
            .reference(operator.name(&self.reference)?)
            .evidence(evidence_dir::load(&self.dir)?);
        let checks = operator.admin.compare_evidence(&request.at(self.at).build()).await?;
        let matches = checks.iter().all(|check| check.passed);
        let verdict = if matches { "It matches." } else { "It does not match." };
        output.result(&json!({ "matches": matches, "checks": checks }), |_| {
            format!("{}\n{verdict}", comparisons(&checks))
        })?;
        Ok(if matches { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
