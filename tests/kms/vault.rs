//! Root keys and held keys in OpenBao and in Vault.

use std::{fs, net::TcpListener};

use keyvouch_protocol::crypto::b64u;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::{
    bao::Bao,
    rig::{Rig, guest, put_secret, release_flow, serves, stand_in, text},
};
use crate::support::background::until;
use crate::support::process::Shell;

macro_rules! on_both {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            #[ignore = "needs OpenBao"]
            fn openbao() {
                super::$test(super::Bao::start("BAO"));
            }

            #[test]
            #[ignore = "needs Vault"]
            fn vault() {
                super::$test(super::Bao::start("VAULT"));
            }
        }
    )+};
}

on_both!(
    a_vault_that_hangs_is_an_outage_until_it_wakes,
    a_sealed_vault_is_an_outage_once_the_cache_has_lapsed,
    a_token_is_renewed_and_its_expiry_is_an_outage_until_it_is_replaced,
    a_kubernetes_service_account_logs_in,
    a_deployment_migrates_to_vault_online_and_rotates_there,
    a_key_that_is_held_in_vault_needs_it_for_every_dek_and_is_destroyed_there,
    another_authority_a_redirect_and_silence_are_each_named,
);

/// A broker under `bao` whose cache lasts 40 seconds, which a test can skip without losing its guests.
fn start(bao: &Bao, more: &str) -> Rig {
    Rig::start(|shell, settings| {
        shell.write("roots.toml", bao.roots(more));
        (settings.roots, settings.key_cache_ttl) = (Some(shell.path("roots.toml")), Some(40));
    })
}

fn a_sealed_vault_is_an_outage_once_the_cache_has_lapsed(bao: Bao) {
    bao.issue_token(json!({ "ttl": "1h" }));
    let rig = start(&bao, &bao.token_login());
    assert!(!rig.operator.path("data/root.key").exists());
    put_secret(&rig.operator);
    rig.recovers();
    bao.call("PUT", "sys/seal", Value::Null);
    assert_eq!(guest(&rig.operator).ok("fetch s"), "value");
    rig.shift(40);
    rig.is_down("sealed");
    rig.operator.fails("key create k --allow good", 3, "UNAVAILABLE");
    bao.unseal();
    rig.recovers();
}

fn a_vault_that_hangs_is_an_outage_until_it_wakes(bao: Bao) {
    bao.issue_token(json!({ "ttl": "1h" }));
    let rig = start(&bao, &format!("timeout = 2\n{}", bao.token_login()));
    put_secret(&rig.operator);
    rig.recovers();
    let released = || rig.operator.rows("audit list --outcome released").len();
    let (before, signal) = (released(), |signal| kill_process(Pid::from_child(&bao.child), signal).unwrap());
    signal(Signal::STOP);
    rig.shift(40);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| guest(&rig.operator).run("fetch s").exits(3));
        }
        assert_eq!(rig.http(&rig.operator, "GET", "/healthz", &Value::Null).0, 200);
    });
    rig.is_down("timed out");
    assert_eq!(released(), before);
    signal(Signal::CONT);
    rig.recovers();
}

fn a_token_is_renewed_and_its_expiry_is_an_outage_until_it_is_replaced(bao: Bao) {
    let token = bao.issue_token(json!({ "ttl": "1h" }));
    let rig = start(&bao, &bao.token_login());
    put_secret(&rig.operator);
    let lookup = || bao.try_call("POST", "auth/token/lookup", json!({ "token": token })).unwrap();
    let before = lookup().1["data"]["expire_time"].clone();
    rig.maintain_at(1801);
    assert_ne!(lookup().1["data"]["expire_time"], before);

    bao.call("POST", "auth/token/renew", json!({ "token": token, "increment": "1s" }));
    until(|| lookup().0 == 403);
    rig.is_down("token, which has expired");
    assert!(!rig.readiness().1.contains(&token));
    bao.issue_token(json!({ "ttl": "1h", "renewable": false }));
    rig.recovers();
}

/// Only the paid edition of Vault has namespaces.
#[test]
#[ignore = "needs OpenBao"]
fn approle_logs_in_within_a_namespace_and_again_when_its_token_is_gone() {
    let mut bao = Bao::start("BAO");
    bao.call("POST", "sys/namespaces/team", json!({}));
    bao.call("DELETE", "sys/mounts/transit", Value::Null);
    bao.namespace = "team".into();
    bao.provision();
    bao.call("POST", "sys/auth/approle", json!({ "type": "approle" }));
    bao.call(
        "POST",
        "auth/approle/role/broker",
        json!({ "token_policies": ["keyvouch"], "role_id": "the-role", "token_ttl": "1h" }),
    );
    let file = bao.dir.path().join("secret-id");
    fs::write(
        &file,
        text(&bao.call("POST", "auth/approle/role/broker/secret-id", json!({}))["data"]["secret_id"]),
    )
    .unwrap();
    let login = format!(
        "login = {{ method = 'approle', role_id = 'the-role', secret_id_file = '{}' }}",
        file.display()
    );
    let rig = start(&bao, &format!("namespace = 'team'\n{login}"));
    release_flow(&rig.operator, "");

    bao.call("PUT", "sys/leases/revoke-prefix/auth/approle/login", json!({ "sync": true }));
    rig.shift(40);
    serves(&rig.operator);
}

