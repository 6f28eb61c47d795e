//! Captured Evidence with one bit changed, in this process: every byte of what the hardware signed, and a
//! sample of what its vendor signed.

use std::ops::Range;

use keyvouch_client::{Evidence, evidence_dir};
use keyvouch_evidence::Verifier;
use serde_json::{Map, Value};

use super::captures::{Case, pem_to_der};
use crate::support::vector;

/// One byte in this many of a certificate.
const SAMPLE: usize = 97;

/// The offsets in a file that a signature covers, or that hold one.
fn signed(platform: &str, file: &str, bytes: &[u8], expect: &Value) -> Vec<usize> {
    let all = |ranges: &[Range<usize>]| ranges.iter().cloned().flatten().collect();
    match file {
        "quote.bin" | "td-quote.bin" => {
            let body = if expect["quote_version"] == 5 { 702 } else { 632 };
            let (enclave, chain) = (body + 138, body + 626);
            // The middle of lines of base64 in each of the chain's certificates.
            let lines = (chain..expect["quote_length"].as_u64().unwrap() as usize - 66).filter(|at| {
                bytes[*at] == b'\n' && bytes[at + 65] == b'\n' && !bytes[*at..at + 65].contains(&b'-')
            });
            let fields: Vec<_> = all(&[0..body + 132, enclave..enclave + 482]);
            fields.into_iter().chain(lines.step_by(3).map(|at| at + 30)).collect()
        }
        "hcl-report.bin" => {
            let length = usize::from(u16::from_le_bytes([bytes[1232], bytes[1233]]));
            all(&[if platform == "azure-snp" { 32..1216 } else { 160..224 }, 1220..1236 + length])
        }
        "report.bin" | "quote.msg" | "quote.sig" | "pcrs.bin" | "document.cbor" => (0..bytes.len()).collect(),
        // The first digest of each log that its registers depend on.
        "ccel.bin" => (79..127).collect(),
        "eventlog.bin" => (109..141).collect(),
        _ => (0..bytes.len()).step_by(SAMPLE).collect(),
    }
}

fn tampered<'a>(case: &'a Case, good: &'a Evidence) -> impl Iterator<Item = (String, Evidence)> + 'a {
    good.parts.iter().flat_map(move |(file, bytes)| -> Box<dyn Iterator<Item = _>> {
        if file == "collateral.json" {
            return Box::new(
                tampered_collateral(bytes)
                    .into_iter()
                    .map(move |(place, bytes)| (place, good.clone().with(file, bytes))),
            );
        }
        let bytes = if file.ends_with(".pem") { pem_to_der(bytes) } else { bytes.to_vec() };
        Box::new(signed(&good.platform, file, &bytes, &case.about["expect"]).into_iter().map(move |at| {
            let mut changed = bytes.clone();
            changed[at] ^= 1 << (at % 8);
            (format!("{file} at {at}"), good.clone().with(file, changed))
        }))
    })
}

fn tampered_collateral(file: &[u8]) -> Vec<(String, Vec<u8>)> {
    let good: Map<String, Value> = serde_json::from_slice(file).unwrap();
    let places =
        good.iter().flat_map(|(member, text)| [100, 101, 120].map(|at| (member, text.as_str().unwrap(), at)));
    let change = |(member, text, at): (&String, &str, usize)| {
        let (mut text, mut changed) = (text.to_owned(), good.clone());
        text.replace_range(at..=at, if &text[at..=at] == "0" { "1" } else { "0" });
        changed[member] = text.into();
        (format!("{member} at {at}"), serde_json::to_vec(&changed).unwrap())
    };
    places.map(change).collect()
}

fn no_change_passes(platforms: &[&str]) {
    let verifier = Verifier::default();
    for case in platforms.iter().flat_map(|platform| Case::of(platform)).filter(|case| case.code().is_none())
    {
        let good = evidence_dir::load(&vector(&format!("hardware/{}", case.name))).unwrap();
        let at = case.about["verify_at"].as_str().unwrap().parse().unwrap();
        // First, so that the changes also meet a warm cache.
        verifier.verify_alone(good.clone(), at).unwrap();
        for (place, changed) in tampered(&case, &good) {
            assert!(verifier.verify_alone(changed, at).is_err(), "{}: {place}", case.name);
        }
        for (file, bytes) in good.parts.iter().filter(|(_, bytes)| bytes.len() < 8192) {
            for length in [0, 1, 40, bytes.len() / 3] {
                let cut = good.clone().with(file, &bytes[..length]);
                assert!(verifier.verify_alone(cut, at).is_err(), "{}: {file} cut at {length}", case.name);
            }
        }
    }
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn no_signed_byte_of_amds_can_change() {
    no_change_passes(&["snp", "azure-snp"]);
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn no_signed_byte_of_intels_can_change() {
    no_change_passes(&["tdx", "azure-tdx"]);
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn no_signed_byte_of_a_tpm_an_enclave_or_a_gpu_can_change() {
    no_change_passes(&["tpm", "nitro", "nvidia"]);
}
