//! AMD SEV-SNP, through configfs-tsm or else `/dev/sev-guest`.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use keyvouch_evidence::snp::{self, PLATFORM};
use keyvouch_protocol::{Code, Digest, Result, challenge::Evidence};

use super::{Attester, padded, tsm::Entry};

/// The GUIDs of a host's certificate table (GHCB specification, extended guest request).
const VCEK: u128 = 0x63da758d_e664_4564_adc5_f4b93be8accd;
const VLEK: u128 = 0xa8074bc2_a25a_483e_aae6_39c045a0b8a1;
const ASK: u128 = 0x4ab7b379_bbac_4fe4_a02f_05aef327c782;
const ARK: u128 = 0xc0b406a4_a803_4952_9743_3fb6014cd0ae;
const CRL: u128 = 0x92f81bc3_5811_4d3d_97ff_d19f88dc67ea;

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

fn evidence(report: Vec<u8>, table: &[u8]) -> Evidence {
    let mut evidence = Evidence::new(PLATFORM.name).with(snp::REPORT, report);
    for (guid, file) in [(VCEK, snp::VCEK), (VLEK, snp::VLEK), (CRL, snp::CRL)] {
        evidence.parts.extend(table_entry(table, guid).map(|bytes| (file.into(), bytes.into())));
    }
    match table_entry(table, ASK) {
        Some(ask) => {
            evidence.with(snp::CHAIN, snp::chain_file([ask].into_iter().chain(table_entry(table, ARK))))
        }
        None => evidence,
    }
}

/// Rows of GUID, offset and length, ended by a row of zeros.
fn table_entry(table: &[u8], guid: u128) -> Option<&[u8]> {
    let mut rows = table.as_chunks::<24>().0.iter().take_while(|row| row[..16] != [0; 16]);
    let row = rows.find(|row| row[..16] == guid.to_be_bytes())?;
    let number = |at: usize| {
        usize::try_from(u32::from_le_bytes([row[at], row[at + 1], row[at + 2], row[at + 3]])).ok()
    };
    table.get(number(16)?..)?.get(..number(20)?).filter(|bytes| !bytes.is_empty())
}

#[cfg(test)]
mod tests {
    use keyvouch_evidence::{
        Endorsements, Verifier,
        sim::{Launch, snp::Simulator},
    };
    use keyvouch_protocol::Timestamp;
    use sev::firmware::host::{CertTableEntry, CertType};

    use super::*;

    #[test]
    fn a_hosts_table_yields_evidence_that_verifies() {
        let simulator = Simulator::generate();
        let parts = simulator.attest(&Launch::default(), &[0; 64]).parts;
        let period = (Timestamp(1_700_000_000), Timestamp(1_900_000_000));
        let table = CertTableEntry::cert_table_to_vec_bytes(&[
            CertTableEntry::new(CertType::VCEK, parts[snp::VCEK].to_vec()),
            CertTableEntry::new(CertType::ASK, parts[snp::CHAIN].to_vec()),
            CertTableEntry::new(CertType::ARK, simulator.root()),
            CertTableEntry::new(CertType::CRL, simulator.revocation_list(false, period)),
            CertTableEntry::new(CertType::VLEK, b"unused".to_vec()),
        ]);
        let evidence = evidence(parts[snp::REPORT].to_vec(), &table.unwrap());
        assert_eq!(evidence.parts.len(), 5);
        let mut verifier = Verifier::default();
        verifier.trust_simulator(&simulator.root()).unwrap();
        assert!(
            verifier
                .verify(&evidence, &Endorsements::new(), Timestamp(1_800_000_000))
                .unwrap()
                .facts()
                .revocation_checked
        );
    }

    #[test]
    fn a_row_that_points_outside_the_table_is_ignored() {
        for (offset, length) in [(u32::MAX, 1_u32), (0, u32::MAX), (24, 1)] {
            let row = [&VCEK.to_be_bytes()[..], &offset.to_le_bytes(), &length.to_le_bytes()].concat();
            assert_eq!(table_entry(&row, VCEK), None);
        }
    }

    #[test]
    fn detection_looks_at_devices_alone() {
        let root = tempfile::tempdir().unwrap();
        assert!(open(root.path()).unwrap().is_none());
        std::fs::create_dir(root.path().join("dev")).unwrap();
        std::fs::write(root.path().join("dev/sev-guest"), "").unwrap();
        assert_eq!(format!("{:?}", open(root.path()).unwrap()), "Some(Device)");
    }
}
