//! The certificates that a host puts beside an SEV-SNP report. The host is not trusted.

use keyvouch_evidence::snp::{self, PLATFORM};
use keyvouch_protocol::challenge::Evidence;

/// The GUIDs of a host's certificate table (GHCB specification, extended guest request).
const VCEK: u128 = 0x63da758d_e664_4564_adc5_f4b93be8accd;
const VLEK: u128 = 0xa8074bc2_a25a_483e_aae6_39c045a0b8a1;
const ASK: u128 = 0x4ab7b379_bbac_4fe4_a02f_05aef327c782;
const ARK: u128 = 0xc0b406a4_a803_4952_9743_3fb6014cd0ae;
const CRL: u128 = 0x92f81bc3_5811_4d3d_97ff_d19f88dc67ea;

/// A report, with whatever certificates the host's table has.
pub(super) fn evidence(report: Vec<u8>, table: &[u8]) -> Evidence {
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
}
