//! A good call with one thing changed, signed anew so that only the step in question can refuse it.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::{Engine, engine::general_purpose::STANDARD};
use rcgen::PublicKeyData;
use serde_json::{Value, json};

use super::*;
use crate::{
    Code, Digest, Result, Timestamp,
    appraisal::Facts,
    crypto::{SigningKey, b64u},
    ear::SignedEar,
    jws,
};

const NOW: Timestamp = Timestamp(1_000_000);
const ORIGIN: &str = "https://orders.example";

/// The headers and claims of a call by a workload with a P-256 key.
struct Parts {
    wit: [Value; 2],
    wpt: [Value; 2],
    ear: Value,
}

fn p256() -> rcgen::KeyPair {
    rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn pem_of(key: &rcgen::KeyPair) -> Value {
    to_pem("PUBLIC KEY", &key.subject_public_key_info()).into()
}

fn call(change: impl FnOnce(&mut Parts, &rcgen::KeyPair)) -> Result<Attested> {
    let (broker, key) = (SigningKey::generate(), p256());
    let mut jwk = WorkloadKey::from_der(&key.subject_public_key_info())?.to_jwk();
    jwk["alg"] = "ES256".into();
    let mut parts = Parts {
        wit: [
            json!({ "alg": "EdDSA", "typ": "wit+jwt" }),
            json!({ "sub": "spiffe://example.org/team/api", "exp": NOW.0 + 1, "cnf": { "jwk": jwk } }),
        ],
        wpt: [
            json!({ "alg": "ES256", "typ": "wpt+jwt" }),
            json!({ "aud": format!("{ORIGIN}/a"), "exp": NOW.0 + 1, "jti": "id" }),
        ],
        ear: json!({
            "eat_profile": "p", "ear_verifier_id": {}, "iat": NOW.0 - 120, "exp": NOW.0 + 1, "sub": "guest", "aud": ORIGIN,
            "submods": { "guest": {
                "ear_status": "affirming", "eat_nonce": "id", "ear_verified_attester_key": pem_of(&key),
                "ear_attester_claims": Facts::default(), "ear_verifier_claims": { "namespace": "team", "references": [] },
            } },
        }),
    };
    change(&mut parts, &key);

    let Parts { wit, wpt: [header, mut claims], ear } = parts;
    let wit = jws::sign(&wit[0], &wit[1], |message| broker.sign(message));
    let ear = jws::sign(&json!({ "alg": "EdDSA" }), &ear, |message| broker.sign(message));
    let hash = |token: &str| b64u(&Digest::of(token.as_bytes()).0);
    let mut covered = json!({ "wth": hash(&wit), "oth": { field::RESULT: hash(&ear) } });
    covered.as_object_mut().unwrap().append(claims.as_object_mut().unwrap());
    let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, key.serialized_der()).unwrap();
    let sign =
        |message: &[u8]| pair.sign(&aws_lc_rs::rand::SystemRandom::new(), message).unwrap().as_ref().to_vec();
    let mut request = Message::request("GET", "/a?b");
    for (name, value) in
        [(field::WIT, &wit), (field::RESULT, &ear), (field::WPT, &jws::sign(&header, &covered, sign))]
    {
        request.add(name, value);
    }

    let (domain, keys) = ("example.org".parse()?, [broker.public().into()]);
    let proven = prove(&request, Wit::verify(&wit, &domain, &keys, NOW)?, ORIGIN, NOW)?;
    bind_result(proven, &SignedEar::verify(ear.as_bytes(), &keys)?, &domain, ORIGIN, 120, NOW)
}

