//! Importing, rotating, rewrapping, disabling and destroying keys; their holders and policies.

use keyvouch_protocol::{
    Secret,
    edek::{Context, Edek},
};
use serde_json::{Value, json};

use super::rig::{Rig, denial, guest, put_secret, release_flow, serves, text};

fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn an_imported_key_is_the_one_that_was_given_in_any_encoding() {
    let rig = Rig::start(|_, _| {});
    let (operator, material) = (&rig.operator, Secret::new(vec![0xab; 32]));
    let windows: Vec<u8> =
        format!("\u{feff}{}\r\n", "AB".repeat(32)).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (name, file) in [
        ("raw", material.expose()),
        ("hex", &windows),
        ("base64", b"q6urq6urq6urq6urq6urq6urq6urq6urq6urq6urq6s=\n"),
    ] {
        operator.write("material", file);
        operator.ok(&format!("key import {name} material --allow good"));
        let edek =
            Edek::wrap(&name.parse().unwrap(), 1, &material, &Context::new(), &Secret::new(b"dek".into()));
        operator.write("edek", &*edek.to_bytes());
        assert_eq!(guest(operator).json("datakey open edek")["dek"], "ZGVr");
    }
    operator.fails("key import raw material --allow good", 2, "ALREADY_EXISTS");
    operator.fails("key import pair material --type ed25519 --allow good", 2, "BAD_INPUT");
    operator.write("material", "too short");
    operator.fails("key import short material --allow good", 2, "BAD_INPUT");
    assert_eq!(denial(operator, "fetch raw"), "WRONG_KEY_TYPE");
}

#[test]
fn rewrapping_changes_only_the_header_and_frees_the_old_version() {
    let rig = Rig::start(|_, _| {});
    let (operator, sealer) = (&rig.operator, rig.delegate("sealer", "sealer:default"));
    let guest = guest(operator);
    release_flow(operator, "");
    operator.write("tree/a", "a");
    let (digest, before) = (sealer.ok("seal --key k tree tree.sealed"), operator.read("sealed"));
    let dek = guest.json("datakey open edek --context a=1");
    operator.ok("key rotate k");

    guest.write("own", guest.ok("datakey rewrap edek --context a=1"));
    sealer.fails("rewrap edek", 1, "EDEK_INVALID");
    sealer.fails("rewrap value", 2, "BAD_INPUT");
    assert_eq!(
        column(&sealer.rows("rewrap sealed tree.sealed edek --context a=1"), "version"),
        json!([2, 2, 2])
    );
    let after = operator.read("sealed");
    assert!(before[..4096] != after[..4096] && before[4096..] == after[4096..]);

    operator.write("old", before);
    operator.ok("key disable k --key-version 1");
    assert_eq!(denial(operator, "unseal old -"), "VERSION_DISABLED");
    sealer.fails("rewrap old", 1, "VERSION_DISABLED");
    serves(operator);
    guest.ok(&format!("unseal tree.sealed out --expect-digest {digest}"));
    for file in ["edek", "own"] {
        assert_eq!(guest.json(&format!("datakey open {file} --context a=1")), dek);
    }

    operator.ok("key enable k --key-version 1");
    operator.ok("key disable k --key-version 2");
    assert_eq!(guest.ok("unseal old -"), "value");
    assert_eq!(
        [denial(operator, "datakey new k"), denial(operator, "datakey rewrap edek")],
        ["VERSION_DISABLED"; 2]
    );
    sealer.fails("rewrap old", 1, "VERSION_DISABLED");

    // The sealer's rewraps gave it nothing, so it holds only the version that it sealed under.
    let holders = operator.rows("key holders k");
    let identity = format!("identity:{}", text(&operator.rows("identity list")[0]["id"]));
    assert_eq!(column(&holders, "version"), json!([1, 1, 1, 2]));
    assert_eq!(column(&holders, "actor"), json!(["admin:admin", "admin:sealer", identity, identity]));
    assert_eq!(holders[3]["releases"], 4);
}

#[test]
fn a_key_rotates_on_its_schedule() {
    let rig = Rig::start(|_, _| {});
    let (operator, day) = (&rig.operator, 86_400);
    release_flow(operator, "--rotate-every 30d");
    let version_at = |seconds| {
        rig.maintain_at(seconds);
        operator.json("key show k")["version"].clone()
    };
    assert_eq!([29, 31, 32, 62].map(|days| version_at(days * day)), [1, 2, 2, 3]);
    serves(operator);
    operator.ok("key update k --rotate-every 0");
    assert_eq!(version_at(1000 * day), 3);
    operator.fails("key update s --rotate-every 1d", 2, "BAD_INPUT");
    operator.fails("key update k --rotate-every 1s", 2, "BAD_INPUT");
}

