//! A broker, a model server, and the two proxies as processes.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Child, Stdio},
    sync::atomic::{AtomicUsize, Ordering},
};

use serde_json::Value;

use super::servers::Model;
use crate::support::background::eventually;
use crate::support::{
    mock,
    process::{Dev, Shell},
};

pub(super) struct Rig {
    pub(super) dev: Dev,
    pub(super) model: Model,
    /// Has the pin, and no token.
    pub(super) user: Shell,
}

impl Rig {
    pub(super) fn start() -> Self {
        let dev = Dev::start();
        Self { model: Model::start(), user: dev.operator.with("TOKEN", ""), dev }
    }

    /// A simulated TDX guest that the reference `tdx` approves, with a model in `weights`.
    pub(super) fn tdx_guest(&self) -> Shell {
        let guest = self.dev.guest("tdx").with("ATTESTER", "sim-tdx");
        self.dev.approve("tdx", &guest);
        guest.write("weights", "the weights");
        guest
    }

    pub(super) fn front(&self, guest: &Shell, words: &str) -> Running {
        Running::start(guest, &format!("front --upstream {} {words}", self.model.url))
    }

    pub(super) fn connect(&self, url: &str, words: &str) -> Running {
        Running::start(&self.user, &format!("connect {url} {words}"))
    }

    /// A `connect` that has to refuse the server, and its error.
    #[track_caller]
    pub(super) fn refuses(&self, url: &str, words: &str, code: &str) -> Value {
        self.user.fails(&format!("connect {url} --listen 127.0.0.1:0 {words}"), 1, code)
    }

    /// How often a guest's Evidence has been appraised.
    pub(super) fn quotes(&self) -> usize {
        self.dev.operator.rows("audit list").iter().filter(|record| record["outcome"] == "attested").count()
    }
}

/// A proxy that is ready. It is killed when this drops.
pub(super) struct Running {
    pub(super) child: Child,
    pub(super) url: String,
    pub(super) ready: Value,
    log: std::path::PathBuf,
}

impl Running {
    pub(super) fn start(shell: &Shell, line: &str) -> Self {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let log = shell.path(&format!("proxy-{}.log", STARTED.fetch_add(1, Ordering::Relaxed)));
        let mut command = shell.with("LISTEN", "127.0.0.1:0").command(&format!("{line} --json"));
        let mut child =
            command.stdout(Stdio::piped()).stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
        let mut first = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut first).unwrap();
        let ready: Value = serde_json::from_str(&first).unwrap_or_default();
        let running = Self { child, url: ready["url"].as_str().unwrap_or_default().into(), ready, log };
        assert!(!running.url.is_empty(), "keyvouch {line}: {}", running.log());
        running
    }

    pub(super) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub(super) fn events(&self, kind: &str) -> Vec<Value> {
        let log = self.log();
        let events = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["event"] == kind).collect()
    }

    /// The first event of this kind, once there is one.
    pub(super) fn event(&self, kind: &str) -> Value {
        eventually(|| self.events(kind).into_iter().next())
    }

    pub(super) fn get(&self, target: &str) -> reqwest::RequestBuilder {
        mock::http().get(format!("{}{target}", self.url))
    }

    pub(super) fn post(&self, target: &str, body: impl Into<reqwest::Body>) -> reqwest::RequestBuilder {
        mock::http().post(format!("{}{target}", self.url)).body(body)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The status of a problem document, and its code.
pub(super) async fn problem(request: reqwest::RequestBuilder) -> (u16, String) {
    let response = request.send().await.unwrap();
    let status = response.status().as_u16();
    let document: Value = serde_json::from_slice(&response.bytes().await.unwrap()).unwrap();
    (status, document["code"].as_str().unwrap().into())
}
