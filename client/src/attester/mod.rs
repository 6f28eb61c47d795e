//! Attesters: what asks this machine's hardware for Evidence.

mod sim;
mod snp;
mod tsm;

use std::{fmt::Debug, path::Path, sync::Arc};

use keyvouch_protocol::{Code, Digest, Result, challenge::Evidence};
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
    snp::open(Path::new("/"))?.ok_or_else(|| {
        Code::BadInput.because(
            "this machine has no SEV-SNP device (configfs-tsm or /dev/sev-guest); to try without one, \
             set KEYVOUCH_ATTESTER=sim-snp, or KEYVOUCH_CREDENTIAL for a software reference",
        )
    })
}

/// The attester with this name: `snp`, or `sim-snp`, which takes `simulation`.
pub fn named(name: &str, simulation: impl FnOnce() -> Result<Simulation>) -> Result<Arc<dyn Attester>> {
    match name {
        "snp" => detect(),
        "sim-snp" => Ok(Arc::new(Simulated::snp(simulation()?)?)),
        _ => Err(Code::BadInput.because(format!("{name:?} is not an attester; there are snp and sim-snp"))),
    }
}

/// Adds the certificates in an evidence directory to whatever `inner` collects, for hosts that supply none.
pub fn with_certificates(inner: Arc<dyn Attester>, dir: &Path) -> Result<Arc<dyn Attester>> {
    #[derive(Debug)]
    struct Supplemented(Arc<dyn Attester>, Evidence);

    impl Attester for Supplemented {
        fn attest(&self, report_data: &Digest) -> Result<Evidence> {
            let mut evidence = self.0.attest(report_data)?;
            for (name, bytes) in &self.1.parts {
                evidence.parts.entry(name.clone()).or_insert_with(|| bytes.clone());
            }
            Ok(evidence)
        }
    }

    Ok(Arc::new(Supplemented(inner, crate::evidence_dir::read_certificates(dir)?)))
}

fn padded(report_data: &Digest) -> [u8; 64] {
    let mut padded = [0; 64];
    padded[..32].copy_from_slice(&report_data.0);
    padded
}
