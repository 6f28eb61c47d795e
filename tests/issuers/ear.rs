//! An issuer of EAR, whose tokens each have one thing changed.

use std::{os::unix::fs::PermissionsExt, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use ciborium::cbor;
use keyvouch_broker::Settings;
use keyvouch_client::{
    Code, EarSource, Result, Secret, Verifier,
    api::{Accept, PutSecret},
};
use keyvouch_protocol::{
    Bytes, Clock, Digest,
    crypto::{SigningKey, b64u},
    hpke::{PrivateKey, Suite},
    jws,
    release::Attestation,
};
use serde_json::{Value, json};

use crate::support::{
    process::Dev,
    wire::{World, fetch},
};

type Change = fn(&mut Value);

struct Issuer {
    key: Arc<SigningKey>,
    now: u64,
    change: Option<Change>,
}

impl std::fmt::Debug for Issuer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Issuer")
    }
}

impl EarSource for Issuer {
    /// A JWT after its change, or with none a COSE_Sign1.
    fn obtain(&self, nonce: &[u8], key: &[u8]) -> Result<Vec<u8>> {
        let pem = format!(
            "-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n",
            BASE64_STANDARD.encode(key)
        );
        let Some(change) = self.change else {
            let claims = cbor!({
                265 => "tag:ietf.org,2026:rats/ear#04", 6 => self.now, 1004 => { 0 => "test", 1 => "1" },
                266 => { "cpu" => { 1000 => 2, 1001 => { 2 => 3, 4 => 2 }, 1003 => ["web"], 10 => Bytes::from(nonce), "ear_verified_attester_key" => pem } },
            });
            return Ok(keyvouch_protocol::cose::sign(
                &self.key,
                &[0; 32],
                b"",
                keyvouch_protocol::cbor::encode(&claims.unwrap()),
            ));
        };
        let mut claims = json!({
            "eat_profile": "tag:ietf.org,2026:rats/ear#04", "iat": self.now, "ear_verifier_id": { "developer": "test", "build": "1" },
            "submods": { "cpu": {
                "ear_status": "affirming", "ear_trustworthiness_vector": { "executables": 3, "hardware": 2, "file-system": 0 },
                "ear_appraisal_policy_ids": ["web"], "eat_nonce": b64u(nonce), "ear_verified_attester_key": pem,
            } },
        });
        change(&mut claims);
        let header = json!({ "alg": "EdDSA", "jwk": jwk(&self.key) });
        Ok(jws::sign(&header, &claims, |message| self.key.sign(message)).into())
    }
}

fn jwk(key: &SigningKey) -> Value {
    json!({ "kty": "OKP", "crv": "Ed25519", "x": b64u(&key.public().0) })
}

fn take(claims: &mut Value, name: &str) -> Value {
    claims["submods"]["cpu"].as_object_mut().unwrap().remove(name).unwrap()
}

/// A broker with the secret `t` for the guests of the issuer `lab`, and that issuer's key.
async fn trusting_an_issuer() -> (World, Arc<SigningKey>) {
    let (key, file) = (Arc::new(SigningKey::generate()), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, jwk(&key).to_string()).unwrap();
    let world = World::start_with(Settings {
        issuer: vec![format!("lab={}", file.path().display())],
        ..Settings::default()
    })
    .await;
    let mut secret = PutSecret::new("t".parse().unwrap(), &Secret::new(b"t".into()), vec!["lab:web".into()]);
    secret.accept.push(Accept::Issuer("lab".into()));
    world.admin.put_secret(&secret).await.unwrap();
    (world, key)
}

struct P384<'a>(&'a [u8]);

impl rcgen::PublicKeyData for P384<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P384_SHA384
    }
}

