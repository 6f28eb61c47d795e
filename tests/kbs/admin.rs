//! Moving over: what `kbs-client config` sets, and importing a store.

use keyvouch_protocol::{
    Clock,
    crypto::{SigningKey, b64u},
    jws,
};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Kbs, administer, base64, refusal, sample};
use crate::support::process::Dev;

const KEY: &str = "default/key/1";

async fn post(dev: &Dev, token: &str, path: &str, body: impl ToString) {
    let (status, reply) = administer(dev, token, Method::POST, path, body).await;
    assert_eq!(status, 200, "{path}: {reply}");
}

fn policy(id: &str, rules: &str) -> Value {
    json!({ "type": "rego", "policy_id": id, "policy": b64u(format!("package policy\nimport rego.v1\n{rules}\n").as_bytes()) })
}

fn values(named: Value) -> Value {
    json!({ "version": "0.1.0", "type": "sample", "payload": base64(named.to_string()) })
}

fn delegate(dev: &Dev, name: &str, role: &str) -> String {
    dev.operator.json(&format!("token create {name} --role {role}"))["token"].as_str().unwrap().into()
}

#[tokio::test]
async fn a_resource_is_set_replaced_and_deleted() {
    let dev = Dev::start();
    let (token, (kbs, _), path) =
        (dev.operator.get("TOKEN"), Kbs::attested(&dev.serving.url).await, "resource/shop/key/1");
    for value in ["first\n", "second"] {
        post(&dev, token, path, value).await;
        assert_eq!(kbs.fetch("shop/key/1").await, value);
    }
    assert_eq!(administer(&dev, token, Method::DELETE, path, "").await.0, 200);
    assert_eq!(kbs.denial(&dev, "shop/key/1").await, "KEY_DISABLED");
    post(&dev, token, path, "third").await;
    assert_eq!(kbs.fetch("shop/key/1").await, "third");

    dev.secret(KEY, "--allow sample");
    post(&dev, token, "resource/default/key/1", "its rules stay").await;
    assert_eq!(kbs.denial(&dev, KEY).await, "ORIGIN_NOT_ACCEPTED");
}

#[tokio::test]
async fn each_route_needs_an_admin_and_reaches_only_their_namespaces() {
    let dev = Dev::start();
    let (tenant, sealer) = (delegate(&dev, "tenant", "admin:tenant"), delegate(&dev, "sealer", "sealer:*"));
    for (method, path) in [
        (Method::POST, "resource/default/key/1"),
        (Method::DELETE, "resource/default/key/1"),
        (Method::POST, "resource-policy"),
        (Method::GET, "resource-policy"),
        (Method::POST, "attestation-policy"),
        (Method::POST, "reference-value"),
        (Method::GET, "reference-value/svn"),
    ] {
        assert_eq!(refusal(administer(&dev, "nobody", method.clone(), path, "").await), "UNAUTHENTICATED");
        assert_eq!(refusal(administer(&dev, &sealer, method, path, "").await), "FORBIDDEN");
    }
    assert_eq!(
        refusal(administer(&dev, &tenant, Method::POST, "resource/default/key/1", "").await),
        "FORBIDDEN"
    );

    let (kbs, _) = Kbs::attested(&dev.serving.url).await;
    for name in [KEY, "tenant/key/1"] {
        dev.secret(name, "--allow sample --accept kbs");
    }
    post(&dev, &tenant, "resource-policy", policy("", "default allow := false")).await;
    assert_eq!(kbs.fetch(KEY).await, KEY);
    assert_eq!(kbs.denial(&dev, "tenant/key/1").await, "POLICY_DENIED");

    post(&dev, dev.operator.get("TOKEN"), "resource-policy", policy("", "default allow := false")).await;
    post(&dev, &tenant, "resource-policy", policy("", "default allow := true")).await;
    assert_eq!(refusal(kbs.get("tenant/key/1").await), "ACCESS_DENIED");

    post(
        &dev,
        dev.operator.get("TOKEN"),
        "resource-policy",
        policy("", "allow if input.submods.cpu0.blessed"),
    )
    .await;
    let blessing = r#"trust_claims := {"hardware": 2}
        extensions := [{"name": "blessed", "value": true}]"#;
    for (author, status) in [(&*tenant, 401), (dev.operator.get("TOKEN"), 200)] {
        post(&dev, author, "attestation-policy", policy("default_cpu", blessing)).await;
        assert_eq!(kbs.get("tenant/key/1").await.0, status);
    }
}