#[test]
fn each_step_refuses_what_it_is_for() {
    fn guest(parts: &mut Parts) -> &mut Value {
        &mut parts.ear["submods"]["guest"]
    }
    type Change = fn(&mut Parts);

    assert_eq!(call(|_, _| {}).unwrap().subject(), "spiffe://example.org/team/api");
    let changes: &[(Change, Code)] = &[
        (|parts| parts.wit[0]["typ"] = "JWT".into(), Code::WitInvalid),
        (|parts| parts.wit[0]["alg"] = "none".into(), Code::WitInvalid),
        (|parts| parts.wit[1]["exp"] = NOW.0.into(), Code::WitInvalid),
        (|parts| parts.wit[1]["nbf"] = (NOW.0 + 61).into(), Code::WitInvalid),
        (|parts| parts.wit[1]["sub"] = "spiffe://example.org.evil/team/api".into(), Code::WitInvalid),
        (|parts| parts.wit[1]["cnf"]["jwk"]["alg"] = "HS256".into(), Code::WitInvalid),
        (|parts| parts.wpt[0]["typ"] = "wit+jwt".into(), Code::ProofInvalid),
        (|parts| parts.wpt[0]["alg"] = "EdDSA".into(), Code::ProofInvalid),
        (|parts| parts.wpt[1]["aud"] = format!("{ORIGIN}/b").into(), Code::ProofInvalid),
        (|parts| parts.wpt[1]["exp"] = NOW.0.into(), Code::ProofInvalid),
        (|parts| parts.wpt[1]["exp"] = (NOW.0 + PROOF_WINDOW + 1).into(), Code::ProofInvalid),
        (|parts| parts.wpt[1]["wth"] = Value::Null, Code::ProofInvalid),
        (|parts| parts.wpt[1]["ath"] = "of a stripped token".into(), Code::ProofInvalid),
        (|parts| parts.wpt[1]["jti"] = "".into(), Code::ProofInvalid),
        (|parts| parts.wpt[1]["oth"] = json!({}), Code::AttestationInvalid),
        (|parts| parts.ear["exp"] = NOW.0.into(), Code::ResultExpired),
        (|parts| parts.ear["iat"] = (NOW.0 - 121).into(), Code::ResultExpired),
        (|parts| parts.ear["aud"] = "https://other.example".into(), Code::AudienceMismatch),
        (|parts| parts.ear["submods"]["second"] = guest(parts).clone(), Code::ResultInvalid),
        (|parts| guest(parts)["eat_nonce"] = "another".into(), Code::NonceMismatch),
        (|parts| guest(parts)["ear_verified_attester_key"] = Value::Null, Code::KeyMismatch),
        (|parts| guest(parts)["ear_verified_attester_key"] = pem_of(&p256()), Code::KeyMismatch),
        (|parts| guest(parts)["ear_verifier_claims"]["namespace"] = "other".into(), Code::NamespaceMismatch),
    ];
    for (index, (change, code)) in changes.iter().enumerate() {
        assert_eq!(call(|parts, _| change(parts)).unwrap_err().code, *code, "change {index}");
    }
}

#[test]
fn keys_are_compared_as_keys() {
    const COMPRESSED: &str = "3039301306072a8648ce3d020106082a8648ce3d030107032200";
    let compressed = |key: &rcgen::KeyPair, flip: u8| {
        let point = key.public_key_raw();
        let der =
            [&hex::decode(COMPRESSED).unwrap(), &[2 + ((point[64] & 1) ^ flip)][..], &point[1..33]].concat();
        to_pem("PUBLIC KEY", &der)
    };
    let written_as = |write: &dyn Fn(&rcgen::KeyPair) -> String| {
        call(|parts, key| parts.ear["submods"]["guest"]["ear_verified_attester_key"] = write(key).into())
    };
    written_as(&|key| compressed(key, 0)).unwrap();
    written_as(&|key| key.public_key_pem().replace('\n', "\r\n")).unwrap();
    written_as(&|key| rcgen::CertificateParams::default().self_signed(key).unwrap().pem()).unwrap();
    assert_eq!(written_as(&|key| compressed(key, 1)).unwrap_err().code, Code::KeyMismatch);
}

#[test]
fn a_certificate_request_is_signed_by_its_own_key() {
    let key = p256();
    let request = rcgen::CertificateParams::default().serialize_request(&key).unwrap().der().to_vec();
    assert_eq!(*WorkloadKey::from_csr(&request).unwrap().to_der(), key.subject_public_key_info());
    for at in 0..request.len() {
        assert!(WorkloadKey::from_csr(&request[..at]).is_err());
    }
    let mut renamed = request.clone();
    renamed[request.windows(5).position(|window| window == b"rcgen").unwrap()] = b'R';
    assert!(WorkloadKey::from_csr(&renamed).is_err());
}

#[test]
fn a_signature_follows_the_profile() {
    let key = SigningKey::generate();
    let verify = |from: &str, to: &str| {
        let mut request = Message::request("GET", "/a?b");
        request.add(field::WIT, "wit");
        request.add(field::RESULT, "ear");
        let [input, _] = signature::sign(&request, &key, ORIGIN, "id", NOW)?;
        request.add(field::SIGNATURE_INPUT, input.replace(from, to));
        let signed = STANDARD.encode(key.sign(signature::base(&request, None)?.as_bytes()));
        request.add(field::SIGNATURE, format!("other=:AA==:, wimse=:{signed}:"));
        signature::verify(&request, &key.public().into(), ORIGIN, NOW)
    };
    assert_eq!(verify("wimse=", "other=(\"@method\");tag=\"x\", wimse=").unwrap(), "id");
    assert_eq!(verify(" \"workload-attestation-result\"", "").unwrap_err().code, Code::AttestationInvalid);
    for (from, to) in [
        ("wimse=", "other=();tag=\"wimse-workload-to-workload\", wimse="),
        ("\"@method\" ", ""),
        ("\"@request-target\" \"@path\" ", ""),
        ("\"@path\"", "\"@path\" \"@path\""),
        ("\"@path\"", "\"@authority\""),
        (" \"workload-identity-token\"", ""),
        (";nonce", ";keyid=\"k\";nonce"),
        (";nonce", ";other"),
        ("created=1000000", "created=1000061"),
        ("expires=1000120", "expires=1000000"),
        ("orders.example", "other.example"),
    ] {
        assert_eq!(verify(from, to).unwrap_err().code, Code::ProofInvalid, "{from} {to}");
    }
}
