//! NVIDIA GPUs in confidential-computing mode, which attest beside a CPU.

mod nvml;

use std::{path::Path, sync::Arc};

use keyvouch_evidence::nvidia::{CHAIN, PLATFORM, REPORT};
use keyvouch_protocol::{Digest, Result, challenge::Evidence, ensure};
use nvml::Nvml;

use super::Attester;

const LIBRARY: &str = "libnvidia-ml.so.1";

#[derive(Debug)]
struct WithGpus(Arc<dyn Attester>, Nvml);

/// `cpu`, with the GPUs that a named library reaches, or else any that the file system under `root` shows.
pub(super) fn beside(
    cpu: Arc<dyn Attester>,
    library: Option<&Path>,
    root: &Path,
) -> Result<Arc<dyn Attester>> {
    let nvml = match library {
        Some(library) => Some(confidential(library)?),
        // Ordinary GPUs are no reason to fail. A reference that requires GPUs refuses a guest that shows none.
        None => root.join("dev/nvidiactl").exists().then(|| confidential(Path::new(LIBRARY)).ok()).flatten(),
    };
    Ok(match nvml {
        Some(nvml) => Arc::new(WithGpus(cpu, nvml)),
        None => cpu,
    })
}

fn confidential(library: &Path) -> Result<Nvml> {
    let nvml = Nvml::load(library)?;
    ensure!(nvml.state()?.confidential != 0, BadInput, "the GPUs are not in confidential-computing mode");
    Ok(nvml)
}

impl Attester for WithGpus {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        self.0.attest(report_data)
    }

    fn attest_devices(&self, nonce: &Digest) -> Result<Vec<Evidence>> {
        ensure!(self.1.state()?.developer_tools == 0, DebugEnabled, "the GPUs are in developer-tools mode");
        let attest = |index| {
            let (report, chain) =
                self.1.attest(index, nonce.0).map_err(|error| error.about(format!("GPU {index}")))?;
            Ok(Evidence::new(PLATFORM.name).with(REPORT, report).with(CHAIN, chain))
        };
        (0..self.1.count()?).map(attest).collect()
    }
}
