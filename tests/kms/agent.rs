//! The agent.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::Duration,
};

use keyvouch_protocol::{
    Clock, Code,
    crypto::SigningKey,
    reply::route,
    watch::{Notice, WatchRequest},
};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::rig::{Rig, guest, put_secret, text};
use crate::support::{
    process::{Dev, Shell},
    wire::{World, code},
};

/// A running `keyvouch agent`, with its socket and files in tmpfs.
struct Agent {
    child: Child,
    events: Receiver<Value>,
    dir: TempDir,
}

impl Agent {
    fn start(guest: &Shell, flags: &str) -> Self {
        let dir = TempDir::new_in("/dev/shm").unwrap();
        let line =
            format!("agent --json --agent-dir {0} --agent-socket {0}/socket {flags}", dir.path().display());
        let mut child = guest.command(&line).stdout(Stdio::piped()).spawn().unwrap();
        let (lines, (sender, events)) =
            (BufReader::new(child.stdout.take().unwrap()).lines(), mpsc::channel());
        thread::spawn(move || {
            lines.map_while(Result::ok).try_for_each(|line| sender.send(serde_json::from_str(&line).unwrap()))
        });
        Self { child, events, dir }
    }

    /// The next event of this kind. The bounds only keep a failure from hanging.
    #[track_caller]
    fn next(&self, kind: &str) -> Value {
        let events = std::iter::from_fn(|| self.events.recv_timeout(Duration::from_secs(120)).ok());
        events.take(200).find(|event| event["event"] == kind).unwrap()
    }

