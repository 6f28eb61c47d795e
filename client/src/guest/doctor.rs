//! Examines what a guest needs, without enrolling it or asking for a key.

use keyvouch_evidence::Verifier;
use keyvouch_host::{SystemClock, is_in_memory};
use keyvouch_protocol::{Clock, Code, Digest, finding::Report, limits::CLOCK_SKEW};

use super::{Guest, Link, Patience};
use crate::attester;

impl Guest {
    /// Adds the findings about its devices, its state, its broker and its clock.
    #[doc(hidden)]
    pub async fn examine(&self, report: &mut Report) {
        self.examine_devices(report);
        let dir = &self.options.state_dir;
        match is_in_memory(dir) {
            Ok(true) => report.ok("state", format!("{} is in memory", dir.display())),
            _ => report.warn(
                "state",
                format!("{} is on a disk, which the host can read", dir.display()),
                "Set KEYVOUCH_STATE_DIR to a directory in tmpfs.",
            ),
        }
        let peers = [
            Some(("pin", &self.connection, &self.options.pins)),
            self.verifier.as_ref().map(|(at, pins)| ("verifier", at, pins)),
        ];
        for (check, connection, pins) in peers.into_iter().flatten() {
            let link = Link::open(connection, pins, None, Patience::new(Default::default())).await;
            let Some(link) = report.need(check, link, "Check the URL, and that the service runs.") else {
                continue;
            };
            let keys = link.trust().keys();
            report.ok(
                check,
                format!(
                    "{} holds {}",
                    if keys.dev { "a dev deployment" } else { "the deployment" },
                    link.trust().pin()
                ),
            );
            match (keys.signed_at(), SystemClock.now()) {
                (theirs, now) if theirs.is_within(CLOCK_SKEW / 2, now) => {
                    report.ok("clock", format!("{now}, which agrees with the service's"))
                }
                (theirs, now) => {
                    report.fail("clock", format!("it is {now} here, and {theirs} there"), "Set the clock.")
                }
            }
        }
    }

    fn examine_devices(&self, report: &mut Report) -> Option<()> {
        if self.options.pod.is_some()
            || self.options.credential.as_ref().is_some_and(|credential| !credential.with_hardware)
        {
            report.warn(
                "devices",
                "this guest enrols without hardware",
                "Keys serve it only with `--accept software`.",
            );
            return None;
        }
        let fix = "Run as root in a confidential VM; docs/platforms.md names each device.";
        let attester =
            report.need("devices", self.options.attester.clone().map_or_else(attester::detect, Ok), fix)?;
        let mut evidence = report.need("devices", attester.attest(&Digest::default()), fix)?;
        evidence.devices = report.need("devices", attester.attest_devices(&Digest::default()), fix)?;
        report.ok("devices", format!("{} answers, with {} GPUs", evidence.platform, evidence.devices.len()));
        match Verifier::default().verify_alone(evidence, SystemClock.now()) {
            Ok(claims) if claims.facts().debug => {
                report.warn("evidence", "debugging is on", Code::DebugEnabled.advice())
            }
            Ok(claims) if claims.facts().tcb_problem().is_some() => report.warn(
                "evidence",
                "the vendor rates the host's TCB as not up to date",
                Code::TcbOutOfDate.advice(),
            ),
            Ok(_) => report.ok("evidence", "it is authentic"),
            Err(error) if error.code == Code::EndorsementMissing => {
                report.ok("evidence", "the broker has to supply its certificates")
            }
            Err(error) if error.code == Code::UntrustedRoot => {
                report.warn("evidence", error.detail, error.code.advice())
            }
            Err(error) => report.fail("evidence", error.detail, error.code.advice()),
        }
        Some(())
    }
}
