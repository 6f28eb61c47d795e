//! References from CoRIM, and living with them: comparing, raising floors, and seeing the impact first.

use std::fs;

use aws_lc_rs::{
    encoding::AsDer,
    rand::SystemRandom,
    signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use ciborium::{Value, cbor};
use keyvouch_client::{Code, api::RaiseFloors};
use keyvouch_protocol::{Clock, cbor::encode};
use serde_json::json;

use crate::support::{
    process::Dev,
    vector,
    wire::{World, code},
};

fn tag(number: u64, value: impl Into<Value>) -> Value {
    Value::Tag(number, Box::new(value.into()))
}

/// A CoRIM for the simulated guest with this measurement, after `change` to its list of measurements.
fn corim(measurement: &str, change: impl FnOnce(&mut Vec<Value>)) -> Value {
    let raw = |key: u64, bytes: &[u8]| cbor!({ 0 => key, 1 => { 4 => tag(560, bytes) } }).unwrap();
    let mut measurements = vec![
        cbor!({ 0 => 641, 1 => { 2 => [[7, Value::from(hex::decode(measurement).unwrap())]] } }).unwrap(),
        cbor!({ 0 => 647, 1 => { 1 => tag(553, u64::from_le_bytes([10, 0, 0, 0, 0, 0, 24, 84])) } }).unwrap(),
        raw(2, &0x30000_u64.to_be_bytes()),
        raw(5, &[0; 4]),
        raw(648, &[0x19]),
        raw(649, &[0x11]),
    ];
    change(&mut measurements);
    let class = tag(111, &b"\x2b\x06\x01\x04\x01\x9c\x78\x03\x01"[..]);
    let comid =
        cbor!({ 1 => { 0 => "build" }, 4 => { 0 => [[{ 0 => { 0 => class } }, measurements]] } }).unwrap();
    tag(501, cbor!({ 0 => "id", 1 => [tag(506, encode(&comid))], 3 => tag(32, "tag:amd.com,2024:snp-corim-profile") }).unwrap())
}

#[track_caller]
fn refused(dev: &Dev, words: &str, cause: &str) {
    let error = dev.operator.fails(&format!("reference add r {words}"), 2, "REFERENCE_INVALID");
    assert!(error["detail"].as_str().unwrap().contains(cause), "{words}: {error}");
}

#[test]
fn a_signed_corim_approves_its_build_and_nothing_in_it_is_skipped() {
    let dev = Dev::start();
    let operator = &dev.operator;
    let measurement = operator.json("reference show good")["expects"]["measurements"]["measurement"]
        .as_str()
        .unwrap()
        .to_owned();
    for (extra, cause) in [
        (cbor!({ 0 => 9999, 1 => { 1 => 1 } }), "9999 is unknown"),
        (
            cbor!({ 0 => 3, 1 => { 4 => tag(560, vec![0_u8; 16]), 5 => Value::from(vec![0_u8; 16]) } }),
            "unknown key 5",
        ),
        (cbor!({ 0 => 1, 1 => { 1 => 1 }, 2 => [] }), "unknown key 2"),
        (cbor!({ 0 => 5, 1 => { 1 => 1 } }), "twice"),
        (cbor!({ 0 => 3328, 1 => { 4 => tag(560, vec![0_u8; 64]) } }), "chip id"),
    ] {
        operator.write("bad", encode(&corim(&measurement, |all| all.push(extra.unwrap()))));
        refused(&dev, "--corim bad", cause);
    }

    let [ours, other] = [(); 2].map(|()| EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).unwrap());
    for (file, key) in [("ours.pem", &ours), ("other.pem", &other)] {
        let info = STANDARD.encode(key.public_key().as_der().unwrap().as_ref());
        operator.write(file, format!("-----BEGIN PUBLIC KEY-----\r\n{info}\r\n-----END PUBLIC KEY-----\r\n"));
    }
    let payload = Value::from(encode(&corim(&measurement, |_| ())));
    let protected = Value::from(encode(
        &cbor!({ 1 => -35, 3 => "application/rim+cbor", 15 => { 4 => 4_000_000_000_u64 } }).unwrap(),
    ));
    let signature = ours
        .sign(&SystemRandom::new(), &encode(&("Signature1", &protected, Value::Bytes(vec![]), &payload)))
        .unwrap();
    operator.write(
        "signed",
        encode(&tag(18, vec![protected, Value::Map(vec![]), payload.clone(), signature.as_ref().into()])),
    );
    operator.write("stripped", payload.as_bytes().unwrap());
    refused(&dev, "--corim signed", "--signer");
    refused(&dev, "--corim signed --signer other.pem", "not signed by that key");
    refused(&dev, "--corim stripped --signer ours.pem", "is not signed");
    assert_eq!(
        operator.json("reference add r --corim signed --signer ours.pem")["expects"]["not_after"],
        "2096-10-02T07:06:40Z"
    );
    dev.secret("s", "--allow r");
    assert_eq!(dev.guest("good").ok("fetch s"), "s");
    dev.guest("good").with("SIM_UPDATES_BEHIND", 1).with("STATE_DIR", "old").fails(
        "fetch s",
        1,
        "TCB_OUT_OF_DATE",
    );
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_published_corims_give_their_results() {
    let dev = Dev::start();
    for entry in fs::read_dir(vector("corim")).unwrap().map(Result::unwrap) {
        dev.operator.write(entry.file_name().to_str().unwrap(), fs::read(entry.path()).unwrap());
    }
    let (signer, then) = ("--signer signer-public.jwk.json", "--at 2023-11-14T22:13:20Z");
    for (words, cause) in [
        ("corim-1.cbor".to_owned(), "no profile"),
        ("unsigned-good-corim.cbor".into(), "no profile"),
        // Its signature and dates pass; what is left is that it describes no platform of ours.
        (format!("signed-good-corim.cbor {signer} {then}"), "no profile"),
        (format!("signed-good-corim.cbor {signer} --at 2025-12-31T00:00:01Z"), "expired"),
        (format!("signed-example-corim.cbor {signer} {then}"), "example-profile"),
        ("corim-sevsnp-bad-refval-no-key.cbor".into(), "mkey"),
        ("corim-sevsnp-valid.cbor".into(), "--any-machine"),
        ("comid-integrity-registers.cbor".into(), "not a CoRIM"),
        ("comid-raw-value.cbor".into(), "not a CoRIM"),
        ("comid_seam_refval.cbor".into(), "not a CoRIM"),
        ("comid_qe_refval.cbor".into(), "not a CoRIM"),
    ] {
        refused(&dev, &format!("--corim {words}"), cause);
    }
    let expects =
        &dev.operator.json("reference add r --corim corim-sevsnp-valid.cbor --any-machine")["expects"];
    assert!(expects["measurements"]["measurement"].as_str().unwrap().starts_with("7699e6ac"));
    assert_eq!(
        (&expects["measurements"]["product"], &expects["measurements"]["policy"]),
        (&json!("Genoa"), &json!("0x30000"))
    );
    assert_eq!(
        expects["tcb"],
        json!({ "bootloader": 10, "tee": 0, "snp": 23, "microcode": 84, "guest_svn": 0 })
    );
}

#[test]
fn diff_shows_expected_beside_seen() {
    let dev = Dev::start();
    assert_eq!(dev.operator.json("evidence diff evidence --reference good")["matches"], true);
    dev.guest("good").with("SIM_UPDATES_BEHIND", 1).ok("evidence collect --out old");
    let shown =
        String::from_utf8(dev.operator.run("evidence diff old --reference good").exits(1).stdout).unwrap();
    assert!(
        shown.contains("expected at least 24")
            && shown.contains("seen     23")
            && shown.matches("FAIL").count() == 2,
        "{shown}"
    );
}

#[test]
fn impact_names_whom_a_change_would_lock_out_and_changes_nothing() {
    let dev = Dev::start();
    let (operator, old) =
        (&dev.operator, dev.guest("good").with("SIM_UPDATES_BEHIND", 1).with("STATE_DIR", "old"));
    dev.approve("fleet", &old);
    dev.approve("other", &dev.guest("other"));
    dev.secret("s", "--allow fleet,other");
    for guest in [&old, &dev.guest("good"), &dev.guest("other")] {
        guest.ok("fetch s");
    }
    let mut revoking: Vec<_> =
        operator.rows("reference impact fleet").iter().map(|row| row["still_matches"].to_string()).collect();
    revoking.sort();
    assert_eq!(revoking, [r#"["good"]"#, "[]"]);
    let [hit] = &operator.rows("reference impact fleet --tcb snp=24")[..] else { panic!() };
    assert_eq!((&hit["failing"][0]["claim"], &hit["failing"][0]["seen"]), (&json!("tcb.snp"), &json!("23")));
    old.ok("fetch s");

    operator.fails("reference raise fleet --tcb spn=24", 2, "REFERENCE_INVALID");
    operator.ok("reference raise fleet --tcb snp=24");
    old.fails("fetch s", 1, "TCB_OUT_OF_DATE");
    dev.guest("good").ok("fetch s");
}

#[tokio::test]
async fn a_grace_period_keeps_the_old_floor_until_it_ends() {
    let world = World::start().await;
    let (guest, mut raise) = (world.guest().await, RaiseFloors::default());
    (raise.tcb, raise.grace_until) = ([("snp".into(), 25)].into(), Some(world.clock.now().plus(50)));
    world.admin.raise_floors(&"good".parse().unwrap(), &raise).await.unwrap();
    world.clock.advance(50);
    let (timely, late) = (world.attempt(&guest).await, world.attempt(&guest).await);
    let bodies = [world.passport(&guest, &timely).await, world.passport(&guest, &late).await]
        .map(|request| request.sign(&guest.cnf));
    world.release(&bodies[0], &timely).await.unwrap();
    world.clock.advance(1);
    assert_eq!(code(world.release(&bodies[1], &late).await), Code::AccessDenied);
    assert_eq!(code(world.renew(&guest, &world.attempt(&guest).await.terms).await), Code::TcbOutOfDate);
}
