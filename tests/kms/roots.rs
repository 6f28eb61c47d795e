//! The contract of every root key; key files; an HSM; and a migration that is killed.

use std::{fs, process::Command, sync::Arc};

use futures_util::future::join_all;
use keyvouch_client::{
    Admin, Context, Endpoint, Guest, GuestOptions, Operation, Secret,
    api::UpdateKey,
    attester::{Simulated, Simulation},
};
use keyvouch_host::{SystemClock, write_private};
use keyvouch_storage::Roots;
use serde_json::json;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::{
    bao::Bao,
    rig::{Rig, approve, guest, needs, put_secret, release_flow, serves, sourcing},
};
use crate::support::background::until;
use crate::support::process::{Serving, Shell};

const PIN: &str = "test-user-pin";

/// What every keeper must do. `roots` is a roots file with one entry.
fn contract(shell: &Shell, roots: &str) {
    shell.write("roots.toml", roots);
    let roots =
        Roots::new(shell.path("unused"), Some(shell.path("roots.toml")), Arc::new(SystemClock)).unwrap();
    let (keeper, _) = roots.keeper(&roots.only().unwrap()).unwrap();
    let (key, secret) = (&format!("keyvouch-{}", std::process::id()), Secret::random(32));
    Runtime::new().unwrap().block_on(async {
        assert_eq!(keeper.has(key).await, Ok(false));
        keeper.create(key).await.unwrap();
        assert_eq!(keeper.has(key).await, Ok(true));
        let old = keeper.wrap(key, b"here", &secret).await.unwrap();
        assert_ne!(keeper.wrap(key, b"here", &secret).await.unwrap(), old);
        assert_eq!(keeper.unwrap(key, b"there", &old).await, Ok(None));
        for at in 0..old.len() {
            let mut changed = old.clone();
            changed[at] ^= 1;
            assert_eq!(keeper.unwrap(key, b"here", &changed).await, Ok(None), "byte {at} changed");
            assert_eq!(keeper.unwrap(key, b"here", &old[..at]).await, Ok(None), "cut at {at}");
        }

        keeper.rotate(key).await.unwrap();
        for secret in [Secret::new(Vec::new()), Secret::random(1), Secret::random(256 << 10)] {
            let wrapped = keeper.wrap(key, b"here", &secret).await.unwrap();
            assert_eq!(keeper.unwrap(key, b"here", &wrapped).await, Ok(Some(secret)));
        }
        for opened in join_all((0..32).map(|_| keeper.unwrap(key, b"here", &old))).await {
            assert_eq!(opened.unwrap().as_ref(), Some(&secret));
        }

        for _ in 0..2 {
            keeper.destroy(key).await.unwrap();
        }
        assert!(keeper.unwrap(key, b"here", &old).await.is_err(), "a missing key is no bad ciphertext");
        assert!(keeper.wrap(key, b"here", &secret).await.is_err(), "wrapping makes no key");
    });
}

fn hsm_roots(shell: &Shell) -> String {
    shell.write("pin", format!("{PIN}\n"));
    format!(
        "[roots.hsm]\ntype = 'pkcs11'\nmodule = '{}'\ntoken = 'keyvouch'\nkey = 'root'\npin_file = 'pin'\ntimeout = 30\n",
        needs("PKCS11")
    )
}

#[test]
fn a_key_file_keeps_the_contract() {
    let dir = TempDir::new().unwrap();
    contract(&Shell::new(&dir), "[roots.a]\ntype = 'file'\npath = 'a.key'");
}

#[test]
#[ignore = "needs OpenBao and Vault"]
fn vault_keeps_the_contract() {
    for bao in ["BAO", "VAULT"].map(Bao::start) {
        bao.issue_token(json!({ "ttl": "1h" }));
        contract(&Shell::new(&bao.dir), &bao.roots(&bao.token_login()));
    }
}

#[test]
#[ignore = "needs SoftHSM"]
fn an_hsm_keeps_the_contract() {
    let dir = TempDir::new().unwrap();
    contract(&Shell::new(&dir), &hsm_roots(&Shell::new(&dir)));
}

