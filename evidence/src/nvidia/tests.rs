use keyvouch_protocol::appraisal::Basis;

use super::*;
use crate::{
    refused,
    sim::{
        ecdsa::{Curve, Holder},
        issuer::{self, authority},
        nvidia::Simulator,
    },
    x509::{self, Certificate},
};

const NOW: Timestamp = Timestamp(1_800_000_000);
/// Offsets in a simulated report.
const RESPONSE: usize = 37;
const BLOCK: [usize; 2] = [45, 100];
const VBIOS_FIELD: usize = 313;

/// A simulated report, changed and then signed by a key with this name and these extensions.
fn verdict(name: &str, extensions: &[Vec<u8>], change: impl FnOnce(&mut Vec<u8>)) -> Result<Claims> {
    let mut signed = Simulator::generate().gpu("firmware").attest(&Digest::default()).parts[REPORT].to_vec();
    signed.truncate(signed.len() - 96);
    change(&mut signed);
    let (root, mut anchors) = (Holder::root(Curve::P384, "root"), anchors());
    anchors.add(Certificate::parse("it", root.certificate()).unwrap(), Basis::Hardware);
    let key = root.issue(2, name, extensions);
    let evidence = Evidence::new(PLATFORM.name).with(CHAIN, x509::to_pem([key.certificate()]));
    verify(&anchors, &evidence.with(REPORT, [&signed[..], &key.sign(&signed)].concat()), NOW)
}

fn running(firmware: &str) -> Vec<u8> {
    issuer::extension(&DICE, &crate::tpm::Hash::Sha384.of(firmware.as_bytes()))
}

#[test]
fn a_signed_report_must_still_be_whole_and_unambiguous() {
    assert!(verdict(HOPPER, &[running("firmware")], |_| ()).is_ok());
    for (at, value, code, words) in [
        (1, 0xE1, Code::EvidenceMalformed, "all measurements"),
        (2, 2, Code::EvidenceMalformed, "all measurements"),
        (3, 1, Code::EvidenceMalformed, "all measurements"),
        (RESPONSE, 0x12, Code::EvidenceMalformed, "no measurements response"),
        (RESPONSE + 1, 0x61, Code::EvidenceMalformed, "no measurements response"),
        (RESPONSE + 4, 5, Code::EvidenceMalformed, "its 5 measurement blocks"),
        (BLOCK[0] + 1, 2, Code::EvidenceUnsupported, "format 2"),
        (BLOCK[1], 1, Code::EvidenceMalformed, "block 1 comes twice"),
        (VBIOS_FIELD, 3, Code::EvidenceMalformed, "field 3 comes twice"),
    ] {
        refused(verdict(HOPPER, &[running("firmware")], |report| report[at] = value), code, words);
    }
}

#[test]
fn the_key_must_be_a_hoppers_and_for_this_firmware() {
    refused(verdict("GB100", &[running("firmware")], |_| ()), Code::EvidenceUnsupported, "Hopper");
    refused(
        verdict(HOPPER, &[running("firmware"), authority()], |_| ()),
        Code::EvidenceUnsupported,
        "Hopper",
    );
    refused(verdict(HOPPER, &[running("other")], |_| ()), Code::CertMismatch, "firmware");
}

#[test]
fn a_drivers_version_is_one_number() {
    let number = |text: &str| driver_version(text.as_bytes()).map(|(_, number)| number);
    assert_eq!(
        ["580.95.05\0", "550.90", "1.1000", "1"].map(number),
        [Some(580_095_005), Some(550_090_000), None, None]
    );
}
