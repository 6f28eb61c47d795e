//! `doctor`.

use std::fs;

use serde_json::Value;

use crate::support::process::{Dev, Serving, Shell};

/// The one check that failed, which has to say what to do.
#[track_caller]
fn failure(shell: &Shell, words: &str) -> String {
    let printed = String::from_utf8(shell.run(&format!("doctor {words} --json")).exits(1).stdout).unwrap();
    let findings = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let failed: Vec<_> = findings.filter(|finding| finding["status"] == "failed").collect();
    assert!(failed.len() == 1 && failed[0]["fix"].is_string(), "{printed}");
    failed[0]["check"].as_str().unwrap().into()
}

#[test]
fn it_finds_what_is_wrong_with_a_server_and_founds_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    assert!(shell.ok("doctor --data-dir data").contains("no deployment yet"));
    assert!(!shell.path("data").exists());

    let _serving = Serving::start(&shell, "--data-dir data");
    let findings = shell.rows("doctor --data-dir data");
    for check in ["configuration", "database", "root key", "clock", "endorsements"] {
        assert!(
            findings.iter().any(|found| found["check"] == check && found["status"] == "ok"),
            "{findings:?}"
        );
    }
    shell.write("typo.toml", "lisen = '127.0.0.1:0'");
    assert_eq!(failure(&shell, "--config typo.toml"), "configuration");
    assert_eq!(failure(&shell, "--data-dir data --tls-cert typo.toml --tls-key typo.toml"), "tls");
    assert_eq!(failure(&shell, "--data-dir data --database sqlite:typo.toml"), "database");
    assert_eq!(failure(&shell, "--data-dir typo.toml/data"), "database");
    assert_eq!(failure(&shell, "--data-dir data --dev"), "configuration");
    assert_eq!(failure(&shell, "--data-dir new --root-key typo.toml"), "root key");
    fs::rename(shell.path("data/root.key"), shell.path("moved")).unwrap();
    assert_eq!(failure(&shell, "--data-dir data"), "root key");
}

#[test]
fn it_finds_what_is_wrong_with_a_guest_and_enrols_nothing() {
    let dev = Dev::start();
    let guest = dev.guest("good");
    let findings = guest.rows("doctor");
    for check in ["devices", "pin", "clock"] {
        assert!(
            findings.iter().any(|found| found["check"] == check && found["status"] == "ok"),
            "{findings:?}"
        );
    }
    assert_eq!(failure(&guest.with("PIN", "00".repeat(32)), ""), "pin");
    assert_eq!(failure(&guest.with("ATTESTER", "").with("SIM_DIR", ""), ""), "devices");
    assert!(dev.operator.rows("identity list").is_empty());
}
