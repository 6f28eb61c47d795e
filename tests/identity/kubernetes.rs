//! Pods that enrol with projected tokens. The cluster is a key, and a JWK set that the test writes or serves.

use std::{
    net::TcpListener,
    sync::{Arc, Mutex},
};

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Clock, cbor,
    hpke::{PrivateKey, Suite},
    kubernetes::PodRequest,
    reply::route,
};
use serde_json::{Value, json};

use crate::support::{
    mock,
    process::{Dev, Shell},
};

const ISSUER: &str = "https://cluster.example";

struct Cluster(EncodingKey);

impl Cluster {
    fn new() -> Self {
        Self(EncodingKey::from_ec_der(
            &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der(),
        ))
    }

    fn key_set(&self) -> String {
        json!({ "keys": [Jwk::from_encoding_key(&self.0, Algorithm::ES256).unwrap()] }).to_string()
    }

    /// A dev broker that trusts this cluster, where the account `shop:api` may enrol as `api` and fetch `s`.
    fn broker(&self, words: &str) -> Dev {
        let dev = Dev::start_with(&format!("--kubernetes-issuer {ISSUER} {words}"));
        dev.operator.ok("reference add api --software --service-account shop:api");
        dev.secret("s", "--allow api --accept software");
        dev
    }

    /// A pod with a token as the kubelet projects it, but for `changes`.
    fn pod(&self, dev: &Dev, uid: &str, changes: Value) -> Shell {
        let mut claims = json!({
            "iss": ISSUER, "aud": [format!("urn:keyvouch:{}", dev.serving.pin)], "exp": SystemClock.now().0 + 600,
            "sub": "system:serviceaccount:shop:api",
            "kubernetes.io": { "namespace": "shop", "pod": { "name": "api-0", "uid": uid } },
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let (token, file) =
            (jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &self.0), format!("{uid}.token"));
        dev.operator.write(&file, token.unwrap() + "\n");
        let pod = dev.operator.with("TOKEN", "").with("STATE_DIR", uid);
        pod.with("SERVICE_ACCOUNT_TOKEN", file).with("ENROL_AS", "api")
    }
}

fn start() -> (Cluster, Dev, tempfile::NamedTempFile) {
    let (cluster, file) = (Cluster::new(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, format!("\u{feff}{}\r\n", cluster.key_set())).unwrap();
    let dev = cluster.broker(&format!("--kubernetes-jwks {}", file.path().display()));
    (cluster, dev, file)
}

#[test]
fn only_a_current_token_of_the_references_account_enrols() {
    let (cluster, dev, _file) = start();
    for changes in [
        json!({ "iss": "https://other.example" }),
        json!({ "aud": ["https://kubernetes.default.svc"] }),
        json!({ "exp": SystemClock.now().0 - 1 }),
        json!({ "sub": "system:serviceaccount:other:api" }),
        json!({ "sub": "shop:api" }),
        json!({ "kubernetes.io": { "namespace": "shop" } }),
    ] {
        cluster.pod(&dev, "a", changes).fails("fetch s", 1, "SERVICE_ACCOUNT_INVALID");
    }
    Cluster::new().pod(&dev, "a", json!({})).fails("fetch s", 1, "SERVICE_ACCOUNT_INVALID");
    dev.operator.ok("reference add plain --software");
    let pod = cluster.pod(&dev, "a", json!({}));
    pod.with("ENROL_AS", "plain").fails("fetch s", 1, "SERVICE_ACCOUNT_INVALID");
    pod.with("NAMESPACE", "team").fails("fetch s", 1, "SERVICE_ACCOUNT_INVALID");
    assert_eq!(pod.ok("fetch s"), "s");

    // A revoked pod still has its token.
    dev.operator.ok(&format!("identity revoke {}", pod.ok("chain id")));
    pod.fails("fetch s", 1, "IDENTITY_REVOKED");
    pod.with("STATE_DIR", "wiped").fails("fetch s", 1, "IDENTITY_REVOKED");
    assert_eq!(cluster.pod(&dev, "b", json!({})).ok("fetch s"), "s");
    dev.operator.ok("reference revoke api");
    cluster.pod(&dev, "c", json!({})).fails("fetch s", 1, "SERVICE_ACCOUNT_INVALID");
}

#[test]
fn a_reference_can_demand_both_hardware_and_an_account() {
    let (cluster, dev, _file) = start();
    dev.guest("sealed").ok("evidence collect --out evidence");
    dev.operator.ok("reference add sealed --from-evidence evidence --service-account shop:api");
    dev.secret("t", "--allow sealed");
    dev.guest("sealed").fails("fetch t", 1, "CREDENTIAL_REQUIRED");
    let pod = cluster.pod(&dev, "a", json!({})).with("ENROL_AS", "sealed").with("ATTESTER", "sim-snp");
    pod.with("SIM_IMAGE", "evil").fails("fetch t", 1, "MEASUREMENT_REJECTED");
    assert_eq!(pod.with("SIM_IMAGE", "sealed").ok("fetch t"), "t");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_clusters_keys_are_fetched_and_a_proxy_cannot_use_the_token() {
    let (cluster, bearer) = (Cluster::new(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&bearer, "the-brokers-own\n").unwrap();
    let (listener, keys) = (TcpListener::bind("127.0.0.1:0").unwrap(), cluster.key_set());
    let words = format!(
        "--kubernetes-jwks http://{} --kubernetes-bearer-file {}",
        listener.local_addr().unwrap(),
        bearer.path().display()
    );
    let api = move |request: HttpRequest| {
        let known =
            request.headers().get("authorization").is_some_and(|value| value == "Bearer the-brokers-own");
        std::future::ready(if known {
            HttpResponse::Ok().body(keys.clone())
        } else {
            HttpResponse::Forbidden().finish()
        })
    };
    let server = HttpServer::new(move || App::new().default_service(web::to(api.clone())));
    tokio::spawn(server.workers(1).disable_signals().listen(listener).unwrap().run());
    let dev = cluster.broker(&words);

    let seen = Arc::new(Mutex::new(Vec::new()));
    let shared = Arc::clone(&seen);
    let proxy = mock::proxy(&dev.serving.url, move |request, response| {
        shared.lock().unwrap().extend(request.body.iter().filter(|_| request.target == route::ENROL_POD));
        response
    });
    assert_eq!(cluster.pod(&dev, "a", json!({})).with("URL", proxy).ok("fetch s"), "s");
    let body = seen.lock().unwrap().clone();
    assert!(!String::from_utf8_lossy(&body).contains("eyJ0eXAi"));
    let mut diverted: PodRequest = cbor::decode(&body).unwrap();
    diverted.key = PrivateKey::generate(Suite::X25519).public().to_cose();
    for (body, expected) in [(body, "SESSION_SPENT"), (cbor::encode(&diverted), "SERVICE_ACCOUNT_INVALID")] {
        let answer = mock::send(&format!("{}{}", dev.serving.url, route::ENROL_POD), body).await;
        assert_eq!(serde_json::from_slice::<Value>(&answer.body).unwrap()["code"], expected);
    }
}

#[test]
fn a_broker_trusts_no_cluster_unless_it_is_told_to() {
    let dev = Dev::start();
    dev.operator.ok("reference add api --software --service-account shop:api");
    Cluster::new().pod(&dev, "a", json!({})).fails("fetch s", 1, "SERVICE_ACCOUNT_INVALID");
    dev.operator.fails(&format!("serve --dev --data-dir new --kubernetes-issuer {ISSUER}"), 2, "BAD_INPUT");
    dev.operator.run("reference add b --software --service-account api").exits(2);
}
