//! Guests and administrators that speak Trustee's protocol.

mod admin;
mod forms;
mod handshake;
mod tpm;

use aws_lc_rs::digest::{SHA384, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::support::{jose::TeeKey, mock::http, process::Dev};

/// One session, from `/auth` on.
struct Kbs {
    base: String,
    cookie: String,
    nonce: Value,
    key: TeeKey,
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn sample(report_data: &[u8]) -> Value {
    json!({ "svn": "1", "report_data": base64(report_data) })
}

async fn answer(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (response.status().as_u16(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default())
}

/// The code of a refusal that a Trustee client answers by attesting again.
#[track_caller]
fn refusal((status, body): (u16, Value)) -> String {
    assert!(status == 401 && body["type"].is_string() && body["detail"].is_string(), "{status} {body}");
    body["code"].as_str().unwrap().into()
}

/// A request as `kbs-client config` makes it.
async fn administer(dev: &Dev, token: &str, method: Method, path: &str, body: impl ToString) -> (u16, Value) {
    answer(
        http()
            .request(method, format!("{}/kbs/v0/{path}", dev.serving.url))
            .bearer_auth(token)
            .body(body.to_string()),
    )
    .await
}

impl Kbs {
    async fn auth(url: &str, tee: &str) -> Self {
        let (base, body) =
            (format!("{url}/kbs/v0"), json!({ "version": "0.4.0", "tee": tee, "extra-params": "" }));
        let response = http().post(format!("{base}/auth")).body(body.to_string()).send().await.unwrap();
        let cookie = response.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().into();
        let challenge: Value = serde_json::from_slice(&response.bytes().await.unwrap()).unwrap();
        Self { base, cookie, nonce: challenge["nonce"].clone(), key: TeeKey::generate() }
    }

    /// A sample guest that has attested, and its token.
    async fn attested(url: &str) -> (Self, String) {
        let kbs = Self::auth(url, "sample").await;
        let (status, reply) = kbs.attest(&kbs.attestation("", sample)).await;
        assert_eq!(status, 200, "{reply}");
        (kbs, reply["token"].as_str().unwrap().into())
    }

    /// What a report binds: with `devices` the CPU's, and without, a device's.
    fn digest(&self, devices: Option<&str>) -> Vec<u8> {
        let mut runtime = json!({ "nonce": self.nonce, "tee-pubkey": self.key.jwk() });
        if let Some(devices) = devices {
            runtime["additional-evidence"] = devices.into();
        }
        digest(&SHA384, runtime.to_string().as_bytes()).as_ref().into()
    }

    fn attestation(&self, devices: &str, report: impl FnOnce(&[u8]) -> Value) -> Value {
        json!({
            "runtime-data": { "nonce": self.nonce, "tee-pubkey": self.key.jwk() },
            "tee-evidence": { "primary_evidence": report(&self.digest(Some(devices))), "additional_evidence": devices },
        })
    }

    async fn attest(&self, attestation: &Value) -> (u16, Value) {
        answer(
            http()
                .post(format!("{}/attest", self.base))
                .header("cookie", &self.cookie)
                .body(attestation.to_string()),
        )
        .await
    }

    async fn get(&self, resource: &str) -> (u16, Value) {
        answer(http().get(format!("{}/resource/{resource}", self.base)).header("cookie", &self.cookie)).await
    }

    async fn get_by_token(&self, token: &str, resource: &str) -> (u16, Value) {
        answer(http().get(format!("{}/resource/{resource}", self.base)).bearer_auth(token)).await
    }

    async fn fetch(&self, resource: &str) -> String {
        let (status, jwe) = self.get(resource).await;
        assert_eq!(status, 200, "{jwe}");
        String::from_utf8(self.key.open(&jwe)).unwrap()
    }

    /// The true cause of a refusal, from the audit log.
    async fn denial(&self, dev: &Dev, resource: &str) -> String {
        let (status, error) = self.get(resource).await;
        assert_eq!(status, 401, "{error}");
        dev.explain(&error)["code"].as_str().unwrap().into()
    }
}
