//! Captured Evidence from real hardware, through the command line.

use std::fs;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use super::refusal;
use crate::support::{json_vector, process::Shell, vector};

/// One folder of the hardware vectors.
pub(super) struct Case {
    pub(super) name: String,
    pub(super) about: Value,
}

impl Case {
    pub(super) fn named(name: &str) -> Self {
        Self { name: name.into(), about: json_vector(&format!("hardware/{name}/case.json")) }
    }

    pub(super) fn of(platform: &str) -> Vec<Self> {
        let entries = fs::read_dir(vector(&format!("hardware/{platform}"))).unwrap();
        entries
            .map(|entry| Self::named(&format!("{platform}/{}", entry.unwrap().file_name().display())))
            .collect()
    }

    /// The code that it is refused with. A platform below every level has no rating to give claims under.
    pub(super) fn code(&self) -> Option<String> {
        let expect = &self.about["expect"];
        match (expect["reason"].as_str().unwrap(), expect["tcb_status"].as_str()) {
            (_, Some("NoMatchingLevel")) => Some("TCB_UNMATCHED".into()),
            ("ok", _) => None,
            (reason, _) => Some(reason.to_uppercase()),
        }
    }

    /// Copies its files to the shell's directory, each through `save`, and returns the words that verify them.
    fn copy(&self, shell: &Shell, save: impl Fn(&str, Vec<u8>) -> (String, Vec<u8>)) -> String {
        let _ = fs::remove_dir_all(shell.path("case"));
        for file in self.about["files"].as_object().unwrap().keys() {
            let (file, bytes) =
                save(file, fs::read(vector(&format!("hardware/{}/{file}", self.name))).unwrap());
            shell.write(&format!("case/{file}"), bytes);
        }
        format!("case --at {}", self.about["verify_at"].as_str().unwrap())
    }
}

fn all() -> Vec<Case> {
    ["snp", "tdx", "azure-snp", "azure-tdx", "tpm", "nitro", "nvidia"]
        .into_iter()
        .flat_map(Case::of)
        .collect()
}

fn unchanged(file: &str, bytes: Vec<u8>) -> (String, Vec<u8>) {
    (file.into(), bytes)
}

pub(super) fn pem_to_der(pem: &[u8]) -> Vec<u8> {
    let blocks = str::from_utf8(pem).unwrap().split("-----").skip(2).step_by(4);
    blocks.flat_map(|body| STANDARD.decode(body.split_whitespace().collect::<String>()).unwrap()).collect()
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn every_capture_gives_its_verdict_and_claims() {
    let dir = tempfile::tempdir().unwrap();
    let (shell, cases) = (Shell::new(&dir), all());
    assert_eq!(cases.len(), 29);
    for case in cases {
        let (name, words) = (&case.name, case.copy(&shell, unchanged));
        if let Some(code) = case.code() {
            assert_eq!(refusal(&shell, &words), code, "{name}");
            continue;
        }
        let found = shell.json(&format!("evidence verify {words}"));
        assert_eq!(
            (&found["platform"], &found["authentic"]),
            (&case.about["platform"], &true.into()),
            "{name}"
        );
        for (claim, value) in case.about["expect"].as_object().unwrap() {
            let is_claim = !["verdict", "reason"].contains(&claim.as_str());
            assert_eq!(found.get(claim), is_claim.then_some(value), "{name}: {claim}");
        }
    }
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn files_are_read_as_tools_save_them() {
    type Save = fn(&str, Vec<u8>) -> (String, Vec<u8>);
    let as_hex: Save = |file, bytes| (file.into(), format!("{}\n", hex::encode_upper(bytes)).into());
    let as_base64: Save = |file, bytes| (file.into(), format!("{}\r\n", STANDARD.encode(bytes)).into());
    let padded: Save =
        |file, bytes| (file.into(), [bytes, vec![0; if file == "ccel.bin" { 0 } else { 100 }]].concat());
    let other_form: Save = |file, bytes| match file.rsplit_once('.').unwrap() {
        (stem, "pem") => (format!("{stem}.der"), pem_to_der(&bytes)),
        (stem, "der") => (
            format!("{stem}.pem"),
            format!("-----BEGIN DATA-----\n{}\n-----END DATA-----\n", STANDARD.encode(bytes)).into(),
        ),
        _ => (file.into(), bytes),
    };
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    let names = [
        "snp/genoa-v3-vcek",
        "tdx/v4-outofdate-ccel",
        "azure-snp/milan",
        "azure-tdx/uptodate",
        "tpm/bare-ak",
        "tpm/gce-sha256",
        "nitro/production",
        "nvidia/h100-driver550",
    ];
    for case in names.map(Case::named) {
        let claims = |save: Save| {
            let mut claims = shell.json(&format!("evidence verify {}", case.copy(&shell, save)));
            claims.as_object_mut().unwrap().remove("trailing_bytes");
            claims
        };
        let expected = claims(unchanged);
        for save in [as_hex, as_base64, padded, other_form] {
            assert_eq!(claims(save), expected, "{}", case.name);
        }
    }
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn an_unknown_version_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    for (name, changed, at, value, named) in [
        ("snp/milan-v2-vcek", "report.bin", 0, 9, "report version 9"),
        ("tdx/v4-uptodate", "quote.bin", 0, 9, "quote version 9"),
        ("tdx/v5-uptodate", "quote.bin", 48, 9, "body type 9"),
        ("azure-snp/milan", "hcl-report.bin", 4, 9, "HCL report version 9"),
        ("azure-snp/milan", "hcl-report.bin", 1228, 9, "hash type 9"),
        ("tpm/bare-ak", "quote.msg", 5, 0x17, "type 0x8017"),
        ("nvidia/h100-driver550", "report.bin", 0, 0x13, "SPDM version 0x13"),
    ] {
        let words = Case::named(name).copy(&shell, |file, mut bytes| {
            if file == changed {
                bytes[at] = value;
            }
            (file.into(), bytes)
        });
        let told = shell.run(&format!("evidence verify {words}")).exits(1).stderr;
        assert!(told.contains(named) && told.contains("EVIDENCE_UNSUPPORTED"), "{name}: {told}");
    }
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn only_a_lone_key_is_taken_as_pinned_and_the_output_says_so() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    for (name, pinned) in [("tpm/bare-ak", true), ("tpm/gce-sha256", false)] {
        let verify = format!("evidence verify {}", Case::named(name).copy(&shell, unchanged));
        assert_eq!(shell.run(&verify).exits(0).stderr.contains("taken as pinned"), pinned);
        let claims = shell.json(&verify);
        assert_eq!(
            (&claims["ak_pinned"], claims["ak_anchor"] == claims["ak_spki_sha256"]),
            (&pinned.into(), pinned)
        );
    }
    fs::remove_file(shell.path("case/ak-intermediate.der")).unwrap();
    assert_eq!(refusal(&shell, "case"), "AK_UNTRUSTED");
}
