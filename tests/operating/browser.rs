//! Headless Chromium, driven over WebDriver.

use std::{env, fs, path::Path, process::Command};

use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{
    background::{Background, free_port},
    mock,
};

/// It can resolve no name, so loopback is all that it reaches.
const FLAGS: &str = "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage \
    --hide-scrollbars --window-size=1280,1000";

pub(super) struct Browser {
    session: String,
    _driver: Background,
    _profile: TempDir,
}

impl Browser {
    pub(super) async fn start() -> Self {
        let (port, profile) = (free_port(), TempDir::new().unwrap());
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={port}")).env("TMPDIR", profile.path());
        let driver = Background::listening(&mut driver, port, &profile.path().join("driver.log"));
        let only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
        let flags: Vec<_> = FLAGS.split_whitespace().chain([only_loopback]).collect();
        let wanted = json!({
            "goog:chromeOptions": { "args": flags },
            "goog:loggingPrefs": { "browser": "SEVERE" },
            "timeouts": { "implicit": 60_000 },
        });
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { session, _driver: driver, _profile: profile };
        let started = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } })).await;
        browser.session += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser
    }

    pub(super) async fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).await;
    }

    /// Waits for an element, and returns its route.
    pub(super) async fn find(&self, xpath: &str) -> String {
        let found = self.post("/element", json!({ "using": "xpath", "value": xpath })).await;
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    pub(super) async fn click(&self, xpath: &str) {
        self.post(&format!("{}/click", self.find(xpath).await), json!({})).await;
    }

    pub(super) async fn write(&self, xpath: &str, text: &str) {
        self.post(&format!("{}/value", self.find(xpath).await), json!({ "text": text })).await;
    }

    pub(super) async fn text(&self, xpath: &str) -> String {
        let route = format!("{}/text", self.find(xpath).await);
        self.call(Method::GET, &route, None).await.as_str().unwrap().into()
    }

    pub(super) async fn evaluate(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({ "script": script, "args": [] })).await
    }

    /// What its own console has shown as errors since the last call.
    pub(super) async fn errors(&self) -> Value {
        self.post("/se/log", json!({ "type": "browser" })).await
    }

    /// Saves the page in both colour schemes, if `KEYVOUCH_TEST_SCREENSHOTS` names a directory.
    pub(super) async fn photograph(&self, name: &str) {
        let Some(dir) = env::var_os("KEYVOUCH_TEST_SCREENSHOTS") else { return };
        for scheme in ["dark", "light"] {
            let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
            self.post("/goog/cdp/execute", json!({ "cmd": "Emulation.setEmulatedMedia", "params": media }))
                .await;
            let image = self.call(Method::GET, "/screenshot", None).await;
            let file = Path::new(&dir).join(format!("{name}-{scheme}.png"));
            fs::write(file, BASE64_STANDARD.decode(image.as_str().unwrap()).unwrap()).unwrap();
        }
    }

    async fn post(&self, route: &str, body: Value) -> Value {
        self.call(Method::POST, route, Some(body)).await
    }

    async fn call(&self, method: Method, route: &str, body: Option<Value>) -> Value {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        let request = mock::http().request(method, format!("{}{route}", self.session));
        let response = request.body(body.clone()).send().await.unwrap();
        let status = response.status();
        let mut answer: Value = serde_json::from_slice(&response.bytes().await.unwrap()).unwrap();
        assert_eq!(status, 200, "{route} {body}: {}", answer["value"]["message"]);
        answer["value"].take()
    }
}