#[tokio::test]
async fn the_native_protocol_is_no_way_around_a_resource_policy() {
    let dev = Dev::start();
    post(&dev, dev.operator.get("TOKEN"), "resource/default/key/1", "value").await;
    dev.guest("good").fails("fetch default/key/1", 1, "ACCESS_DENIED");
    dev.operator.ok("key update default/key/1 --allow good");
    assert_eq!(dev.guest("good").ok("fetch default/key/1"), "value");
}

#[tokio::test]
async fn resource_policies_see_trustees_input_and_only_narrow() {
    let dev = Dev::start();
    let (token, kbs) = (dev.operator.get("TOKEN"), Kbs::auth(&dev.serving.url, "sample").await);
    dev.secret(KEY, "--allow sample --accept kbs");
    let mut attestation =
        kbs.attestation(&json!({ "sampledevice": sample(&kbs.digest(None)) }).to_string(), sample);
    let init_data = r#"algorithm = "sha256"
        [data]
        role = "web"
        "aa.toml" = "[broker]\nport = 7"
        "policy.rego" = 'policy_data := {"containers":[{"OCI":{"Process":{"User":{"UID":9}}}}]}'"#;
    attestation["init-data"] = json!({ "format": "toml", "body": init_data });
    assert_eq!(kbs.attest(&attestation).await.0, 200);

    let preamble = "cpu := input.submods.cpu0\nseen := cpu[\"ear.veraison.annotated-evidence\"]\nallow if";
    for (condition, status) in [
        (
            r#"{ data.plugin == "resource"; data["resource-path"] == ["default", "key", "1"]; data.query.v == "2" }"#,
            200,
        ),
        (r#"concat("/", data["resource-path"]) == base64.decode("ZGVmYXVsdC9rZXkvMQ==")"#, 200),
        (
            r#"{ cpu["ear.status"] == "affirming"; cpu["ear.trustworthiness-vector"]["file-system"] == 0 }"#,
            200,
        ),
        (
            r#"{ seen.sample.platform_version.minor == 4; seen.runtime_data_claims["tee-pubkey"].kty == "EC" }"#,
            200,
        ),
        (
            r#"{ seen.init_data_claims.role == "web"; seen.init_data_claims["aa.toml"].broker.port == 7 }"#,
            200,
        ),
        (r#"cpu["ear.trustee.identifiers"].validated.container_uids == [9]"#, 200),
        (r#"input.submods.gpu0["ear.status"] == "warning""#, 200),
        (r#"split(data["resource-path"], "/")[1] == "default""#, 200),
        (r#"data["resource-path"] != "resource/default/key/1""#, 401),
        (r#"data["resource-path"] != `resource/default/key/1` # no data.plugin yet"#, 401),
        (r#"{ not data["resource-path"][1] == "key" } # was "resource/default/key/1""#, 401),
        ("not seen.sample", 401),
    ] {
        post(&dev, token, "resource-policy", policy("", &format!("{preamble} {condition}"))).await;
        assert_eq!(kbs.get("default/key/1?v=2").await.0, status, "{condition}");
    }
    let (status, error) =
        administer(&dev, token, Method::POST, "resource-policy", policy("", "allow if http.send({})")).await;
    assert_eq!((status, &error["code"]), (400, &json!("POLICY_INVALID")));

    post(&dev, token, "resource-policy", policy("", "default allow := true")).await;
    dev.operator.ok("reference revoke sample");
    assert_eq!(kbs.denial(&dev, KEY).await, "MEASUREMENT_REJECTED");
}

#[tokio::test]
async fn reference_values_become_references_and_feed_attestation_policies() {
    let dev = Dev::start();
    let (token, (kbs, _)) = (dev.operator.get("TOKEN"), Kbs::attested(&dev.serving.url).await);
    post(&dev, token, "resource/default/key/1", "value").await;
    dev.operator.ok("reference revoke sample");
    for named in [
        json!({ "launch_digest": ["abcde", "other"] }),
        json!({ "svn": ["1", "3"] }),
        json!({ "major_version": 1 }),
        json!({ "minimum_minor_version": 4 }),
    ] {
        assert_eq!(kbs.get(KEY).await.0, 401);
        post(&dev, token, "reference-value", values(named)).await;
    }
    assert_eq!(kbs.fetch(KEY).await, "value");
    assert_eq!(
        administer(&dev, token, Method::GET, "reference-value/svn", "").await,
        (200, json!(["1", "3"]))
    );
    for (svn, status) in [("2", 401), ("1", 200)] {
        post(&dev, token, "reference-value", values(json!({ "svn": [svn] }))).await;
        assert_eq!(kbs.get(KEY).await.0, status);
    }
    assert_eq!(
        administer(&dev, token, Method::POST, "reference-value", values(json!({ "mr_td": ["any"] }))).await.0,
        400
    );

    let rules = "default seen := 97\nseen := 2 if input.sample.svn in query_reference_value(\"mine\")\ntrust_claims := {\"hardware\": seen}";
    post(&dev, token, "attestation-policy", policy("default_cpu", rules)).await;
    assert_eq!(kbs.denial(&dev, KEY).await, "APPRAISAL_DEGRADED");
    post(&dev, token, "reference-value", values(json!({ "mine": ["1"] }))).await;
    assert_eq!(kbs.fetch(KEY).await, "value");

    for reference in dev.operator.rows("reference list").iter().filter(|row| row["revoked"].is_null()) {
        dev.operator.ok(&format!("reference revoke {}", reference["name"].as_str().unwrap()));
    }
    post(&dev, token, "reference-value", values(json!({ "unrelated": 1 }))).await;
    assert_eq!(refusal(kbs.get(KEY).await), "MEASUREMENT_REJECTED");
}

#[tokio::test]
async fn trustees_own_admin_key_counts_only_here_and_only_in_its_namespace() {
    let (key, file) = (SigningKey::generate(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, json!({ "kty": "OKP", "crv": "Ed25519", "x": b64u(&key.public().0) }).to_string())
        .unwrap();
    let dev =
        Dev::start_with(&format!("--kbs-admin-key {} --kbs-admin-namespace shop", file.path().display()));
    let sign = |claims: Value| jws::sign(&json!({ "alg": "EdDSA" }), &claims, |message| key.sign(message));
    let later = keyvouch_host::SystemClock.now().plus(3600).0;
    let good = sign(json!({ "exp": later }));
    post(&dev, &good, "resource/shop/key/1", "value").await;
    for (token, path, code) in [
        (good.clone(), "resource/default/key/1", "FORBIDDEN"),
        (sign(json!({ "exp": later, "role": "reader" })), "resource/shop/key/1", "FORBIDDEN"),
        (sign(json!({ "exp": 1 })), "resource/shop/key/1", "UNAUTHENTICATED"),
        (sign(json!({})), "resource/shop/key/1", "UNAUTHENTICATED"),
    ] {
        assert_eq!(refusal(administer(&dev, &token, Method::POST, path, "value").await), code);
    }
    dev.operator.with("TOKEN", good).fails("key list", 1, "UNAUTHENTICATED");
}

#[tokio::test]
async fn a_file_store_is_imported_in_either_layout() {
    let dev = Dev::start();
    let (operator, (kbs, _)) = (&dev.operator, Kbs::attested(&dev.serving.url).await);
    operator.write("store/repository/default/key/1", "old\r\n");
    operator.write("store/repository/shop\\x2Fcert\\x2Fweb", "\u{feff}new");
    operator.write("store/repository/stray", "");
    assert!(
        operator.fails("import trustee store", 2, "BAD_INPUT")["detail"].as_str().unwrap().contains("stray")
    );
    std::fs::remove_file(operator.path("store/repository/stray")).unwrap();
    assert_eq!(operator.rows("import trustee store --dry-run").len(), 2);
    assert!(operator.rows("key list").is_empty());

    operator.ok("import trustee store");
    operator.write("store/repository/default/key/1", "changed");
    assert_eq!(operator.rows("import trustee store/repository")[0]["outcome"], "kept");
    assert_eq!([kbs.fetch(KEY).await, kbs.fetch("shop/cert/web").await], ["old\r\n", "\u{feff}new"]);
    operator.ok("import trustee store --replace");
    assert_eq!(kbs.fetch(KEY).await, "changed");
}