#[tokio::test]
async fn an_attester_key_may_come_in_a_certificate() {
    let (world, key) = trusting_an_issuer().await;
    let mut attempt = world.attempt(&world.guest().await).await;
    attempt.key = PrivateKey::generate(Suite::P384);
    let subject = P384(attempt.key.public().raw());
    let authority =
        rcgen::Issuer::new(rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
    let certificate = rcgen::CertificateParams::default().signed_by(&subject, &authority).unwrap();

    let issuer = Issuer { key, now: world.clock.now().0, change: Some(|_| {}) };
    let ear = issuer.obtain(&attempt.session.nonce, certificate.der()).unwrap();
    let mut request = attempt.request(Attestation::Ear(ear.into()));
    (request.recipient, request.operations) = (Digest::of(certificate.der()), vec![fetch("t")]);
    let released = world.release(&request.sign(&SigningKey::generate()), &attempt).await.unwrap();
    assert_eq!(released[0].expose(), b"t");
}

#[tokio::test]
async fn status_key_and_nonce_come_from_one_appraisal_under_a_configured_key() {
    let (world, key) = trusting_an_issuer().await;
    // The true cause, from the audit log where there is a record.
    let fetch = async |key: &Arc<SigningKey>, change, name: &str| {
        let issuer = Issuer { key: key.clone(), now: world.clock.now().0, change };
        let guest =
            world.client(world.server.url(), |options| options.verifier = Verifier::Ear(Arc::new(issuer)));
        match guest.fetch_secret(name).await {
            Ok(secret) => Ok(secret.expose().to_vec()),
            Err(error) if error.id.is_some() => Err(world.records().await.pop().unwrap().code.unwrap()),
            Err(error) => Err(error.code),
        }
    };

    let dotted: Change = |claims| {
        let names =
            [("ear_status", "ear.status"), ("ear_trustworthiness_vector", "ear.trustworthiness-vector")];
        for (current, earlier) in names {
            claims["submods"]["cpu"][earlier] = take(claims, current);
        }
        claims["submods"]["cpu"]["ear.appraisal-policy-id"] =
            take(claims, "ear_appraisal_policy_ids")[0].clone();
    };
    let trustees: Change = |claims| {
        let pem = take(claims, "ear_verified_attester_key");
        let der = BASE64_STANDARD.decode(pem.as_str().unwrap().lines().nth(1).unwrap()).unwrap();
        let (x, y) = der[der.len() - 96..].split_at(48);
        let key = json!({ "kty": "EC", "crv": "P-384", "alg": "ECDH-ES+A256KW", "x": b64u(x), "y": b64u(y) });
        let runtime = json!({ "nonce": take(claims, "eat_nonce"), "tee-pubkey": key });
        claims["submods"]["cpu"]["ear.veraison.annotated-evidence"] =
            json!({ "runtime_data_claims": runtime });
    };
    let unchanged: Option<Change> = Some(|_| {});
    for change in [None, unchanged, Some(dotted), Some(trustees)] {
        assert_eq!(fetch(&key, change, "t").await, Ok(b"t".into()));
    }
    let simulated: [Change; _] = [
        |claims| claims["submods"]["cpu"]["ear_attester_claims"] = json!({ "sample": {} }),
        |claims| claims["submods"]["cpu"]["ear_attester_claims"] = json!({ "basis": "simulated" }),
        |claims| claims["sub"] = "web-1\u{7}".into(),
    ];
    for (change, basis) in simulated.into_iter().zip(["simulated", "simulated", "hardware"]) {
        fetch(&key, Some(change), "t").await.unwrap();
        assert_eq!(world.records().await.pop().unwrap().facts.unwrap().basis.to_string(), basis);
    }
    assert_eq!(world.records().await.pop().unwrap().actor, r"issuer:lab:web-1\u{7}");
    assert_eq!(fetch(&Arc::new(SigningKey::generate()), unchanged, "t").await, Err(Code::ResultInvalid));
    assert_eq!(fetch(&key, unchanged, "s").await, Err(Code::OriginNotAccepted));

    let changes: [(Change, Code); _] = [
        (|claims| claims["submods"]["cpu"]["eat_nonce"] = b64u(&[1; 32]).into(), Code::NonceMismatch),
        (|claims| claims["eat_nonce"] = take(claims, "eat_nonce"), Code::NonceMismatch),
        (
            |claims| {
                claims["submods"]["gpu"] =
                    json!({ "ear_status": "affirming", "eat_nonce": take(claims, "eat_nonce") })
            },
            Code::NonceMismatch,
        ),
        (|claims| drop(take(claims, "ear_verified_attester_key")), Code::KeyMismatch),
        (|claims| claims["submods"]["cpu"]["ear_status"] = "warning".into(), Code::AppraisalDegraded),
        (|claims| claims["submods"]["cpu"]["ear_status"] = "none".into(), Code::AppraisalDegraded),
        (
            |claims| claims["submods"]["cpu"]["ear_trustworthiness_vector"]["executables"] = 33.into(),
            Code::AppraisalDegraded,
        ),
        (|claims| drop(take(claims, "ear_trustworthiness_vector")), Code::AppraisalDegraded),
        (
            |claims| claims["submods"]["gpu"] = json!({ "ear_status": "contraindicated" }),
            Code::AppraisalDegraded,
        ),
        (|claims| claims["submods"]["cpu"]["ear.status"] = "affirming".into(), Code::ResultInvalid),
        (
            |claims| claims["submods"]["cpu"]["ear_appraisal_policy_ids"] = json!(["db"]),
            Code::ReferenceNotAllowed,
        ),
        (|claims| claims["exp"] = claims["iat"].clone(), Code::ResultExpired),
        (|claims| claims["aud"] = "https://elsewhere.example".into(), Code::AudienceMismatch),
        (|claims| claims["cnf"] = json!({ "jwk": jwk(&SigningKey::generate()) }), Code::PossessionInvalid),
    ];
    for (index, (change, code)) in changes.into_iter().enumerate() {
        assert_eq!(fetch(&key, Some(change), "t").await, Err(code), "change {index}");
    }
}

#[test]
fn the_command_line_asks_a_program_for_the_ear() {
    let dev = Dev::start();
    dev.operator.write("issue", "#!/bin/sh\necho \"$1 $2\" >asked\necho not.an.ear\n");
    std::fs::set_permissions(dev.operator.path("issue"), std::fs::Permissions::from_mode(0o755)).unwrap();
    dev.guest("good").fails("fetch s --ear-from ./issue", 1, "RESULT_INVALID");
    let asked = String::from_utf8(dev.operator.read("asked")).unwrap();
    assert_eq!(asked.split_whitespace().map(str::len).collect::<Vec<_>>(), [43, 160]);
    dev.guest("good").fails("fetch s --ear-from ./absent", 2, "BAD_INPUT");
}
