//! Intel's rating of a TCB, part by part.
//!
//! dcap-qvl gives only the combined status, and none for a TD that lacks SEPT_VE_DISABLE.
//! Whenever it does give one, the two must agree.

use std::collections::BTreeSet;

use dcap_qvl::{
    QeIdentity,
    intel::PckExtension,
    tcb_info::{
        TcbInfo, TcbLevel,
        TcbStatus::{self, *},
    },
};
use keyvouch_protocol::{Code, Error, Result, ensure};

use super::Quote;

/// Where ISVSVN lies in an enclave's report.
pub(crate) const ISVSVN_AT: usize = 258;

pub(super) struct Rating {
    /// All the parts combined.
    pub(super) status: TcbStatus,
    pub(super) platform: TcbStatus,
    /// Modules of major version 0 have no identity of their own.
    pub(super) module: Option<TcbStatus>,
    pub(super) enclave: TcbStatus,
    /// The status of the module that runs now, which a quote of TDX 1.5 gives beside the one at launch.
    pub(super) current: Option<TcbStatus>,
    pub(super) enclave_svn: u16,
    pub(super) advisories: BTreeSet<String>,
}

pub(super) fn rate(
    quote: &Quote<'_>,
    pck: &PckExtension,
    info: &TcbInfo,
    identity: &QeIdentity,
) -> Result<Rating> {
    let report = quote.parsed.qe_report();
    let enclave_svn = report[ISVSVN_AT..].first_chunk().copied().map_or(0, u16::from_le_bytes);
    let enclave = identity.tcb_levels.iter().find(|level| level.tcb.isvsvn <= enclave_svn);
    let enclave = enclave.ok_or_else(|| unmatched("the quoting enclave"))?;
    let by_svn = |svn: &[u8; 16]| {
        let met = |level: &&TcbLevel| {
            level.shortfalls(&pck.cpu_svn, pck.pce_svn, Some(svn)).is_ok_and(|short| short.is_empty())
        };
        let platform =
            info.tcb_levels.iter().filter(met).max_by_key(|level| {
                (&level.tcb.sgx_components, level.tcb.pce_svn, &level.tcb.tdx_components)
            });
        let platform = platform.ok_or_else(|| unmatched("the platform"))?;
        let module =
            info.tdx_module_identity(svn).map_err(|_| unmatched("the TDX module"))?.map(|identity| {
                identity
                    .tcb_levels
                    .iter()
                    .find(|level| level.shortfall(svn).is_none())
                    .ok_or_else(|| unmatched("the TDX module"))
            });
        let module = module.transpose()?;
        let parts = module.map(|level| level.tcb_status).into_iter().chain([enclave.tcb_status]);
        let status = parts.fold(platform.tcb_status, lowered_by);
        ensure!(status != Revoked, TcbRevoked, "Intel has revoked this TCB");
        Ok::<_, Error>((status, platform, module))
    };
    let (at_launch, platform, module) = by_svn(&quote.td.tee_tcb_svn)?;
    let current = quote
        .parsed
        .report
        .as_td15()
        .map(|report| by_svn(&report.tee_tcb_svn2))
        .transpose()?
        .map(|rated| rated.0);
    let advisories = module
        .iter()
        .flat_map(|level| &level.advisory_ids)
        .chain(&platform.advisory_ids)
        .chain(&enclave.advisory_ids);
    Ok(Rating {
        status: current.map_or(at_launch, |current| after_update(at_launch, current)),
        platform: platform.tcb_status,
        module: module.map(|level| level.tcb_status),
        enclave: enclave.tcb_status,
        current,
        enclave_svn,
        advisories: advisories.cloned().collect(),
    })
}

fn lowered_by(status: TcbStatus, part: TcbStatus) -> TcbStatus {
    match part {
        Revoked => Revoked,
        OutOfDate if status != Revoked && needs_configuration(status) => OutOfDateConfigurationNeeded,
        OutOfDate if status != Revoked => OutOfDate,
        _ => status,
    }
}

/// A TD that was launched under an old module stays suspect after the module is updated beneath it.
fn after_update(at_launch: TcbStatus, current: TcbStatus) -> TcbStatus {
    let is_old = |status| matches!(status, OutOfDate | OutOfDateConfigurationNeeded);
    if !is_old(at_launch) || is_old(current) {
        at_launch
    } else if needs_configuration(at_launch) || needs_configuration(current) {
        TDRelaunchAdvisedConfigurationNeeded
    } else {
        TDRelaunchAdvised
    }
}

fn needs_configuration(status: TcbStatus) -> bool {
    matches!(status, ConfigurationNeeded | ConfigurationAndSWHardeningNeeded | OutOfDateConfigurationNeeded)
}

fn unmatched(part: &str) -> Error {
    Code::TcbUnmatched.because(format!("{part} meets none of the TCB levels that Intel lists"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_can_only_lower_the_platforms_status() {
        for (platform, part, expected) in [
            (UpToDate, Revoked, Revoked),
            (Revoked, OutOfDate, Revoked),
            (UpToDate, OutOfDate, OutOfDate),
            (ConfigurationNeeded, OutOfDate, OutOfDateConfigurationNeeded),
            (SWHardeningNeeded, UpToDate, SWHardeningNeeded),
        ] {
            assert_eq!(lowered_by(platform, part), expected);
        }
    }

    #[test]
    fn an_update_under_a_running_td_advises_a_relaunch() {
        for (at_launch, current, expected) in [
            (UpToDate, OutOfDate, UpToDate),
            (OutOfDate, OutOfDate, OutOfDate),
            (OutOfDate, UpToDate, TDRelaunchAdvised),
            (OutOfDate, ConfigurationNeeded, TDRelaunchAdvisedConfigurationNeeded),
            (OutOfDateConfigurationNeeded, UpToDate, TDRelaunchAdvisedConfigurationNeeded),
        ] {
            assert_eq!(after_update(at_launch, current), expected);
        }
    }
}
