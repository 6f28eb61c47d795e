//! AMD SEV-SNP, through configfs-tsm or else `/dev/sev-guest`.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use keyvouch_protocol::{Code, Digest, Result, challenge::Evidence};

use super::{Attester, padded, snp_table::evidence, tsm::Entry};

#[derive(Debug)]
enum Snp {
    Configfs(PathBuf),
    Device,
}

/// The attester, if the file system under `root` has one of its interfaces.
pub(super) fn open(root: &Path) -> Result<Option<Arc<dyn Attester>>> {
    let (provider, has_device) = (Entry::provider(root), root.join("dev/sev-guest").exists());
    match provider {
        Ok(Some(provider)) if provider == "sev_guest" => Ok(Some(Arc::new(Snp::Configfs(root.into())))),
        _ if has_device => Ok(Some(Arc::new(Snp::Device))),
        other => other.map(|_| None),
    }
}

impl Attester for Snp {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        match self {
            Self::Configfs(root) => {
                let blobs = Entry::create(root)?.report(&padded(report_data))?;
                Ok(evidence(blobs.report, &blobs.auxiliary))
            }
            Self::Device => Ok(evidence(device_report(padded(report_data))?, &[])),
        }
    }
}

/// A plain report. The `sev` crate's extended request follows the host's table offsets without
/// bounds, which would let a host have guest memory sent out as a certificate.
#[cfg(target_os = "linux")]
fn device_report(report_data: [u8; 64]) -> Result<Vec<u8>> {
    let open = sev::firmware::guest::Firmware::open();
    let mut firmware = open.map_err(keyvouch_host::cannot("open", Path::new("/dev/sev-guest")))?;
    // The firmware refuses a level below the guest's own, which it does not tell.
    let mut at_level = |vmpl| firmware.get_report(None, Some(report_data), Some(vmpl));
    let report =
        (1..=3).fold(at_level(0), |report, vmpl| report.or_else(|error| at_level(vmpl).map_err(|_| error)));
    report.map_err(|error| Code::Unavailable.because(format!("the SEV-SNP firmware gave no report: {error}")))
}

#[cfg(not(target_os = "linux"))]
fn device_report(_: [u8; 64]) -> Result<Vec<u8>> {
    Err(Code::BadInput.because("/dev/sev-guest needs Linux"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn detection_looks_at_devices_alone() {
        let root = tempfile::tempdir().unwrap();
        assert!(open(root.path()).unwrap().is_none());
        std::fs::create_dir(root.path().join("dev")).unwrap();
        std::fs::write(root.path().join("dev/sev-guest"), "").unwrap();
        assert_eq!(format!("{:?}", open(root.path()).unwrap()), "Some(Device)");
    }
}
