//! What each release stored still opens. The directories beside this file are the work of `write`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, Mutex},
};

use keyvouch_protocol::{
    eca::renewal::ReceivedRenewal,
    release::{Attestation, ReceivedRequest},
    reply::route,
};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    kms::rig::{guest, sourcing},
    support::{
        mock,
        process::{Serving, Shell},
    },
};

/// Runs `check` on a served copy of each release's files, with an operator's shell.
fn for_each_release(check: impl Fn(&Shell)) {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/upgrade")).unwrap();
    let releases: Vec<PathBuf> =
        entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        // Git keeps no modes.
        let (dir, copy) = (TempDir::new().unwrap(), r#"cp -R "$0"/. . && chmod -R go= ."#);
        assert!(
            Command::new("sh").args(["-c", copy]).arg(release).current_dir(&dir).status().unwrap().success()
        );
        let shell = Shell::new(&dir);
        let _serving = Serving::start(&shell.with("RESULT_TTL", 3600), "--config broker.toml");
        check(&sourcing(&shell, "data"));
    }
}

fn keys_and_files_open(operator: &Shell) {
    let (guest, text) = (guest(operator), |name| String::from_utf8(operator.read(name)).unwrap());
    assert_eq!(guest.ok("fetch s"), "value");
    assert_eq!(
        guest.ok(&format!("unseal file.sealed - --key k --expect-digest {}", text("file.digest"))),
        "value"
    );
    guest.ok("unseal tree.sealed tree");
    assert_eq!(text("tree/file"), "value");
    let data_key: Value = serde_json::from_str(&text("datakey.json")).unwrap();
    assert_eq!(guest.json("datakey open edek --context tenant=a")["dek"], data_key["dek"]);
    assert_eq!(guest.run("sign signer tree/file").exits(0).stdout, operator.read("signature"));
    assert!(operator.ok("key show k").contains("input.guest.platform"));
    operator.ok("audit verify");
}

#[test]
fn the_data_directory_serves_its_keys_and_opens_its_files() {
    for_each_release(|operator| {
        keys_and_files_open(operator);
        operator.ok("reference add again --file reference.toml");
        operator.ok("audit verify --export audit.jsonl");
        assert_eq!(operator.rows("audit list --outcome denied")[0]["code"], "KEY_NOT_FOUND");
        operator.ok("root migrate spare");
        assert_eq!(guest(operator).ok("fetch s"), "value");
    });
}

#[test]
fn the_receipt_leads_to_its_evidence() {
    for_each_release(|operator| {
        let at = String::from_utf8(operator.read("receipt.time")).unwrap();
        let verify = format!("receipt verify receipt.cose --evidence evidence.cbor --at {}", at.trim());
        assert_eq!(operator.json(&format!("{verify} --response receipt.response"))["valid"], true);
    });
}

#[test]
fn the_backup_restores() {
    for_each_release(|operator| {
        let settings = "--dev --data-dir data --database sqlite:restored.db";
        operator.ok(&format!("restore backup.kvb {settings}"));
        let restored = Serving::start(operator, settings);
        keys_and_files_open(&operator.with("URL", &restored.url));
    });
}

/// The stored result has long expired, so the guest goes on to enrol again. What it tries first shows what it read.
#[test]
fn the_guest_presents_its_stored_identity() {
    for_each_release(|operator| {
        let file = fs::read_dir(operator.path("state")).unwrap().next().unwrap().unwrap().path();
        let (stored, identities) = (fs::read(file).unwrap(), operator.rows("identity list"));
        let has = |part: &[u8]| stored.windows(part.len()).any(|window| window == part);
        assert!(identities.iter().any(|identity| has(identity["id"].as_str().unwrap().as_bytes())));

        let releases = Arc::new(Mutex::new(Vec::new()));
        let (seen, broker) = (Arc::clone(&releases), operator.get("URL").to_owned());
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let _inside = runtime.enter();
        let proxy = mock::serve(move |request| {
            seen.lock().unwrap().extend((request.target == route::RELEASE).then(|| request.body.clone()));
            let url = format!("{broker}{}", request.target);
            async move { mock::send(&url, request.body).await }
        });
        assert_eq!(guest(operator).with("URL", proxy).ok("fetch s"), "value");

        let first = ReceivedRequest::parse(&releases.lock().unwrap()[0]).unwrap();
        let Attestation::Evidence(evidence) = first.request.attestation else { panic!("not a renewal") };
        let terms = ReceivedRenewal::parse(&evidence).unwrap().renewal.terms;
        // The result that it stored confirms the key that it stored.
        assert!(has(&terms.renewal_factor) && has(&terms.cnf.0));
    });
}