    fn file(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.dir.path().join(name)).ok()
    }

    fn ask(&self, request: &str) -> Value {
        let (mut stream, mut answer) =
            (UnixStream::connect(self.dir.path().join("socket")).unwrap(), String::new());
        writeln!(stream, "{request}").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        serde_json::from_str(&answer).unwrap()
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn the_agent_follows_rotation_and_drops_what_it_is_refused() {
    let rig = Rig::start(|_, _| {});
    let (operator, guest) = (&rig.operator, guest(&rig.operator));
    put_secret(operator);
    operator.ok("key create k --allow good");
    let agent = Agent::start(&guest, "--hold-secret s --hold-datakey k --retry-every 1s");
    agent.next("attested");
    assert_eq!(agent.file("secrets/s").unwrap(), "value");
    assert_eq!(
        guest.with("URL", "").ok(&format!("fetch s --agent-socket {}/socket", agent.dir.path().display())),
        "value"
    );
    for name in ["secrets/s", "datakeys/k", "socket"] {
        assert_eq!(fs::metadata(agent.dir.path().join(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let first = agent.ask(r#"{"datakey":"k"}"#);
    assert_eq!(serde_json::from_str::<Value>(&agent.file("datakeys/k").unwrap()).unwrap(), first);
    assert_eq!(agent.ask(r#"{"secret":"other"}"#)["error"]["code"], "NOT_FOUND");
    assert_eq!(agent.ask("nonsense")["error"]["code"], "MALFORMED");

    operator.ok("key reattest k");
    agent.next("attested");
    assert_eq!(agent.ask(r#"{"datakey":"k"}"#), first);
    operator.ok("key rotate k");
    assert_eq!(agent.next("holding"), json!({ "event": "holding", "key": "default/k", "version": 2 }));
    assert_ne!(agent.ask(r#"{"datakey":"k"}"#)["value"], first["value"]);
    let open = json!({ "forward": { "open-data-key": { "edek": first["edek"] } } });
    assert_eq!(agent.ask(&open.to_string())["value"], first["value"]);
    operator.write("value", "newer");
    operator.ok("secret put s value --allow good");
    agent.next("holding");
    assert_eq!(agent.file("secrets/s").unwrap(), "newer");

    operator.ok("key disable s");
    assert_eq!(agent.next("dropped")["key"], "default/s");
    assert_eq!((agent.file("secrets/s"), agent.file("datakeys/k").is_some()), (None, true));
    assert_eq!(agent.ask(r#"{"secret":"s"}"#)["error"]["code"], "ACCESS_DENIED");
    operator.ok("key enable s");
    agent.next("holding");

    operator.ok(&format!("identity revoke {}", text(&operator.rows("identity list")[0]["id"])));
    agent.next("waiting");
    assert_eq!((agent.file("secrets/s"), agent.file("datakeys/k")), (None, None));
}

#[test]
fn an_outage_takes_nothing_away_until_it_has_lasted_and_a_signal_removes_all() {
    let mut dev = Dev::start();
    put_secret(&dev.operator);
    let guest = guest(&dev.operator);
    let [mut patient, wary] =
        ["", "--max-hold 3s"].map(|flags| Agent::start(&guest, &format!("--hold-secret s {flags}")));
    [&patient, &wary].iter().for_each(|agent| drop(agent.next("attested")));
    dev.serving.child.kill().unwrap();
    assert_eq!(wary.next("dropped")["cause"]["code"], "UNAVAILABLE");
    patient.next("waiting");
    assert_eq!(patient.file("secrets/s").unwrap(), "value");

    Command::new("sh").args(["-c", &format!("kill {}", patient.child.id())]).status().unwrap();
    assert!(patient.child.wait().unwrap().success());
    assert!(patient.file("secrets/s").is_none() && !patient.dir.path().join("socket").exists());
    // This is no disk, but neither is it tmpfs.
    guest.fails("agent --hold-secret s --agent-dir /proc/keys.d", 2, "BAD_INPUT");
}

#[test]
fn an_agent_that_holds_nothing_renews_when_its_result_is_half_spent() {
    let rig = Rig::start(|_, settings| settings.result_ttl = Some(100));
    let agent = Agent::start(&guest(&rig.operator), "--max-hold 3s");
    agent.next("attested");
    let before = rig.operator.rows("identity list").remove(0);
    rig.shift(51);
    agent.next("attested");
    let [after] = &rig.operator.rows("identity list")[..] else { panic!("it enrolled again") };
    assert!(text(&after["expires"]) > text(&before["expires"]));
}

#[tokio::test]
async fn a_guest_watches_only_what_it_was_given() {
    let world = World::start().await;
    let (guest, other) = (world.guest().await, world.guest().await);
    let attempt = world.attempt(&guest).await;
    let result = world.renew(&guest, &attempt.terms).await.unwrap();
    let request = attempt.request(keyvouch_protocol::release::Attestation::Result(result.clone()));
    world.release(&request.sign(&guest.cnf), &attempt).await.unwrap();
    let id = world.records().await.pop().unwrap().id;
    let watch = async |result: &keyvouch_protocol::Bytes, cnf: &SigningKey, revision| {
        let (held, timestamp) = (vec![(id.clone(), revision)], world.clock.now());
        let request =
            WatchRequest { result: result.clone(), held, wait: 0, timestamp, nonce: Default::default() };
        world.post::<Notice>(route::WATCH, &request.sign(cnf)).await
    };
    assert_eq!(watch(&result, &guest.cnf, 1).await, Ok(Notice::Quiet));
    assert_eq!(watch(&result, &guest.cnf, 0).await, Ok(Notice::KeyChanged));
    assert_eq!(code(watch(&result, &other.cnf, 1).await), Code::PossessionInvalid);
    let others = world.renew(&other, &world.attempt(&other).await.terms).await.unwrap();
    for revision in [0, 1] {
        assert_eq!(watch(&others, &other.cnf, revision).await, Ok(Notice::Attest));
    }
    world.admin.revoke_reference(&"good".parse().unwrap()).await.unwrap();
    assert_eq!(watch(&result, &guest.cnf, 1).await, Ok(Notice::Attest));
}

#[test]
fn an_agent_has_its_directory_to_itself_and_clears_what_a_killed_one_left() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let mut agent = Agent::start(&dev.guest("good"), "--hold-secret s");
    agent.next("holding");
    let second = format!("agent --agent-dir {} --hold-secret other", agent.dir.path().display());
    dev.guest("good").fails(&second, 2, "BAD_INPUT");
    assert!(agent.file("secrets/s").is_some());

    agent.child.kill().and_then(|()| agent.child.wait()).unwrap();
    agent.child = dev.guest("good").command(&second).stdout(Stdio::null()).spawn().unwrap();
    crate::support::background::until(|| agent.file("secrets/s").is_none());
}