#[test]
#[ignore = "needs SoftHSM"]
fn an_hsm_is_the_root_holds_a_key_and_is_found_again_after_it_was_away() {
    let dir = TempDir::new().unwrap();
    let shell = Shell::new(&dir).with_foreign("SOFTHSM2_CONF", dir.path().join("hsm.conf").display());
    fs::create_dir(shell.path("tokens")).unwrap();
    shell.write("hsm.conf", format!("directories.tokendir = {}\n", shell.path("tokens").display()));
    let mut init = Command::new("softhsm2-util");
    init.args(["--init-token", "--free", "--label", "keyvouch", "--pin", PIN, "--so-pin", "test-so-pin"]);
    assert!(init.env("SOFTHSM2_CONF", shell.path("hsm.conf")).output().unwrap().status.success());
    shell.write("roots.toml", hsm_roots(&shell));
    let settings = "--dev --data-dir data --roots roots.toml --key-cache-ttl 0";
    shell.write("pin", "the-wrong-pin");
    let refused = shell.fails(&format!("serve --listen 127.0.0.1:0 {settings}"), 2, "BAD_INPUT").to_string();
    assert!(refused.contains("refuses the PIN") && !refused.contains("the-wrong-pin"), "{refused}");

    shell.write("pin", PIN);
    let serving = Serving::start(&shell, settings);
    let operator = sourcing(&shell, "data");
    approve(&operator, "good");
    release_flow(&operator, "--held-in hsm");
    assert_eq!(operator.json("root rotate")["root"], "hsm");
    serves(&operator);

    fs::rename(shell.path("tokens"), shell.path("away")).unwrap();
    guest(&operator).fails("fetch s", 3, "UNAVAILABLE");
    fs::rename(shell.path("away"), shell.path("tokens")).unwrap();
    serves(&operator);
    drop(serving);
    let _serving = Serving::start(&shell, settings);
    serves(&sourcing(&shell, "data"));
    assert!(!String::from_utf8_lossy(&shell.read("serve.log")).contains(PIN));
}

#[test]
fn a_key_file_rotates_and_taking_it_away_takes_effect() {
    let rig = Rig::start(|_, settings| settings.key_cache_ttl = Some(0));
    let (operator, path) = (&rig.operator, rig.operator.path("data/root.key"));
    put_secret(operator);
    assert_eq!(operator.json("root rotate")["pending"], json!({}));
    let file = fs::read_to_string(&path).unwrap();
    fs::remove_file(&path).unwrap();
    rig.is_down("root key");
    assert!(!rig.readiness().1.contains("root.key"));
    write_private(&path, file.lines().nth(1).unwrap().as_bytes()).unwrap();
    rig.recovers();
}

