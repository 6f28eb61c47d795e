//! AIR receipts: the golden vectors, and our own from `front` to the Evidence.

use std::fs;

use keyvouch_channel::receipt::{
    self, Claims, Expected, Measurements, Provenance, ProvenanceOptions, SigningKey,
};
use keyvouch_client::{Bytes, Code, Digest, Secret, Timestamp};
use keyvouch_protocol::cbor;
use serde_json::Value;

use super::rig::{Rig, Running, problem};
use crate::support::{json_vector, process::Shell, vector};

/// The verdict of `receipt verify`, which must exit with this status.
#[track_caller]
fn verdict(shell: &Shell, words: &str, status: i32) -> Value {
    let verdict: Value =
        serde_json::from_slice(&shell.run(&format!("receipt verify {words} --json")).exits(status).stdout)
            .unwrap();
    assert_eq!(verdict["valid"], status == 0, "{words}");
    verdict
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

/// One inference, and the file that its receipt was saved in.
pub(super) async fn infer(connect: &Running, dir: &str) -> String {
    let response = connect
        .post("/", "prompt")
        .header("keyvouch-receipt-nonce", "0011223344556677")
        .send()
        .await
        .unwrap();
    let id = response.headers()["keyvouch-receipt-id"].to_str().unwrap().to_owned();
    assert_eq!(response.text().await.unwrap(), "prompt");
    format!("{dir}/{}/{id}.cose", connect.event("opened")["receipt_key"].as_str().unwrap())
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_ten_vectors_give_their_expected_results() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    let files =
        ["air/valid", "air/invalid"].into_iter().flat_map(|folder| fs::read_dir(vector(folder)).unwrap());
    let cases: Vec<Value> =
        files.map(|file| serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap()).collect();
    assert_eq!(cases.len(), 10);
    for case in cases {
        shell.write("receipt", bytes(&case["receipt_hex"]));
        let key = case.get("wrong_public_key_hex").unwrap_or(&case["public_key_hex"]);
        let mut words = format!("receipt --key {}", key.as_str().unwrap());
        for (name, value) in case["verify_policy"].as_object().into_iter().flatten() {
            let flag =
                name.replace("expected_", "").replace("_hex", "").replace("_secs", "").replace('_', "-");
            words += &format!(" --{flag} {}", value.to_string().trim_matches('"'));
        }
        let failure = &case["expected_failure"];
        let verdict = verdict(&shell, &words, i32::from(!failure.is_null()));
        assert_eq!(
            [&verdict["code"], &verdict["layer"]],
            [&failure["code"], &failure["layer"]],
            "{}",
            case["name"]
        );
    }
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_valid_vectors_are_reproduced_byte_for_byte() {
    for name in ["v1-nitro-no-nonce", "v1-tdx-with-nonce"] {
        let case = json_vector(&format!("air/valid/{name}.json"));
        let (given, registers) = (&case["claims"], &case["claims"]["enclave_measurements"]);
        let text = |name: &str| given[name].as_str().unwrap().to_owned();
        let (number, digest) =
            (|name: &str| given[name].as_u64().unwrap(), |name: &str| text(name).parse().unwrap());
        let claims = Claims {
            issuer: text("iss"),
            issued_at: Timestamp(number("iat")),
            id: bytes(&given["cti_hex"]).try_into().unwrap(),
            nonce: given.get("eat_nonce_hex").map(bytes).map(Bytes),
            model_id: text("model_id"),
            model_version: text("model_version"),
            model_hash: digest("model_hash_hex"),
            request_hash: digest("request_hash_hex"),
            response_hash: digest("response_hash_hex"),
            attestation_doc_hash: digest("attestation_doc_hash_hex"),
            measurements: Measurements {
                platform: registers["measurement_type"].as_str().unwrap().parse().unwrap(),
                registers: ["pcr0", "pcr1", "pcr2"]
                    .map(|name| (name.into(), bytes(&registers[format!("{name}_hex")]).into()))
                    .into(),
            },
            policy_version: text("policy_version"),
            sequence_number: number("sequence_number"),
            execution_time_ms: number("execution_time_ms"),
            memory_peak_mb: number("memory_peak_mb"),
            security_mode: serde_json::from_value(given["security_mode"].clone()).unwrap(),
            model_hash_scheme: None,
        };
        let key = SigningKey::from_seed(Secret::new(bytes(&case["signing_key_seed_hex"]))).unwrap();
        assert_eq!(hex::encode(receipt::sign(&claims, &key).unwrap()), case["receipt_hex"].as_str().unwrap());
    }
}

#[tokio::test]
async fn a_saved_receipt_leads_to_the_evidence() {
    let rig = Rig::start();
    let (guest, user, model) = (rig.tdx_guest(), &rig.user, Digest::of(b"the weights"));
    user.write("prompt", "prompt");
    let mut earlier = None;
    for mode in ["--mode ecdhe", "--mode tls"] {
        let front = rig.front(&guest, &format!("--model weights {mode}"));
        let connect =
            rig.connect(&front.url, &format!("--allow tdx --receipts saved --model-hash {model} {mode}"));
        let (file, key) = (infer(&connect, "saved").await, front.ready["receipt_key"].as_str().unwrap());
        let whole = format!(
            "{file} --key {key} --max-age 600 --nonce 0011223344556677 --model-hash {model} --platform tdx-mrtd-rtmr"
        );
        let local =
            verdict(user, &format!("{whole} --request prompt --response prompt --model-id weights"), 0);
        assert_eq!([&local["level"], &local["security_mode"]], ["receipt", "evaluation"]);
        assert_eq!(
            verdict(user, &format!("{} --key {key}", infer(&connect, "saved").await), 0)["sequence_number"],
            2
        );
        assert_eq!(
            verdict(user, &format!("{whole} --response weights"), 1)["code"],
            "RESPONSE_HASH_MISMATCH"
        );
        assert_eq!(verdict(user, &format!("{whole} --production"), 1)["code"], "EVALUATION_MODE_REJECTED");

        let evidence = format!("saved/{key}/evidence.cbor");
        let full = verdict(user, &format!("{file} --evidence {evidence}"), 0);
        assert!(full["level"] == "evidence" && full["simulated"] == true, "{full}");
        let untrusted = verdict(&user.with("SIM_DIR", ""), &format!("{file} --evidence {evidence}"), 1);
        assert_eq!([&untrusted["level"], &untrusted["code"]], ["receipt", "UNTRUSTED_ROOT"]);
        if let Some(other) = earlier.replace(evidence) {
            assert_eq!(
                verdict(user, &format!("{whole} --evidence {other}"), 1)["code"],
                "ATTESTATION_DOC_HASH_MISMATCH"
            );
        }
        rig.refuses(
            &front.url,
            &format!("--allow tdx --model-hash {} {mode}", Digest::of(b"other")),
            "BINDING_INVALID",
        );
        let bad_nonce = connect.post("/", "").header("keyvouch-receipt-nonce", "00");
        assert_eq!(problem(bad_nonce).await, (400, "BAD_INPUT".into()));
    }
}

#[tokio::test]
async fn genuine_evidence_vouches_for_no_other_key() {
    let rig = Rig::start();
    let front = rig.front(&rig.tdx_guest(), "--model weights");
    let file = infer(&rig.connect(&front.url, "--allow tdx --receipts saved"), "saved").await;
    let saved =
        rig.user.read(&format!("saved/{}/evidence.cbor", front.ready["receipt_key"].as_str().unwrap()));
    let (key, forger) = (Provenance::parse(&saved).unwrap().key(), SigningKey::generate());
    let genuine = receipt::verify(&rig.user.read(&file), &key, &Expected::default(), Timestamp(0)).unwrap();
    let now = genuine.claims().issued_at;
    let forged = receipt::sign(genuine.claims(), &forger).unwrap();
    let forged = receipt::verify(&forged, &forger.public(), &Expected::default(), now).unwrap();

    let mut options = ProvenanceOptions::default();
    options.simulator_roots =
        Some(rig.user.read(&format!("{}/{}", rig.user.get("SIM_DIR"), keyvouch_evidence::sim::ROOTS)));
    let code =
        |saved: &[u8]| Provenance::parse(saved).unwrap().check(&forged, &options, now).unwrap_err().code;
    assert_eq!(code(&saved), Code::KeyMismatch);
    let edited = hex::encode(&saved).replace(&hex::encode(key.0), &hex::encode(forger.public().0));
    assert_eq!(code(&hex::decode(edited).unwrap()), Code::BindingInvalid);

    rig.user.write("newer", cbor::encode(&serde_json::json!({ "version": 2 })));
    rig.user.fails(&format!("receipt verify {file} --evidence newer"), 2, "UNSUPPORTED_VERSION");
}

#[tokio::test]
async fn sev_snp_says_that_it_has_no_receipts() {
    let rig = Rig::start();
    for (name, part) in [("model/b/c", "three"), ("model/a", "one"), ("model/b.txt", "two")] {
        rig.user.write(name, part);
    }
    let front = rig.front(&rig.dev.guest("good"), "--model model");
    assert!(
        front.ready["receipt_key"].is_null() && front.log().contains("no type for SEV-SNP"),
        "{}",
        front.log()
    );
    rig.refuses(&front.url, "--allow good --receipts saved", "RECEIPT_INVALID");

    // The model is still attested.
    let connect =
        rig.connect(&front.url, &format!("--allow good --model-hash {}", Digest::of(b"onetwothree")));
    let response = connect.post("/", "prompt").send().await.unwrap();
    assert!(response.status() == 200 && !response.headers().contains_key("keyvouch-receipt-id"));
}

#[test]
fn what_is_no_receipt_is_invalid_and_what_cannot_be_read_is_bad_input() {
    let dir = tempfile::tempdir().unwrap();
    let (shell, key) = (Shell::new(&dir), "11".repeat(32));
    for (length, code) in [
        (0, "COSE_DECODE_FAILED"),
        (100, "COSE_DECODE_FAILED"),
        (70_000, "RECEIPT_TOO_LARGE"),
        (2 << 20, "RECEIPT_TOO_LARGE"),
    ] {
        shell.write("junk", vec![0xd2; length]);
        assert_eq!(verdict(&shell, &format!("junk --key {key}"), 1)["code"], code);
    }
    shell.fails(&format!("receipt verify absent --key {key}"), 2, "BAD_INPUT");
    for words in [
        "--key 11".into(),
        String::new(),
        format!("--key {key} --nonce xyz"),
        format!("--key {key} --platform snp"),
    ] {
        shell.run(&format!("receipt verify junk {words}")).exits(2);
    }
}
