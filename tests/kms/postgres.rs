//! PostgreSQL, and replicas that share it.

use std::process::Command;

use futures_util::future::join_all;
use keyvouch_broker::{Server, Settings};
use keyvouch_protocol::{Clock, crypto, reply::route, trust::Trust};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::rig::{Rig, denial, guest, needs, put_secret, release_flow, serves, text};
use crate::support::{
    mock,
    process::Serving,
    wire::{SECRET, World},
};

/// The URL of a new, empty database on `server`.
pub(crate) async fn new_database(server: &str) -> String {
    let name = format!("test_{}", hex::encode(crypto::random::<8>()));
    let mut connection = PgConnection::connect(&format!("{server}/postgres")).await.unwrap();
    sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}"))).execute(&mut connection).await.unwrap();
    format!("{server}/{name}")
}

fn start_on(server: &str) -> (Rig, String) {
    let url = tokio::runtime::Runtime::new().unwrap().block_on(new_database(&needs(server)));
    (Rig::start(|_, settings| settings.database = Some(url.clone())), url)
}

#[track_caller]
fn run(line: &str) {
    assert!(Command::new("sh").args(["-c", line]).status().unwrap().success(), "{line}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_replica_from_a_copied_directory_serves_and_obeys_at_once() {
    let (rig, url) = start_on("POSTGRES");
    let first = &rig.operator;
    release_flow(first, "");
    run(&format!("cp -a {} {}", first.path("data").display(), first.path("copy").display()));
    let serving = Serving::start(first, &format!("--dev --data-dir copy --database {url}"));
    let second = &first.with("URL", &serving.url);
    serves(second);

    // The second has the key in its cache, which must not matter.
    first.ok("key disable k --key-version 1");
    assert_eq!(denial(second, "unseal sealed -"), "VERSION_DISABLED");
    second.ok("key disable s");
    assert_eq!(denial(first, "fetch s"), "KEY_DISABLED");
    first.ok("key enable s");
    let delegate = rig.delegate("ci", "admin:default").with("URL", &serving.url);
    assert_eq!(delegate.rows("token list").len(), 1);
    first.ok("token revoke ci");
    delegate.fails("status", 1, "UNAUTHENTICATED");
    first.ok(&format!("identity revoke {}", text(&second.rows("identity list")[0]["id"])));
    guest(second).fails("fetch s", 1, "IDENTITY_REVOKED");
    assert_eq!(first.json("audit verify"), second.json("audit verify"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn administration_works_on_postgresql() {
    let (rig, url) = start_on("POSTGRES");
    let operator = &rig.operator;
    operator.write("p.rego", "package keyvouch\nallow := true\n");
    release_flow(operator, "--policy p.rego --rotate-every 1d");
    assert_eq!([operator.rows("key holders k").len(), operator.rows("policy history k").len()], [2, 1]);
    assert_eq!(operator.json("policy test k p.rego")["replayed"], 3);
    operator.write("export", operator.ok("audit export"));
    operator.ok("audit verify --export export");
    assert_eq!(operator.json("root rotate-working-keys")["working_keys"], 2);
    // One replica cannot rewrite the others' copies of a key file.
    operator.fails("root rotate", 2, "BAD_INPUT");
    assert_eq!(operator.json("root migrate file")["epoch"], 2);

    let bob = operator.ok(&format!("add-admin bob --role admin:default --data-dir data --database {url}"));
    operator.ok("approval require");
    operator.fails("key destroy s", 1, "APPROVAL_REQUIRED");
    operator
        .with("TOKEN", bob.trim())
        .ok(&format!("approval approve {}", text(&operator.rows("approval list")[0]["id"])));
    operator.ok("key destroy s");
    rig.maintain_at(31 * 86_400);
    assert_eq!(
        (operator.rows("key versions k").len(), &operator.rows("key versions s")[0]["destroyed"]),
        (2, &true.into())
    );
    assert!(operator.rows("identity list").is_empty(), "expired state is purged");

    let password = url.split([':', '@']).nth(2).unwrap();
    let refused = operator
        .run(&format!("serve --listen 127.0.0.1:0 --database {}", url.replace(password, "wrong-secret")))
        .exits(2);
    assert!(
        refused.stderr.contains("authentication failed") && !refused.stderr.contains("wrong-secret"),
        "{}",
        refused.stderr
    );
}

#[test]
#[ignore = "needs a PostgreSQL that it may restart"]
fn a_restart_of_postgresql_is_an_outage_that_passes() {
    let (rig, _) = start_on("SPARE_POSTGRES");
    put_secret(&rig.operator);
    rig.recovers();
    run(&format!("{} --mode=immediate stop", needs("SPARE_PG_CTL")));
    rig.is_down("database");
    rig.operator.fails("key list", 3, "UNAVAILABLE");
    run(&format!("{} start", needs("SPARE_PG_CTL")));
    rig.recovers();
    rig.operator.ok("audit verify");
}

/// A world on PostgreSQL, and another replica of it with an audit chain of its own.
async fn two_replicas() -> (World, Server) {
    let settings = Settings { database: Some(new_database(&needs("POSTGRES")).await), ..Settings::default() };
    let world = World::start_with(settings.clone()).await;
    let [data, copy] = ["data", "copy"].map(|name| world.dir.path().join(name));
    run(&format!("cp -a {} {}", data.display(), copy.display()));
    let (listen, replica) = (Some("127.0.0.1:0".into()), Some("second".into()));
    let settings =
        Settings { dev: Some(true), data_dir: Some(copy), listen, replica, workers: Some(2), ..settings };
    let second = Server::start(settings, false, world.clock.clone()).await.unwrap();
    (world, second)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_session_that_is_raced_across_two_replicas_is_spent_once() {
    let (world, second) = two_replicas().await;
    let (guest, urls) = (
        world.guest().await,
        [world.server.url(), second.url()].map(|url| format!("{url}{}", route::RELEASE)),
    );
    for round in 1..=10 {
        let attempt = world.attempt(&guest).await;
        let body = world.passport(&guest, &attempt).await.sign(&guest.cnf);
        let answers =
            join_all(urls.iter().cycle().skip(round).take(8).map(|url| mock::send(url, body.clone()))).await;
        let spent =
            answers.iter().filter(|answer| String::from_utf8_lossy(&answer.body).contains("SESSION_SPENT"));
        assert_eq!((answers.iter().filter(|answer| answer.status == 200).count(), spent.count()), (1, 7));
        assert_eq!(
            world.records().await.iter().filter(|record| record.action == "fetch-secret").count(),
            round
        );
    }
    world.admin.verify_audit(&Default::default()).await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn any_replica_takes_any_step_also_while_the_working_keys_rotate() {
    let (mut world, mut other) = two_replicas().await;
    let (attester, namespace) = (world.attester("good"), Default::default());
    let mut switch = |world: &mut World| std::mem::swap(&mut world.server, &mut other);
    let factors = world.enrol(&attester, &namespace).await;
    switch(&mut world);
    world.phase1(&factors).await.unwrap();
    switch(&mut world);
    let guest = world.bootstrap(factors, attester, namespace).await;

    // A session and a result from the old keys, on a replica that has moved on to the new.
    let attempt = world.attempt(&guest).await;
    switch(&mut world);
    let body = world.passport(&guest, &attempt).await.sign(&guest.cnf);
    world.admin.rotate_working_keys(false).await.unwrap();
    world.clock.advance(61);
    let key_set =
        mock::send(&format!("{}/v1/trust?nonce={}", world.server.url(), "00".repeat(16)), Vec::new()).await;
    world.trust = Trust::verify(&key_set.body, &[world.server.pin()], &[0; 16], world.clock.now()).unwrap();
    assert_eq!(world.trust.keys().reply_keys.len(), 2);
    switch(&mut world);
    assert_eq!(world.release(&body, &attempt).await.unwrap()[0].expose(), SECRET);

    let attempt = world.attempt(&guest).await;
    switch(&mut world);
    let body = world.background_check(&guest, &attempt).sign(&guest.cnf);
    assert_eq!(world.release(&body, &attempt).await.unwrap()[0].expose(), SECRET);
}
