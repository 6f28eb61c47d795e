//! Other people's formats: keys and certificates, EAR, CMW, JOSE, and the fields of a workload's call.

#![no_main]

use std::sync::LazyLock;

use keyvouch_protocol::{
    Bytes, Secret, Timestamp,
    admin::KeyType,
    cmw::Cmw,
    crypto::{SigningKey, b64u},
    ear::{Ear, SignedEar},
    foreign::{ForeignEnvelope, ForeignKey},
    json, jws,
    key_binding::{KeyBinding, Usage},
    key_pair,
    wimse::{Form, Message, Wit, WorkloadKey, field, prove, signature},
};
use serde_json::{Value, json};

const NOW: Timestamp = Timestamp(1_745_509_000);
const ORIGIN: &str = "https://orders.example";
static KEY: LazyLock<SigningKey> = LazyLock::new(SigningKey::generate);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for key_type in 1..=3 {
        let claim =
            KeyBinding { key_type, ..KeyBinding::raw(bytes.into(), &Bytes::default(), Usage::DISTRIBUTION) };
        let _ = claim.recipient(None).map(|key| key.seal(b"", [&Secret::new(vec![1; 32])]));
    }
    for kind in [KeyType::Ed25519, KeyType::EcdsaP256, KeyType::EcdsaP384] {
        let _ = key_pair::import(kind, &Secret::new(bytes.into()));
    }
    let keys = [KEY.public().into()];
    let _ = (Cmw::parse(bytes), Cmw::verify(bytes, &keys), ForeignEnvelope::parse(bytes));
    let _ = [Ear::from_json(bytes), Ear::from_cbor(bytes)].map(|ear| ear?.check_current(NOW));
    let _ = (WorkloadKey::from_der(bytes), WorkloadKey::from_csr(bytes), Form::for_csr(bytes));
    assert!(SignedEar::verify(bytes, &keys).is_err());

    let Ok(text) = str::from_utf8(bytes) else { return };
    let _ = ForeignKey::parse_all(text);
    if let Ok(claims) = json::decode::<Value>(bytes) {
        let _ = (WorkloadKey::from_jwk(&claims), wit(&token("wit+jwt", &claims)));
        call(&format!("{}: {}", field::WPT, token("wpt+jwt", &claims)));
    } else if text.contains(": ") {
        call(text);
    }
});

fn token(kind: &str, claims: &Value) -> String {
    jws::sign(&json!({ "alg": "EdDSA", "typ": kind }), claims, |message| KEY.sign(message))
}

fn wit(token: &str) -> Option<Wit> {
    Wit::verify(token, &"example.org".parse().ok()?, &[KEY.public().into()], NOW).ok()
}

/// A request with these lines as its fields, from a workload whose WIT is good.
fn call(lines: &str) {
    static WIT: LazyLock<String> = LazyLock::new(|| {
        let jwk = json!({ "kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": b64u(&KEY.public().0) });
        token(
            "wit+jwt",
            &json!({ "sub": "spiffe://example.org/a/b", "exp": NOW.0 + 60, "cnf": { "jwk": jwk } }),
        )
    });
    let mut request = Message::request("GET", "/a?b");
    request.add(field::WIT, &*WIT);
    lines.lines().filter_map(|line| line.split_once(": ")).for_each(|(name, value)| request.add(name, value));
    let _ = (signature::base(&request, None), signature::check_body(&request, b""));
    assert!(prove(&request, wit(&WIT).expect("the WIT is good"), ORIGIN, NOW).is_err());
}
