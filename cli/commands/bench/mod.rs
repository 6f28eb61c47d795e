//! `bench`: a load generator that checks every reply.

mod kbs;
mod load;
mod native;
mod primitives;

use std::process::ExitCode;

use clap::Subcommand;
use keyvouch_client::Result;

use crate::output::Output;

#[derive(Subcommand)]
pub(crate) enum Bench {
    /// Simulated SEV-SNP guests renew and fetch a secret, again and again
    Release(native::Native),
    /// Each operation is a new simulated guest, which enrols, bootstraps and fetches a secret
    ColdStart(native::Native),
    /// Each operation is a handshake of Trustee's protocol and one fetch, with the sample TEE. Any KBS will do
    KbsHandshake(kbs::Kbs),
    /// The same with one handshake for each connection, and then only fetches. A cookie lasts five minutes, so keep the run shorter
    KbsFetch(kbs::Kbs),
    /// Time the cryptography that a broker cannot avoid in one release
    Primitives,
}

impl Bench {
    pub(crate) async fn run(self, output: Output) -> Result<ExitCode> {
        let report = match self {
            Self::Release(native) => native.release().await,
            Self::ColdStart(native) => native.cold_start().await,
            Self::KbsHandshake(kbs) => kbs.handshakes().await,
            Self::KbsFetch(kbs) => kbs.fetches().await,
            Self::Primitives => return primitives::run(output).map(|()| ExitCode::SUCCESS),
        }?;
        output.result(&report, load::Report::as_text)?;
        Ok(u8::from(!report.passed()).into())
    }
}
