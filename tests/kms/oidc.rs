//! Administrators from an identity provider, which is a key and a JWK set that the test serves.

use std::sync::{Arc, Mutex};

use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use keyvouch_host::SystemClock;
use keyvouch_protocol::Clock;
use serde_json::{Value, json};

use super::rig::{Rig, stand_in};

struct Signer(EncodingKey, &'static str);

impl Signer {
    fn new(id: &'static str) -> Self {
        Self(
            EncodingKey::from_ec_der(
                &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der(),
            ),
            id,
        )
    }

    fn key_set(&self) -> String {
        let mut key = Jwk::from_encoding_key(&self.0, Algorithm::ES256).unwrap();
        key.common.key_id = Some(self.1.into());
        json!({ "keys": [{ "kty": "future" }, key, { "kty": "oct", "kid": "shared", "k": "c2hhcmVk" }] })
            .to_string()
    }

    fn sign(&self, algorithm: Algorithm, changes: Value) -> String {
        let mut claims = json!({
            "iss": "https://id.example", "aud": "keyvouch", "sub": "alice", "exp": SystemClock.now().0 + 3600,
            "keyvouch_roles": ["admin:default", "another application's"],
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let mut header = Header::new(algorithm);
        header.kid = Some(self.1.into());
        jsonwebtoken::encode(&header, &claims, &self.0).unwrap()
    }
}

/// A broker whose provider serves the text that is returned, and fails while that is empty.
fn start(signer: &Signer) -> (Rig, Arc<Mutex<String>>) {
    let served = Arc::new(Mutex::new(signer.key_set()));
    let shared = Arc::clone(&served);
    let url = stand_in(move || {
        let body = shared.lock().unwrap().clone();
        (if body.is_empty() { "502 Bad Gateway" } else { "200 OK" }.into(), body)
    });
    let rig = Rig::start(|_, settings| {
        settings.oidc_issuer = Some("https://id.example".into());
        (settings.oidc_audience, settings.oidc_jwks) = (Some("keyvouch".into()), Some(url));
    });
    (rig, served)
}

#[test]
fn only_a_current_jwt_from_the_issuer_for_this_audience_counts() {
    let signer = Signer::new("one");
    let (rig, _served) = start(&signer);
    let with = |changes| rig.operator.with("TOKEN", signer.sign(Algorithm::ES256, changes));
    let alice = with(json!({}));
    assert_eq!(alice.json("status")["actor"], "oidc:alice");
    alice.fails("key list --namespace other", 1, "FORBIDDEN");
    with(json!({ "keyvouch_roles": null })).fails("status", 1, "FORBIDDEN");
    for changes in [
        json!({ "iss": "https://other.example" }),
        json!({ "iss": null }),
        json!({ "aud": "another" }),
        json!({ "aud": null }),
        json!({ "sub": null }),
        json!({ "exp": null }),
        json!({ "exp": SystemClock.now().0 - 1 }),
        json!({ "nbf": SystemClock.now().0 + 600 }),
    ] {
        with(changes).fails("status", 1, "UNAUTHENTICATED");
    }
    let shared =
        |id| Signer(EncodingKey::from_secret(b"shared").unwrap(), id).sign(Algorithm::HS256, json!({}));
    for forged in [Signer::new("one").sign(Algorithm::ES256, json!({})), shared("shared"), shared("one")] {
        rig.operator.with("TOKEN", forged).fails("status", 1, "UNAUTHENTICATED");
    }

    // Two subjects are two people.
    alice.ok("approval require");
    alice.fails("key create k --allow good", 1, "APPROVAL_REQUIRED");
    let approve = format!("approval approve {}", alice.rows("approval list")[0]["id"].as_str().unwrap());
    alice.fails(&approve, 1, "SELF_APPROVAL");
    with(json!({ "sub": "bob" })).ok(&approve);
    alice.ok("key create k --allow good");
}

#[test]
fn the_providers_keys_rotate_and_its_outage_is_not_a_refusal() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let (rig, served) = start(&old);
    let [before, after] =
        [&old, &new].map(|signer| rig.operator.with("TOKEN", signer.sign(Algorithm::ES256, json!({}))));
    before.ok("status");
    *served.lock().unwrap() = new.key_set();
    rig.shift(10);
    after.ok("status");
    before.fails("status", 1, "UNAUTHENTICATED");

    served.lock().unwrap().clear();
    after.ok("status");
    rig.shift(1000);
    after.fails("status", 3, "UNAVAILABLE");
    rig.operator.ok("status");
}
