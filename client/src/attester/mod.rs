//! Attesters: what asks this machine's hardware for Evidence.

mod azure;
mod hardware;
mod nitro;
mod nvidia;
mod sim;
mod snp;
mod snp_table;
mod tdx;
mod tpm;
mod tsm;

use std::{fmt::Debug, path::Path, sync::Arc};

pub use hardware::Hardware;
use keyvouch_evidence::platform;
use keyvouch_protocol::{Digest, Result, challenge::Evidence, limits};
pub use sim::{Simulated, Simulation};

/// A source of Evidence.
pub trait Attester: Debug + Send + Sync {
    /// Evidence whose report holds `report_data`, padded with zeros. It may block for seconds.
    fn attest(&self, report_data: &Digest) -> Result<Evidence>;

    /// Evidence over `nonce` from each device beside the CPU. The CPU's report then covers it.
    fn attest_devices(&self, _nonce: &Digest) -> Result<Vec<Evidence>> {
        Ok(Vec::new())
    }
}

/// This machine's attester, found from its local devices alone.
pub fn detect() -> Result<Arc<dyn Attester>> {
    Hardware::default().detect()
}

/// The attester with this name: a platform's, or `sim-snp` or `sim-tdx`, which take `simulation`.
pub fn named(
    name: &str,
    hardware: &Hardware,
    simulation: impl FnOnce() -> Result<Simulation>,
) -> Result<Arc<dyn Attester>> {
    let simulated = match name {
        "sim-snp" => Simulated::snp(simulation()?)?,
        "sim-tdx" => Simulated::tdx(simulation()?)?,
        _ => return hardware.open(name),
    };
    // A simulated guest has this machine's GPUs only if it is told to.
    match hardware.nvml {
        Some(_) => hardware.with_gpus(Arc::new(simulated)),
        None => Ok(Arc::new(simulated)),
    }
}

/// Adds the certificates in an evidence directory to whatever `inner` collects, for hosts that supply none.
pub fn with_certificates(inner: Arc<dyn Attester>, dir: &Path) -> Result<Arc<dyn Attester>> {
    Ok(Arc::new(Supplemented(inner, crate::evidence_dir::read_certificates(dir)?)))
}

/// Adds the firmware's event log to whatever `inner` collects, on the platforms that have one.
pub fn with_event_log(inner: Arc<dyn Attester>, log: &Path) -> Result<Arc<dyn Attester>> {
    let log = keyvouch_host::read(log, limits::BODY)?;
    let files = Evidence::new("")
        .with(keyvouch_evidence::tdx::CCEL, log.clone())
        .with(keyvouch_evidence::tpm::EVENT_LOG, log);
    Ok(Arc::new(Supplemented(inner, files)))
}

/// Fills in the files that an attester's platform reads and its Evidence lacks.
#[derive(Debug)]
struct Supplemented(Arc<dyn Attester>, Evidence);

impl Attester for Supplemented {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        let mut evidence = self.0.attest(report_data)?;
        let files = platform::named(&evidence.platform)?.files;
        for (name, bytes) in self.1.parts.iter().filter(|(name, _)| files.contains(&name.as_str())) {
            evidence.parts.entry(name.clone()).or_insert_with(|| bytes.clone());
        }
        Ok(evidence)
    }

    fn attest_devices(&self, nonce: &Digest) -> Result<Vec<Evidence>> {
        self.0.attest_devices(nonce)
    }
}

fn padded(report_data: &Digest) -> [u8; 64] {
    let mut padded = [0; 64];
    padded[..32].copy_from_slice(&report_data.0);
    padded
}
