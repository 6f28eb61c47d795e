//! Attested channels and their receipts.

use std::process::ExitCode;

use keyvouch_client::Result;

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Channel {}

impl Channel {
    pub(crate) async fn run(self, _output: Output) -> Result<ExitCode> {
        match self {}
    }
}
