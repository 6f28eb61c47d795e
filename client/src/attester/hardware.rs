//! Finding this machine's attester.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use keyvouch_protocol::{Code, Result};

use super::{Attester, azure, nitro, nvidia, snp, tdx, tpm};

type Probe = fn(&Hardware, &Path) -> Result<Option<Arc<dyn Attester>>>;

/// Each attester, and the interface that it needs. A confidential VM often has a TPM as well, so that comes last.
const PROBES: [(&str, &str, Probe); 5] = [
    ("snp", "SEV-SNP device (configfs-tsm or /dev/sev-guest)", |_, root| snp::open(root)),
    ("tdx", "TDX device (configfs-tsm, from Linux 6.7)", |_, root| tdx::open(root)),
    ("nitro", "Nitro Security Module (/dev/nsm)", |_, root| Ok(nitro::open(root))),
    ("azure", "TPM that holds an Azure confidential VM's report", azure::open),
    ("tpm", "TPM (/dev/tpmrm0 or /dev/tpm0)", tpm::open),
];

/// Where this machine's devices and services are, when they are not in their usual places.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hardware {
    /// The TPM: a device, a Unix socket, or a loopback address and port.
    pub tpm: Option<String>,
    /// The handle of a persistent attestation key, in place of the one derived from the endorsement seed.
    pub tpm_key: Option<u32>,
    /// The PCR bank, such as `sha384`, in place of the first that is active.
    pub tpm_bank: Option<String>,
    /// The base URL of Azure's instance metadata service.
    pub metadata_url: Option<String>,
    /// NVIDIA's management library. Naming it makes it an error to have no GPU that can attest.
    pub nvml: Option<PathBuf>,
}

impl Hardware {
    /// The first attester whose device is here. Nothing but local devices is consulted.
    pub fn detect(&self) -> Result<Arc<dyn Attester>> {
        let found = PROBES.iter().find_map(|(.., probe)| probe(self, Path::new("/")).transpose());
        self.with_gpus(found.unwrap_or_else(|| {
            Err(Code::BadInput.because(
                "this machine has no SEV-SNP, TDX, Nitro or TPM device; to try without one, \
                 set KEYVOUCH_ATTESTER=sim-snp, or KEYVOUCH_CREDENTIAL for a software reference",
            ))
        })?)
    }

    pub(super) fn open(&self, name: &str) -> Result<Arc<dyn Attester>> {
        // Azure's report says which hardware is beneath it.
        let family = if matches!(name, "azure-snp" | "azure-tdx") { "azure" } else { name };
        let (_, needs, probe) = PROBES.iter().find(|(known, ..)| *known == family).ok_or_else(|| {
            let known = PROBES.map(|(known, ..)| known).join(", ");
            Code::BadInput
                .because(format!("{name:?} is not an attester; there are {known}, sim-snp and sim-tdx"))
        })?;
        let absent = || Code::BadInput.because(format!("this machine has no {needs}"));
        self.with_gpus(probe(self, Path::new("/"))?.ok_or_else(absent)?)
    }

    pub(super) fn with_gpus(&self, cpu: Arc<dyn Attester>) -> Result<Arc<dyn Attester>> {
        nvidia::beside(cpu, self.nvml.as_deref(), Path::new("/"))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn each_probe_looks_for_its_own_device() {
        let root = tempfile::tempdir().unwrap();
        let found = || {
            let here = PROBES
                .iter()
                .filter(|(.., probe)| probe(&Hardware::default(), root.path()).unwrap().is_some());
            here.map(|(name, ..)| *name).collect::<Vec<_>>()
        };
        assert!(found().is_empty());
        fs::create_dir(root.path().join("dev")).unwrap();
        fs::write(root.path().join("dev/nsm"), "").unwrap();
        assert_eq!(found(), ["nitro"]);
    }
}