#[test]
fn destruction_waits_can_be_cancelled_and_is_then_for_good() {
    let rig = Rig::start(|_, _| {});
    let (operator, day) = (&rig.operator, 86_400);
    release_flow(operator, "");
    operator.ok("key rotate k");
    let states = || column(&operator.rows("key versions k"), "destroyed");
    operator.fails("key destroy k --waiting-period 1h", 2, "BAD_INPUT");

    operator.ok("key destroy k --waiting-period 2d");
    assert_eq!(denial(operator, "unseal sealed -"), "KEY_DESTROYED");
    operator.fails("key enable k", 2, "BAD_INPUT");
    rig.maintain_at(day);
    operator.ok("key cancel-destroy k");
    rig.maintain_at(3 * day);
    assert_eq!(denial(operator, "unseal sealed -"), "KEY_DISABLED");
    operator.ok("key enable k");
    serves(operator);

    operator.ok("key destroy k --key-version 1 --waiting-period 2d");
    rig.maintain_at(3 * day);
    assert_eq!(
        (states(), denial(operator, "unseal sealed -")),
        (json!([true, false]), "KEY_DESTROYED".into())
    );
    for line in ["cancel-destroy", "enable"] {
        operator.fails(&format!("key {line} k --key-version 1"), 2, "BAD_INPUT");
    }
    guest(operator).ok("datakey new k");

    operator.ok("key destroy k --waiting-period 2d");
    operator.ok("key destroy s --waiting-period 2d");
    rig.maintain_at(3 * day);
    rig.shift(3 * day);
    assert_eq!(states(), json!([true, true]));
    for line in ["key cancel-destroy k", "key rotate k", "secret put s value --allow good"] {
        operator.fails(line, 2, "BAD_INPUT");
    }
    operator.fails("key create k --allow good", 2, "ALREADY_EXISTS");
}

#[test]
fn policies_have_a_history_and_a_draft_is_tried_on_recorded_decisions() {
    let rig = Rig::start(|_, _| {});
    let (operator, guest) = (&rig.operator, guest(&rig.operator));
    let policy = |tenant| {
        format!(
            "package keyvouch\nallow if {{\n\tinput.context.tenant == \"{tenant}\"\n\tinput.key.version == 1\n\tinput.guest.platform == \"snp\"\n}}\n"
        )
    };
    operator.write("a.rego", policy("a"));
    operator.write("b.rego", policy("b"));
    operator.ok("key create k --allow good --policy a.rego");
    put_secret(operator);
    operator.ok("seal --key k value sealed");
    guest.ok("datakey new k --context tenant=a");
    for tenant in ["b", "c"] {
        assert_eq!(denial(operator, &format!("datakey new k --context tenant={tenant}")), "POLICY_DENIED");
    }
    assert_eq!(denial(operator, "fetch k"), "WRONG_KEY_TYPE");
    operator.ok("key rotate k");

    assert_eq!(operator.json("policy test k a.rego"), json!({ "replayed": 3, "changes": [] }));
    let changes = operator.json("policy test k b.rego")["changes"].as_array().unwrap().clone();
    assert_eq!(changes.iter().map(|change| change["denial"].is_string()).collect::<Vec<_>>(), [true, false]);
    operator.fails("policy test k value", 2, "POLICY_INVALID");

    for change in ["--policy b.rego", "--policy b.rego", "--remove-policy"] {
        operator.ok(&format!("key update k {change}"));
    }
    assert_eq!(column(&operator.rows("policy history k"), "policy"), json!([policy("a"), policy("b"), null]));
    assert_eq!(operator.ok("policy show k 1"), policy("a"));
}

#[test]
fn the_working_keys_rotate_under_the_same_pin() {
    let rig = Rig::start(|_, _| {});
    let (operator, guest) = (&rig.operator, guest(&rig.operator));
    release_flow(operator, "");
    let old_state = guest.with("STATE_DIR", "idle");
    old_state.ok("fetch s");
    let identities = || operator.rows("identity list").len();

    // Dated back, so that the new keys sign once the clock is right again.
    let rotate = |flags| {
        rig.shift(-61);
        let serial = operator.json(&format!("root rotate-working-keys {flags}"))["working_keys"].clone();
        rig.shift(2);
        serial
    };
    assert_eq!(rotate(""), 2);
    serves(operator);
    assert_eq!((old_state.ok("fetch s"), identities()), ("value".into(), 2));
    assert_eq!(rotate("--distrust-old"), 3);
    rig.shift(30);
    assert_eq!((old_state.ok("fetch s"), identities()), ("value".into(), 3));
}
