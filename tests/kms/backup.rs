//! Backups.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use super::{
    postgres::new_database,
    rig::{Rig, guest, needs, release_flow, serves},
};
use crate::support::process::{Serving, Shell};

/// Backs up `from` to the file `backup` while keys change, restores that `to` a new place, and serves it.
fn move_deployment(operator: &Shell, from: &str, to: &str, backup: &str) -> (Serving, Shell) {
    let (settings, done) = ("--dev --data-dir data", AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::SeqCst) {
                operator.ok("key rotate k");
            }
        });
        let ran = operator.run(&format!("backup {backup} {settings} {from}"));
        done.store(true, Ordering::SeqCst);
        ran.exits(0);
    });
    operator.ok(&format!("restore {backup} {settings} {to}"));
    let serving = Serving::start(operator, &format!("{settings} {to}"));
    let operator = operator.with("URL", &serving.url);
    serves(&operator);
    guest(&operator).ok("datakey new k");
    operator.ok("audit verify");
    assert_eq!(operator.rows("identity list").len(), 1, "the guest keeps its identity");
    (serving, operator)
}

#[test]
fn a_restored_backup_opens_a_file_that_was_sealed_before_it() {
    let rig = Rig::start(|_, _| {});
    release_flow(&rig.operator, "");
    let (_serving, operator) = move_deployment(&rig.operator, "", "--database sqlite:restored.db", "backup");
    assert_eq!(operator.rows("audit list --actor host").last().unwrap()["action"], "restore");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_moves_a_deployment_to_postgresql_and_back() {
    let rig = Rig::start(|_, _| {});
    release_flow(&rig.operator, "");
    let postgres = format!("--database {}", rig.runtime.block_on(new_database(&needs("POSTGRES"))));
    let (_serving, operator) = move_deployment(&rig.operator, "", &postgres, "first");
    move_deployment(&operator, &postgres, "--database sqlite:back.db", "second");
}

#[test]
fn a_bad_backup_or_a_wrong_target_changes_nothing() {
    let rig = Rig::start(|_, _| {});
    let operator = &rig.operator;
    release_flow(operator, "");
    operator.fails("backup backup --data-dir absent", 2, "BAD_INPUT");
    operator.ok("backup backup --data-dir data");
    operator.fails("backup backup --data-dir data", 2, "ALREADY_EXISTS");
    operator.fails("restore backup --data-dir data", 2, "BAD_INPUT");
    let missing = operator.fails("restore backup --data-dir new", 2, "BAD_INPUT");
    assert!(missing["detail"].as_str().unwrap().contains("root.key is missing"));

    let (backup, to) =
        (String::from_utf8(operator.read("backup")).unwrap(), "--data-dir new --root-key data/root.key");
    operator.fails(&format!("restore value {to}"), 2, "BAD_INPUT");
    let (without_signature, _) = backup.trim_end().rsplit_once('\n').unwrap();
    for damaged in [
        without_signature,
        &backup[..backup.len() / 2],
        &backup.replace(r#"\"accept\":[]"#, r#"\"accept\":[\"debug\"]"#),
    ] {
        operator.write("damaged", damaged);
        operator.fails(&format!("restore damaged {to}"), 1, "BACKUP_INVALID");
    }
    operator.write("crlf", backup.replace('\n', "\r\n"));
    assert_eq!(operator.json(&format!("restore crlf {to}"))["pin"], operator.get("PIN"));
}
