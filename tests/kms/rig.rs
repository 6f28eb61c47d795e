//! A broker in this process, under a clock that the test moves, and the real binary as its clients.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use keyvouch_broker::{Server, Settings};
use keyvouch_host::SystemClock;
use keyvouch_protocol::{Clock, Timestamp};
use reqwest::Method;
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::support::process::Shell;

/// The system's time and an offset. Guests have no offset, and are refused while it exceeds a minute.
#[derive(Default)]
struct Shifted(AtomicI64);

impl Clock for Shifted {
    fn now(&self) -> Timestamp {
        Timestamp(SystemClock.now().0.saturating_add_signed(self.0.load(Ordering::SeqCst)))
    }
}

pub(super) struct Rig {
    pub(super) operator: Shell,
    server: Option<Server>,
    clock: Arc<Shifted>,
    pub(super) runtime: Runtime,
    _dir: TempDir,
}

impl Rig {
    /// A dev broker in `data/`, with the reference `good`. `prepare` may write files and change settings.
    pub(super) fn start(prepare: impl FnOnce(&Shell, &mut Settings)) -> Self {
        let (dir, runtime, clock) =
            (TempDir::new().unwrap(), Runtime::new().unwrap(), Arc::<Shifted>::default());
        let shell = Shell::new(&dir);
        let mut settings = Settings {
            dev: Some(true),
            data_dir: Some(shell.path("data")),
            listen: Some("127.0.0.1:0".into()),
            workers: Some(1),
            ..Settings::default()
        };
        prepare(&shell, &mut settings);
        let server = runtime.block_on(Server::start(settings, false, clock.clone())).unwrap();
        let rig =
            Self { operator: sourcing(&shell, "data"), server: Some(server), clock, runtime, _dir: dir };
        approve(&rig.operator, "good");
        rig
    }

    /// Puts the broker's clock this many seconds ahead of the system's.
    pub(super) fn shift(&self, seconds: i64) {
        self.clock.0.store(seconds, Ordering::SeqCst);
    }

    /// The operator's shell, with a new token that has these roles.
    pub(super) fn delegate(&self, name: &str, roles: &str) -> Shell {
        self.operator.with("TOKEN", self.operator.ok(&format!("token create {name} --role {roles}")).trim())
    }

    /// The status and body of a request with the shell's token, if it has one.
    pub(super) fn http(&self, shell: &Shell, method: &str, path: &str, body: &Value) -> (u16, Value) {
        self.runtime.block_on(async {
            let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
            let mut request =
                client.request(method.parse::<Method>().unwrap(), format!("{}{path}", shell.get("URL")));
            if !shell.get("TOKEN").is_empty() {
                request = request.bearer_auth(shell.get("TOKEN"));
            }
            let response = request.body(body.to_string()).send().await.unwrap();
            (
                response.status().as_u16(),
                serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default(),
            )
        })
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = self.server.take().map(|server| self.runtime.block_on(server.stop()));
    }
}

/// `shell`, with the variables of a dev broker's data directory.
pub(super) fn sourcing(shell: &Shell, data_dir: &str) -> Shell {
    let lines = String::from_utf8(shell.read(&format!("{data_dir}/dev.env"))).unwrap();
    let pairs =
        lines.lines().map(|line| line.strip_prefix("export KEYVOUCH_").unwrap().split_once('=').unwrap());
    pairs.fold(shell.clone(), |shell, (name, value)| shell.with(name, value))
}

/// A simulated guest that booted the image `good`. It does not retry.
pub(super) fn guest(operator: &Shell) -> Shell {
    let guest = operator.with("TOKEN", "").with("ATTESTER", "sim-snp").with("SIM_IMAGE", "good");
    guest.with("STATE_DIR", "state").with("TIMEOUT", 0)
}

/// Adds a reference that [`guest`] matches.
pub(super) fn approve(operator: &Shell, name: &str) {
    guest(operator).ok("evidence collect --out evidence");
    operator.ok(&format!("reference add {name} --from-evidence evidence"));
}

#[track_caller]
pub(super) fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
