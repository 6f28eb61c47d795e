//! `/auth`, `/attest` and resources, each with one thing changed.

use keyvouch_protocol::crypto::b64u;
use serde_json::{Value, json};

use super::{Kbs, answer, refusal, sample};
use crate::{
    interop::python,
    support::{
        jose::TeeKey,
        mock::http,
        process::{Dev, Serving, Shell},
        wire::World,
    },
};

const KEY: &str = "default/key/1";

fn start() -> Dev {
    let dev = Dev::start();
    dev.secret(KEY, "--allow sample --accept kbs");
    dev
}

#[tokio::test]
async fn a_cookie_and_a_token_work_on_any_replica_until_the_reference_is_revoked() {
    let dev = start();
    let (mut kbs, token) = Kbs::attested(&dev.serving.url).await;
    assert_eq!(kbs.fetch(KEY).await, KEY);
    let replica = Serving::start(&dev.operator, "--dev --data-dir data --replica other");
    kbs.base = format!("{}/kbs/v0", replica.url);
    assert_eq!(kbs.key.open(&kbs.get_by_token(&token, KEY).await.1), KEY.as_bytes());
    assert_eq!(dev.operator.rows(&format!("key holders {KEY}"))[0]["releases"], 2);

    dev.operator.ok("reference revoke sample");
    assert_eq!(kbs.denial(&dev, KEY).await, "MEASUREMENT_REJECTED");
    assert_eq!(refusal(kbs.get_by_token(&token, KEY).await), "MEASUREMENT_REJECTED");
    assert_eq!(dev.operator.rows("audit list --outcome denied").len(), 1);
}

#[tokio::test]
async fn a_key_serves_them_only_if_it_says_so_and_only_in_its_namespace() {
    let dev = start();
    dev.secret("default/key/native", "--allow sample");
    dev.secret("default/key/other", "--allow good --accept kbs");
    dev.secret("tenant/key/1", "--allow sample --accept kbs");
    dev.operator.ok("key create default/key/wraps --allow sample --accept kbs");
    let (kbs, _) = Kbs::attested(&dev.serving.url).await;
    let mut told = Vec::new();
    for (tag, cause) in [
        ("native", "ORIGIN_NOT_ACCEPTED"),
        ("other", "REFERENCE_NOT_ALLOWED"),
        ("wraps", "WRONG_KEY_TYPE"),
        ("none", "KEY_NOT_FOUND"),
    ] {
        assert_eq!(kbs.denial(&dev, &format!("default/key/{tag}")).await, cause);
        let (status, error) = kbs.get(&format!("default/key/{tag}")).await;
        told.push((status, ["type", "code", "detail"].map(|member| error[member].clone())));
    }
    assert!(told.iter().all(|answer| *answer == told[0]), "{told:?}");
    assert_eq!(kbs.fetch("tenant/key/1").await, "tenant/key/1");
    assert_eq!(kbs.denial(&dev, "stranger/key/1").await, "MEASUREMENT_REJECTED");
}

