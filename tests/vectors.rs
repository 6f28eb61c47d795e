//! The published vectors for ECA and HPKE.

use keyvouch_protocol::{
    Bytes, Code, Secret, Timestamp,
    crypto::{SigningKey, from_b64u},
    eca::{BindingFactor, Factors, Phase1, ValidatorFactor, attester, gates},
    hpke::{PrivateKey, Sealed, Suite},
    result::{AttestationResult, Outcome},
};
use serde_json::Value;

use crate::support::json_vector;

fn bytes(value: &Value) -> Bytes {
    hex::decode(value.as_str().unwrap()).unwrap().into()
}

fn key(seed: &Value) -> SigningKey {
    SigningKey::from_seed(Secret::new(bytes(seed).0)).unwrap()
}

fn time(value: &Value) -> Timestamp {
    Timestamp(value.as_u64().unwrap())
}

fn inputs() -> (Value, Factors, ValidatorFactor) {
    let run = json_vector("eca/bootstrap-v1.json");
    let inputs = &run["inputs"];
    let factors = Factors {
        id: inputs["eca_uuid"].as_str().unwrap().parse().unwrap(),
        binding: BindingFactor(bytes(&inputs["bf_hex"]).0.try_into().unwrap()),
        instance: Secret::new(bytes(&inputs["if_hex"]).0),
    };
    let validator =
        ValidatorFactor::from_bytes(&[bytes(&inputs["vf_hex"]).0, bytes(&inputs["vnonce_hex"]).0].concat())
            .unwrap();
    (run, factors, validator)
}

fn phase1(factors: &Factors, case: &Value) -> Result<(), Code> {
    let message =
        Phase1 { id: factors.id, payload: bytes(&case["payload_hex"]), mac: bytes(&case["mac_hex"]) };
    gates::appraise_phase1(factors, &message, Ok(())).map(drop).map_err(|error| error.code)
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_bootstrap_is_reproduced_byte_for_byte() {
    let (run, factors, validator) = inputs();
    let (inputs, first) = (&run["inputs"], attester::phase1(&factors));
    assert_eq!(
        (first.payload, first.mac),
        (bytes(&run["phase1"]["payload_hex"]), bytes(&run["phase1"]["mac_hex"]))
    );
    assert_eq!(phase1(&factors, &run["phase1"]), Ok(()));

    // Nothing lets a caller choose HPKE's randomness, so that one ciphertext is opened and not reproduced.
    let ciphertext = from_b64u(run["phase2"]["hpke"]["C"].as_str().unwrap()).unwrap();
    let second =
        gates::phase2_artifact(&ciphertext, &validator.nonce, &key(&inputs["phase2_signing_seed_hex"]));
    assert_eq!(second, bytes(&run["phase2"]["cose_sign1_hex"]));
    assert_eq!(attester::open_phase2(&factors, &second).unwrap(), validator);

    let (third, now) =
        (attester::phase3(&factors, &validator, time(&inputs["iat"])).0.evidence, time(&inputs["verify_at"]));
    assert_eq!(third, bytes(&run["phase3"]["cose_sign1_hex"]));
    let result = AttestationResult {
        issuer: "verifier.example".into(),
        subject: gates::appraise_phase3(&factors, &validator, &third, now).unwrap().to_string(),
        issued_at: now,
        expires: now.plus(300),
        procedure_id: factors.id.to_string(),
        outcome: Outcome::Bootstrapped,
    };
    assert_eq!(
        *result.sign(&key(&inputs["verifier_long_term_seed_hex"])).bytes(),
        bytes(&run["attestation_result"]["cose_sign1_hex"])
    );
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn every_gate_case_gives_its_code() {
    let ((_, factors, validator), file) = (inputs(), json_vector("eca/gate-cases.json"));
    let cases = file["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 11);
    for case in cases {
        let outcome = if case["phase"] == 1 {
            phase1(&factors, case)
        } else {
            let appraised = gates::appraise_phase3(
                &factors,
                &validator,
                &bytes(&case["cose_sign1_hex"]),
                time(&case["verify_at"]),
            );
            appraised.map(drop).map_err(|error| error.code)
        };
        assert_eq!(outcome.map_or_else(Code::as_str, |()| "OK"), case["expected"], "{}", case["name"]);
    }
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_prototypes_dialect_is_refused_in_each_phase() {
    let ((run, factors, validator), old) = (inputs(), json_vector("eca/prototype-00-dialect.json"));
    assert_eq!(phase1(&factors, &old["phase1"]), Err(Code::KemMismatch));
    assert!(attester::open_phase2(&factors, &bytes(&old["phase2"]["cose_sign1_hex"])).is_err());
    let appraised = gates::appraise_phase3(
        &factors,
        &validator,
        &bytes(&old["phase3"]["cose_sign1_hex"]),
        time(&run["inputs"]["verify_at"]),
    );
    assert_eq!(appraised.unwrap_err().code, Code::KeyBindingInvalid);
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn the_hpke_vectors_of_our_suites_open() {
    for (file, kem, suite) in
        [("rfc9180-base", 0x20, Suite::X25519), ("mlkem768-x25519-base", 0x647a, Suite::Hybrid)]
    {
        let file = json_vector(&format!("hpke/{file}.json"));
        let case = file
            .as_array()
            .unwrap()
            .iter()
            .find(|case| case["kem_id"] == kem && case["aead_id"] == 3)
            .unwrap();
        let key = PrivateKey::from_raw(suite, Secret::new(bytes(&case["skRm"]).0)).unwrap();
        assert_eq!(key.public().raw(), &*bytes(&case["pkRm"]));
        let column = |name: &str| {
            case["encryptions"].as_array().unwrap().iter().map(|row| bytes(&row[name])).collect::<Vec<_>>()
        };
        let sealed = Sealed { enc: bytes(&case["enc"]), ciphertexts: column("ct") };
        let opened = key.open(&bytes(&case["info"]), &sealed, |index| column("aad")[index].to_vec()).unwrap();
        assert_eq!(opened.iter().map(|secret| secret.expose().into()).collect::<Vec<Bytes>>(), column("pt"));
    }
}
