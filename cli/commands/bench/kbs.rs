//! Trustee's protocol, as a guest with the sample TEE and a P-256 key speaks it. Each resource is decrypted.

use std::time::Duration;

use aws_lc_rs::digest::{SHA384, digest};
use clap::Args;
use keyvouch_client::{Bytes, Code, Result, Secret};
use keyvouch_host::read_text;
use keyvouch_protocol::{json, jwe::PrivateKey, kbs::PREFIX};
use reqwest::{
    Certificate, Client, RequestBuilder,
    header::{CONTENT_TYPE, COOKIE, SET_COOKIE},
};
use serde_json::{Value, json};

use super::load::{Load, Report};

#[derive(Args)]
pub(crate) struct Kbs {
    #[command(flatten)]
    load: Load,
}

#[derive(Clone)]
struct Connection {
    client: Client,
    base: String,
}

struct Session {
    connection: Connection,
    cookie: String,
    key: PrivateKey,
}

impl Kbs {
    pub(super) async fn handshakes(self) -> Result<Report> {
        self.load
            .run(
                async |number| self.connect(number),
                async |connection, name| connection.clone().attest().await?.fetch(name).await,
            )
            .await
    }

    pub(super) async fn fetches(self) -> Result<Report> {
        self.load.run(async |number| self.connect(number)?.attest().await, Session::fetch).await
    }

    fn connect(&self, number: u64) -> Result<Connection> {
        let (url, mut builder) =
            (self.load.url(number), Client::builder().no_proxy().timeout(Duration::from_secs(30)));
        keyvouch_client::Endpoint::new(url)?;
        if self.load.ca_cert.is_some() || url.starts_with("http://") {
            let pem = self.load.ca_cert.as_deref().map(read_text).transpose()?.unwrap_or_default();
            builder =
                builder.tls_certs_only(Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default());
        }
        let client = builder.build().map_err(|error| Code::BadInput.because(error))?;
        Ok(Connection { client, base: format!("{}{PREFIX}", url.trim_end_matches('/')) })
    }
}

impl Connection {
    async fn attest(self) -> Result<Session> {
        let request = json!({ "version": "0.4.0", "tee": "sample", "extra-params": "" });
        let ((cookie, challenge), key) = (send(self.post("auth", &request)).await?, PrivateKey::generate()?);
        // In the order of their canonical form.
        let bound =
            json!({ "additional-evidence": "", "nonce": challenge["nonce"], "tee-pubkey": key.jwk() });
        let report_data = Bytes::from(digest(&SHA384, bound.to_string().as_bytes()).as_ref());
        let attestation = json!({
            "runtime-data": { "nonce": challenge["nonce"], "tee-pubkey": key.jwk() },
            "tee-evidence": { "primary_evidence": { "svn": "1", "report_data": report_data }, "additional_evidence": "" },
        });
        send(self.post("attest", &attestation).header(COOKIE, &cookie)).await?;
        Ok(Session { connection: self, cookie, key })
    }

    fn post(&self, route: &str, body: &Value) -> RequestBuilder {
        self.client
            .post(format!("{}/{route}", self.base))
            .header(CONTENT_TYPE, "application/json")
            .body(body.to_string())
    }
}

impl Session {
    async fn fetch(&self, name: &str) -> Result<Secret> {
        let Connection { client, base } = &self.connection;
        let (_, jwe) =
            send(client.get(format!("{base}/resource/{name}")).header(COOKIE, &self.cookie)).await?;
        self.key
            .open(&jwe)
            .ok_or_else(|| Code::ReplyInvalid.because("the resource is not sealed to this key"))
    }
}

/// The answer's cookie, if it sets one, and its body.
async fn send(request: RequestBuilder) -> Result<(String, Value)> {
    let lost = |error| Code::TransportError.because(error);
    let response = request.send().await.map_err(lost)?;
    let cookie = response.headers().get(SET_COOKIE).and_then(|value| value.to_str().ok()?.split(';').next());
    let (cookie, status) = (cookie.unwrap_or_default().to_owned(), response.status());
    let body = response.bytes().await.map_err(lost)?;
    let code = match status.as_u16() {
        200 => return Ok((cookie, json::decode(&body)?)),
        401 | 403 => Code::AccessDenied,
        404 => Code::NotFound,
        429 | 502..=504 => Code::Unavailable,
        _ => Code::ReplyInvalid,
    };
    Err(code.because(format!("the server answered {status}: {:.300}", String::from_utf8_lossy(&body))))
}
