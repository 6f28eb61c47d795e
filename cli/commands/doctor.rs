//! `doctor`.

use std::process::ExitCode;

use clap::{Args, ValueEnum};
use keyvouch_client::Result;
use keyvouch_protocol::finding::{Report, Status};

use crate::{connect::GuestFlags, output::Output};

#[derive(Args)]
pub(crate) struct Doctor {
    /// What this machine is [default: a guest if it has a pin and no --config, --data-dir or --database]
    subject: Option<Subject>,
    #[cfg(feature = "server")]
    #[command(flatten)]
    server: super::host::SettingsFlags,
    #[command(flatten)]
    guest: GuestFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Subject {
    #[cfg(feature = "server")]
    Server,
    Guest,
}

impl Doctor {
    pub(crate) async fn run(self, output: Output) -> Result<ExitCode> {
        let mut report = Report::default();
        match self.subject.unwrap_or_else(|| self.guess()) {
            #[cfg(feature = "server")]
            Subject::Server => {
                keyvouch_broker::examine(
                    self.server.read(),
                    std::sync::Arc::new(keyvouch_host::SystemClock),
                    &mut report,
                )
                .await;
            }
            Subject::Guest => {
                if let Some(guest) = report.need(
                    "configuration",
                    self.guest.connect(),
                    "Correct it; docs/configuration.md lists a guest's settings.",
                ) {
                    guest.examine(&mut report).await;
                }
            }
        }
        for finding in &report.0 {
            output.result(finding, |finding| {
                let mark = match finding.status {
                    Status::Ok => "ok",
                    Status::Warning => "WARN",
                    Status::Failed => "FAIL",
                };
                let fix = finding.fix.as_ref().map(|fix| format!("\n{:21}{fix}", "")).unwrap_or_default();
                format!("{mark:6}{:15}{}{fix}", finding.check, finding.detail)
            })?;
        }
        Ok(u8::from(report.0.iter().any(|finding| finding.status == Status::Failed)).into())
    }

    fn guess(&self) -> Subject {
        #[cfg(feature = "server")]
        if self.server.name_a_deployment() || !self.guest.name_a_broker() {
            return Subject::Server;
        }
        Subject::Guest
    }
}
