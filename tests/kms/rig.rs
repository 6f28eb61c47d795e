//! A broker in this process, under a clock that the test moves, and the real binary as its clients.

use std::{
    env,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    thread,
};

use keyvouch_broker::{Server, Settings};
use keyvouch_host::SystemClock;
use keyvouch_protocol::{Clock, Timestamp};
use reqwest::Method;
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::support::background::until;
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

    /// Has the broker do what would be due `seconds` from now, then sets its clock right.
    pub(super) fn maintain_at(&self, seconds: i64) {
        self.shift(seconds);
        self.runtime.block_on(self.server.as_ref().unwrap().maintain());
        self.shift(0);
    }

    /// The status of `/readyz`, and the reason that it gives.
    pub(super) fn readiness(&self) -> (u16, String) {
        let (status, body) = self.http(&self.operator, "GET", "/readyz", &Value::Null);
        (status, body["detail"].as_str().unwrap_or_default().into())
    }

    /// Checks that a guest gets a retryable outage, and that `/readyz` gives this reason.
    #[track_caller]
    pub(super) fn is_down(&self, reason: &str) {
        guest(&self.operator).run("fetch s").exits(3);
        until(|| self.readiness().0 == 503);
        let (_, detail) = self.readiness();
        assert!(detail.contains(reason), "{detail}");
    }

    /// Checks that service resumes, and that nobody was denied meanwhile.
    #[track_caller]
    pub(super) fn recovers(&self) {
        until(|| self.readiness().0 == 200);
        assert_eq!(guest(&self.operator).with("TIMEOUT", 60).ok("fetch s"), "value");
        assert_eq!(self.operator.rows("audit list --outcome denied"), [] as [Value; 0]);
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
pub(crate) fn sourcing(shell: &Shell, data_dir: &str) -> Shell {
    let lines = String::from_utf8(shell.read(&format!("{data_dir}/dev.env"))).unwrap();
    let pairs =
        lines.lines().map(|line| line.strip_prefix("export KEYVOUCH_").unwrap().split_once('=').unwrap());
    pairs.fold(shell.clone(), |shell, (name, value)| shell.with(name, value))
}

/// A simulated guest that booted the image `good`. It does not retry.
pub(crate) fn guest(operator: &Shell) -> Shell {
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

/// Stores the secret `s`, whose value is "value".
pub(super) fn put_secret(operator: &Shell) {
    operator.write("value", "value");
    operator.ok("secret put s value --allow good");
}

/// Makes the key `k` and the secret `s`, seals the file `sealed`, and checks that a guest is served.
pub(super) fn release_flow(operator: &Shell, key_flags: &str) {
    operator.ok(&format!("key create k --allow good {key_flags}"));
    put_secret(operator);
    operator.ok("seal --key k value sealed");
    serves(operator);
    let guest = guest(operator);
    let fresh = guest.json("datakey new k --context a=1 --edek-out edek");
    assert_eq!(guest.json("datakey open edek --context a=1")["dek"], fresh["dek"]);
    guest.fails("datakey open edek --context a=2", 1, "EDEK_INVALID");
    guest.with("SIM_IMAGE", "evil").with("STATE_DIR", "evil").fails("fetch s", 1, "MEASUREMENT_REJECTED");
    operator.ok("audit verify");
}

/// Checks that a guest gets what [`release_flow`] stored.
#[track_caller]
pub(super) fn serves(operator: &Shell) {
    assert_eq!([guest(operator).ok("fetch s"), guest(operator).ok("unseal sealed -")], ["value"; 2]);
}

/// The operator's code for a guest's request that has to be denied.
#[track_caller]
pub(super) fn denial(operator: &Shell, line: &str) -> String {
    let refusal = guest(operator).fails(line, 1, "ACCESS_DENIED");
    text(&operator.json(&format!("explain {}", text(&refusal["id"])))["code"]).into()
}

/// A variable that `.ci/run` sets.
pub(crate) fn needs(name: &str) -> String {
    env::var(format!("KEYVOUCH_TEST_{name}"))
        .unwrap_or_else(|_| panic!("KEYVOUCH_TEST_{name} is not set; see .ci/setup"))
}

/// The URL of a server on loopback that gives each request the status line and JSON of `answer`.
pub(super) fn stand_in(answer: impl Fn() -> (String, String) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let head = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let length = head
                .filter_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok())
                .last();
            let _ = reader.read_exact(&mut vec![0; length.unwrap_or(0)]);
            let (status, body) = answer();
            let _ = write!(
                &stream,
                "HTTP/1.1 {status}\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n{body}"
            );
        }
    });
    url
}
