//! A second person.

use super::rig::{Rig, guest, text};
use crate::support::process::Shell;

/// The operator, in a namespace that demands approval, and another person.
fn guarded(rig: &Rig) -> (&Shell, Shell) {
    let token = rig.operator.ok("add-admin bob --role admin:default --data-dir data");
    rig.operator.ok("approval require");
    (&rig.operator, rig.operator.with("TOKEN", token.trim()))
}

#[track_caller]
fn ask(shell: &Shell, line: &str) -> String {
    let refusal = shell.fails(line, 1, "APPROVAL_REQUIRED");
    text(&refusal["detail"]).split(' ').find(|word| word.len() == 32).unwrap().into()
}

#[test]
fn whatever_widens_access_waits_for_a_second_person() {
    let rig = Rig::start(|_, _| {});
    let (alice, bob) = guarded(&rig);
    alice.write("value", "hunter2");
    alice.write("material", [7; 32]);
    alice.write("p.rego", "package keyvouch\nallow := true\n");
    for line in [
        "reference add soft --software",
        "enrol --as soft",
        "key create k --allow good",
        "secret put s value --allow good",
        "key update k --allow soft",
        "key update k --accept debug",
        "key update k --policy p.rego",
        "key update k --remove-policy",
        "key enable k",
        "key enable k --key-version 1",
        "key import imported material --allow good",
        "key destroy imported --key-version 1",
        "key destroy imported",
        "root migrate file",
        "token create local --role sealer:default",
        "token create global --role auditor:*",
        "approval waive",
    ] {
        let id = ask(alice, line);
        assert_eq!(ask(alice, line), id, "{line}");
        let shown = bob.ok(&format!("approval approve {id}"));
        assert!(!shown.contains("hunter2") && !shown.contains("aHVudGVyMg"));
        assert_eq!(shown.contains("allow := true"), line.contains("p.rego"), "{shown}");
        alice.ok(line);
        let record = alice.rows("audit list").into_iter().rfind(|record| record["action"] != "root-rewrap");
        assert_eq!(record.unwrap()["approvers"][0], "admin:bob", "{line}");
    }
    assert_eq!(guest(alice).ok("fetch s"), "hunter2");

    alice.ok("approval require");
    for line in [
        "key rotate k",
        "key cancel-destroy imported",
        "root rotate",
        "key update k --disallow soft --refuse debug",
        "key disable k",
        "reference revoke soft",
        "token revoke local",
    ] {
        alice.ok(line);
    }
}

#[test]
fn an_approval_serves_one_request_of_one_author_once() {
    let rig = Rig::start(|_, _| {});
    let (alice, bob) = guarded(&rig);
    let line = "secret put s value --allow good";
    alice.write("value", "first");
    let id = ask(alice, line);
    bob.ok(&format!("approval approve {id}"));
    assert_ne!(ask(&bob, line), id);
    alice.write("value", "other");
    assert_ne!(ask(alice, line), id);
    alice.write("value", "first");
    alice.ok(line);

    bob.ok(&format!("approval approve {}", ask(alice, line)));
    rig.shift(86_400);
    let id = ask(alice, line);
    bob.ok(&format!("approval reject {id}"));
    bob.fails(&format!("approval approve {id}"), 1, "FORBIDDEN");
}

#[test]
fn nobody_mints_their_own_approver() {
    let rig = Rig::start(|_, _| {});
    let [first, second] = ["first", "second"].map(|name| rig.delegate(name, "admin:*"));
    let (alice, bob) = guarded(&rig);
    let line = "token create carol --role admin:default";
    bob.ok(&format!("approval approve {}", ask(alice, line)));
    let carol = alice.with("TOKEN", alice.ok(line).trim());

    let id = ask(&first, "key create k --allow good");
    for puppet in [alice, &first, &second, &carol] {
        puppet.fails(&format!("approval approve {id}"), 1, "SELF_APPROVAL");
    }
    ask(&first, "key create k --allow good");
}

#[test]
fn revoking_a_token_withdraws_its_approvals() {
    let rig = Rig::start(|_, _| {});
    let (alice, bob) = guarded(&rig);
    let line = "key create k --allow good";
    bob.ok(&format!("approval approve {}", ask(alice, line)));
    alice.ok("token revoke bob");
    alice.fails(line, 1, "APPROVAL_REQUIRED");
}