#[test]
fn a_bad_roots_file_is_refused_with_its_cause() {
    let dir = TempDir::new().unwrap();
    let (shell, vault) = (
        Shell::new(&dir),
        "[roots.a]\ntype = 'vault'\nkey = 'k'\nlogin = { method = 'token', token_file = 't' }\n",
    );
    for (roots, cause) in [
        ("[roots.a]\ntype = 'tpm'".into(), "unknown variant"),
        ("[roots.file]\ntype = 'file'\npath = 'a'".into(), "belongs to --root-key"),
        (
            "roots.a = { type = 'file', path = 'a' }\nroots.b = { type = 'file', path = 'b' }".into(),
            "--first-root",
        ),
        (format!("{vault}address = 'not a URL'"), "expected a URL"),
        (format!("{vault}address = 'http://127.0.0.1:1'\nnamespace = 'a b'"), "ASCII letters"),
        (format!("{vault}address = 'http://127.0.0.1:1'\ntoken = 'inline'"), "unknown field"),
        (
            "[roots.a]\ntype = 'pkcs11'\nmodule = 'absent.so'\ntoken = 't'\nkey = 'k'\npin_file = 'p'".into(),
            "cannot load",
        ),
    ] {
        shell.write("roots.toml", roots);
        let error = shell.fails("serve --listen 127.0.0.1:0 --roots roots.toml", 2, "BAD_INPUT").to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_kill_in_the_middle_of_a_migration_loses_no_key() {
    let (dir, runtime) = (TempDir::new().unwrap(), Runtime::new().unwrap());
    let shell = Shell::new(&dir);
    shell.write("roots.toml", "[roots.next]\ntype = 'file'\npath = 'next.key'");
    let start = || {
        let serving = Serving::start(&shell, "--dev --data-dir data --roots roots.toml --first-root file");
        let operator = sourcing(&shell, "data");
        let token = Secret::new(operator.get("TOKEN").into());
        (Admin::new(Endpoint::new(&serving.url).unwrap(), &token).unwrap(), serving, operator)
    };
    let (admin, mut serving, operator) = start();
    approve(&operator, "good");
    operator.ok("key create k --allow good");
    let (name, mut rotate, mut data_keys) = ("k".parse().unwrap(), UpdateKey::default(), Vec::new());
    rotate.rotate = true;
    for _ in 0..200 {
        data_keys.push(runtime.block_on(admin.sealing_key(&name)).unwrap());
        runtime.block_on(admin.update_key(&name, &rotate)).unwrap();
    }
    let all_open = |serving: &Serving| {
        let mut options = GuestOptions::new(vec![serving.pin.parse().unwrap()]);
        options.attester =
            Some(Arc::new(Simulated::snp(Simulation::new(shell.path("data/sim"), "good")).unwrap()));
        options.state_dir = shell.path("state");
        let guest = Guest::new(Endpoint::new(&serving.url).unwrap(), options).unwrap();
        for keys in data_keys.chunks(64) {
            let open: Vec<_> = keys
                .iter()
                .map(|key| Operation::OpenDataKey { edek: key.edek.clone(), context: Context::new() })
                .collect();
            let opened = runtime.block_on(guest.request(&open)).unwrap();
            assert!(opened.iter().map(|item| &item.secret).eq(keys.iter().map(|key| &key.dek)));
        }
    };

    // One step is done, and the kill races the next.
    runtime.block_on(admin.migrate_root("next")).unwrap();
    runtime.block_on(admin.root_step()).unwrap();
    runtime.block_on(async {
        let kill = async {
            let _ = admin.root_status().await;
            serving.child.kill().unwrap();
        };
        let _ = tokio::join!(admin.root_step(), kill);
    });
    until(|| serving.child.try_wait().unwrap().is_some());

    let (_, serving, operator) = start();
    let left = operator.json("root status")["pending"]["file"].as_u64().unwrap();
    assert!([201 - 64, 201 - 128].contains(&left), "{left}");
    all_open(&serving);
    let done = operator.json("root migrate next");
    assert_eq!((&done["epoch"], &done["pending"]), (&json!(2), &json!({})));
    drop(serving);
    fs::remove_file(shell.path("data/root.key")).unwrap();
    all_open(&start().1);
}

#[test]
fn a_rotation_that_is_cut_short_shows_as_pending_until_it_is_resumed() {
    let rig = Rig::start(|_, _| {});
    let operator = &rig.operator;
    super::rig::put_secret(operator);
    // The state after a crash between the root's new version and the new epoch.
    let (old, new) = (operator.read("data/root.key"), format!("keyvouch-root-v1:{}\n", "ab".repeat(32)));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let database =
            sqlx::SqlitePool::connect(operator.path("data/keyvouch.db").to_str().unwrap()).await.unwrap();
        sqlx::query("UPDATE deployment SET rotating = 1").execute(&database).await.unwrap();
    });
    operator.write("data/root.key", &new);
    rig.is_down("root key");
    operator.write("data/root.key", [&old, new.as_bytes()].concat());

    assert!(operator.json("root status")["pending"]["file"].as_u64() > Some(1));
    operator.fails("root rotate", 3, "UNAVAILABLE");
    assert_eq!(operator.json("root resume")["pending"], serde_json::json!({}));
    operator.write("data/root.key", &new);
    rig.recovers();
    super::rig::guest(operator).ok("fetch s");
}
