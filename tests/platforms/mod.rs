//! Captured Evidence from real hardware.

use std::fs;

use crate::support::{json_vector, process::Shell, vector};

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn every_snp_capture_gives_its_verdict_and_claims() {
    let dir = tempfile::tempdir().unwrap();
    let names: Vec<_> =
        fs::read_dir(vector("hardware/snp")).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(names.len(), 8);
    for name in names {
        let path = format!("hardware/snp/{}", name.display());
        let case = json_vector(&format!("{path}/case.json"));
        let mut verify = Shell::new(&dir)
            .command(&format!("evidence verify --json --at {}", case["verify_at"].as_str().unwrap()));
        let output = verify.arg(vector(&path)).output().unwrap();
        let found: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let mut expected = case["expect"].as_object().unwrap().clone();
        let (accept, reason) =
            (expected.remove("verdict").unwrap() == "accept", expected.remove("reason").unwrap());
        assert_eq!(
            (output.status.code(), found["authentic"].as_bool()),
            (Some(i32::from(!accept)), Some(accept)),
            "{path}"
        );
        if !accept {
            assert_eq!(found["code"], reason.as_str().unwrap().to_uppercase(), "{path}");
        }
        for (claim, value) in expected {
            assert_eq!(found[&claim], value, "{path}: {claim}");
        }
    }
}
