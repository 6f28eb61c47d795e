//! A backend that echoes, guards before it, and requests with chosen fields.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader},
    net::TcpListener,
    process::{Child, Command, Stdio},
};

use actix_web::{App, HttpRequest, HttpServer, web};
use keyvouch_protocol::jws::Jws;
use reqwest::RequestBuilder;
use serde_json::{Value, json};

use crate::support::process::Shell;

pub(super) const ORIGIN: &str = "https://orders.example";
pub(super) const WIT: &str = "Workload-Identity-Token";
pub(super) const EVIDENCE: &str = "Workload-Evidence";
pub(super) const RESULT: &str = "Workload-Attestation-Result";

pub(super) type Fields = BTreeMap<String, String>;

/// A process that is killed when this drops.
pub(super) struct Running(pub(super) Child);

impl Running {
    pub(super) fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// `keyvouch guard` for [`ORIGIN`], with no token, and its URL.
pub(super) fn guard(shell: &Shell, words: &str) -> (Running, String) {
    let shell = shell.with("TOKEN", "").with("ORIGIN", ORIGIN);
    let mut guard = Running::start(
        shell.command(&format!("guard --json --listen 127.0.0.1:0 {words}")).stdout(Stdio::piped()),
    );
    let mut line = String::new();
    BufReader::new(guard.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    (guard, serde_json::from_str::<Value>(&line).unwrap()["url"].as_str().unwrap().into())
}

pub(super) async fn echo(request: HttpRequest, body: String) -> web::Json<Value> {
    let fields: Vec<_> =
        request.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect();
    web::Json(json!({ "fields": BTreeMap::from_iter(fields.clone()), "lines": fields, "body": body }))
}

/// Serves [`echo`] until the test's runtime ends, and returns its URL.
pub(super) fn backend() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let server = HttpServer::new(|| App::new().default_service(web::to(echo)));
    tokio::spawn(server.workers(1).disable_signals().listen(listener).unwrap().run());
    url
}

/// What `keyvouch wimse headers` prints for a target under [`ORIGIN`], and further words.
pub(super) fn headers(guest: &Shell, words: &str) -> Fields {
    serde_json::from_str(&guest.ok(&format!("wimse headers {ORIGIN}{words}"))).unwrap()
}

/// `fields` with one of them set, or with `None` removed.
pub(super) fn with(fields: &Fields, name: &str, value: Option<&str>) -> Fields {
    let mut fields = fields.clone();
    fields.remove(name);
    fields.extend(value.map(|value| (name.into(), value.into())));
    fields
}

/// The status, and the body if it is JSON.
pub(super) async fn send(request: RequestBuilder, fields: &Fields) -> (u16, Value) {
    let request = fields.iter().fold(request, |request, (name, value)| request.header(name, value));
    let response = request.send().await.unwrap();
    (response.status().as_u16(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default())
}

/// The status and the code, as text.
pub(super) async fn verdict(request: RequestBuilder, fields: &Fields) -> String {
    let (status, body) = send(request, fields).await;
    format!("{status} {}", body["code"].as_str().unwrap_or("OK"))
}

/// A token's claims, unverified.
pub(super) fn claims(token: &str) -> Value {
    serde_json::from_slice(Jws::parse(token.trim()).unwrap().unverified_payload()).unwrap()
}