#[tokio::test]
async fn a_nonce_allows_one_attempt() {
    let dev = start();
    let rsa = |algorithm: &str, bytes| json!({ "kty": "RSA", "alg": algorithm, "n": b64u(&vec![0xFF; bytes]), "e": "AQAB" });
    let mut off_curve = TeeKey::generate().jwk();
    off_curve["y"] = off_curve["x"].clone();
    for (path, value, code) in [
        ("/runtime-data/nonce", json!("AAAA"), "NONCE_MISMATCH"),
        ("/runtime-data/tee-pubkey", TeeKey::generate().jwk(), "BINDING_INVALID"),
        ("/runtime-data/tee-pubkey", rsa("RSA1_5", 256), "KEY_CLAIM_INVALID"),
        ("/runtime-data/tee-pubkey", rsa("RSA-OAEP-256", 128), "KEY_CLAIM_INVALID"),
        ("/runtime-data/tee-pubkey", off_curve, "KEY_CLAIM_INVALID"),
        ("/tee-evidence/primary_evidence", sample(&[0; 48]), "BINDING_INVALID"),
        ("/tee-evidence/primary_evidence", Value::Null, "EVIDENCE_MALFORMED"),
        (
            "/tee-evidence/additional_evidence",
            json!(json!({ "sampledevice": sample(&[0; 48]) }).to_string()),
            "BINDING_INVALID",
        ),
        ("/tee-evidence/additional_evidence", json!(r#"{"hygondcu":{}}"#), "EVIDENCE_UNSUPPORTED"),
        ("/tee-evidence", Value::Null, "MALFORMED"),
    ] {
        let kbs = Kbs::auth(&dev.serving.url, "sample").await;
        let (good, mut bad) = (kbs.attestation("", sample), kbs.attestation("", sample));
        *bad.pointer_mut(path).unwrap() = value;
        assert_eq!(refusal(kbs.attest(&bad).await), code, "{path}");
        assert_eq!(refusal(kbs.attest(&good).await), "SESSION_SPENT", "{path}");
        assert_eq!(refusal(kbs.get(KEY).await), "SESSION_INVALID", "{path}");
    }
    let (kbs, _) = Kbs::attested(&dev.serving.url).await;
    assert_eq!(refusal(kbs.attest(&kbs.attestation("", sample)).await), "SESSION_SPENT");
}

#[tokio::test]
async fn a_device_has_to_answer_this_nonce() {
    let dev = start();
    for (answers, status) in [(true, 200), (false, 401)] {
        let kbs = Kbs::auth(&dev.serving.url, "sample").await;
        let nonce = if answers { kbs.digest(None) } else { vec![0; 48] };
        let devices = json!({ "sampledevice": sample(&nonce) }).to_string();
        assert_eq!(kbs.attest(&kbs.attestation(&devices, sample)).await.0, status);
    }
}

#[tokio::test]
async fn cookies_and_tokens_expire_and_cannot_be_forged() {
    let world = World::start().await;
    let (kbs, token) = Kbs::attested(world.server.url()).await;
    let (signed, _) = token.rsplit_once('.').unwrap();
    assert_eq!(
        refusal(kbs.get_by_token(&format!("{signed}.{}", b64u(&[0; 64])), KEY).await),
        "RESULT_INVALID"
    );
    assert_eq!(refusal(kbs.get_by_token(&token, KEY).await), "ACCESS_DENIED");
    world.clock.advance(300);
    assert_eq!(refusal(kbs.get(KEY).await), "SESSION_EXPIRED");
    assert_eq!(refusal(kbs.get_by_token(&token, KEY).await), "RESULT_EXPIRED");
}

#[tokio::test]
async fn a_production_broker_refuses_the_sample_and_answers_as_clients_expect() {
    let dir = tempfile::tempdir().unwrap();
    let serving = Serving::start(&Shell::new(&dir), "--data-dir data");
    let url = |path| format!("{}/kbs/v0/{path}", serving.url);
    for (version, tee, code) in [
        ("0.4.0", "sample", "UNTRUSTED_ROOT"),
        ("0.3.0", "snp", "MALFORMED"),
        ("0.4.0", "sgx", "EVIDENCE_UNSUPPORTED"),
    ] {
        let body = json!({ "version": version, "tee": tee, "extra-params": "" }).to_string();
        assert_eq!(refusal(answer(http().post(url("auth")).body(body)).await), code);
    }
    assert_eq!(refusal(answer(http().get(url("resource/default/key/1"))).await), "SESSION_INVALID");
    assert_eq!(answer(http().get(url("nope/a/b"))).await.0, 404);

    // The cookie's first byte names the TEE, and the guest can change it.
    let mut kbs = Kbs::auth(&serving.url, "snp").await;
    kbs.cookie = kbs.cookie.replacen("=00", "=05", 1);
    assert_eq!(refusal(kbs.attest(&kbs.attestation("", sample)).await), "UNTRUSTED_ROOT");
}

#[test]
#[ignore = "needs KEYVOUCH_PYTHON with jwcrypto"]
fn a_client_on_another_jose_library_opens_each_kind_of_reply() {
    let dev = start();
    for kind in ["P-256", "P-521", "RSA"] {
        assert_eq!(
            python(&dev.operator, "kbs_client.py", &[&dev.serving.url, kind, KEY]),
            KEY.repeat(2).as_bytes()
        );
    }
}