/// The server is real. The cluster that it asks about the JWT is a stand-in.
fn a_kubernetes_service_account_logs_in(bao: Bao) {
    let user = json!({ "username": "system:serviceaccount:kms:keyvouch", "uid": "1" });
    let cluster = stand_in(move || {
        ("201 Created".into(), json!({ "status": { "authenticated": true, "user": user } }).to_string())
    });
    let authority = fs::read_to_string(bao.dir.path().join("ca.pem")).unwrap();
    bao.call("POST", "sys/auth/cluster", json!({ "type": "kubernetes" }));
    bao.call(
        "POST",
        "auth/cluster/config",
        json!({ "kubernetes_host": cluster, "kubernetes_ca_cert": authority, "disable_local_ca_jwt": true }),
    );
    let role = json!({ "bound_service_account_names": "keyvouch", "bound_service_account_namespaces": "kms", "token_policies": "keyvouch" });
    bao.call("POST", "auth/cluster/role/broker", role);
    let claims = json!({ "kubernetes.io": { "namespace": "kms", "serviceaccount": { "name": "keyvouch", "uid": "1" } }, "sub": "system:serviceaccount:kms:keyvouch" });
    let parts = [json!({ "alg": "RS256" }), claims, json!("the cluster judges the signature")];
    let file = bao.dir.path().join("jwt");
    fs::write(&file, parts.map(|part| b64u(part.to_string().as_bytes())).join(".")).unwrap();
    let login = format!(
        "login = {{ method = 'kubernetes', mount = 'cluster', role = 'broker', jwt_file = '{}' }}",
        file.display()
    );
    release_flow(&start(&bao, &login).operator, "");
}

fn a_deployment_migrates_to_vault_online_and_rotates_there(bao: Bao) {
    let rig = Rig::start(|shell, settings| {
        shell.write("roots.toml", "");
        settings.roots = Some(shell.path("roots.toml"));
    });
    let operator = &rig.operator;
    release_flow(operator, "");
    operator.fails("root migrate bao", 2, "BAD_INPUT");
    bao.issue_token(json!({ "ttl": "1h" }));
    operator.write("roots.toml", bao.roots(&bao.token_login()));
    assert_eq!(operator.json("root migrate bao")["pending"], json!({}));
    fs::remove_file(operator.path("data/root.key")).unwrap();
    assert_eq!(operator.json("root rotate")["epoch"], 3);
    bao.call("POST", "transit/keys/root/config", json!({ "min_decryption_version": 2 }));
    rig.maintain_at(61);
    serves(operator);
    operator.ok("backup backup --data-dir data --roots roots.toml");
}

fn a_key_that_is_held_in_vault_needs_it_for_every_dek_and_is_destroyed_there(bao: Bao) {
    bao.issue_token(json!({ "ttl": "1h" }));
    let rig = Rig::start(|shell, settings| {
        shell.write("roots.toml", bao.roots(&bao.token_login()));
        (settings.roots, settings.first_root) = (Some(shell.path("roots.toml")), Some("file".into()));
    });
    let operator = &rig.operator;
    for flags in ["--held-in file", "--held-in absent", "--held-in bao --type ed25519"] {
        operator.fails(&format!("key create k --allow good {flags}"), 2, "BAD_INPUT");
    }
    release_flow(operator, "--held-in bao");
    operator.ok("key rotate k");
    operator.ok("rewrap sealed");
    let in_vault = || bao.call("LIST", "transit/keys", Value::Null)["data"]["keys"].as_array().unwrap().len();
    assert_eq!((in_vault(), operator.json("root status")["held"].clone()), (3, json!({ "bao": 2 })));
    operator.ok("key destroy k --key-version 1");
    rig.maintain_at(31 * 86_400);
    assert_eq!(in_vault(), 2);

    until(|| guest(operator).run("unseal sealed -").stdout == b"value");
    bao.call("PUT", "sys/seal", Value::Null);
    guest(operator).fails("unseal sealed -", 3, "UNAVAILABLE");
    assert_eq!(guest(operator).ok("fetch s"), "value");
}

fn another_authority_a_redirect_and_silence_are_each_named(bao: Bao) {
    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let token = bao.issue_token(json!({ "ttl": "1h" }));
    let (shell, roots) = (
        Shell::new(&bao.dir).with_foreign("VAULT_SKIP_VERIFY", "no"),
        bao.roots(&format!("timeout = 1\n{}", bao.token_login())),
    );
    shell.write("stranger.pem", stranger.cert.pem());
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let elsewhere = TcpListener::bind("127.0.0.1:0").unwrap();
    let location = format!("307 Temporary Redirect\r\nlocation: http://{}/", elsewhere.local_addr().unwrap());
    for (roots, reason) in [
        (roots.replace("ca.pem", "stranger.pem"), "certificate"),
        (roots.replace(&bao.address, &stand_in(move || (location.clone(), String::new()))), "redirect"),
        (roots.replace(&bao.address, &format!("http://{}", silent.local_addr().unwrap())), "timed out"),
    ] {
        shell.write("roots.toml", roots);
        let error =
            shell.fails("serve --listen 127.0.0.1:0 --roots roots.toml", 3, "UNAVAILABLE").to_string();
        assert!(error.contains(reason) && !error.contains(&token), "{error}");
    }
    elsewhere.set_nonblocking(true).unwrap();
    assert!(elsewhere.accept().is_err(), "the token followed a redirect");
}
