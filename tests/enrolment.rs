//! Patterns B and C, revocation and measured configuration, through the command line.

use keyvouch_client::Digest;

use crate::support::process::{Dev, Shell};

fn without_hardware(dev: &Dev, name: &str, credential: &str) -> Shell {
    dev.guest(name).with("ATTESTER", "").with("CREDENTIAL", credential)
}

#[test]
fn a_credential_enrols_one_guest_without_hardware() {
    let dev = Dev::start();
    dev.operator.ok("reference add team/ci --software");
    dev.operator.ok("reference add team/other --software");
    dev.secret("team/s", "--allow ci");
    let credential = dev.operator.ok("enrol --as team/ci");
    let guest = without_hardware(&dev, "a", &credential);
    guest.fails("fetch s", 1, "HARDWARE_REQUIRED");
    dev.operator.ok("key update team/s --accept software");
    assert_eq!(guest.ok("fetch s"), "team/s");
    assert_eq!(guest.with("CREDENTIAL", "").ok("fetch s --namespace team"), "team/s");
    without_hardware(&dev, "b", &credential).fails("fetch s", 1, "IDENTITY_REUSE");

    let stranger = without_hardware(&dev, "c", &dev.operator.ok("enrol --as team/other"));
    assert_eq!(
        dev.explain(&stranger.fails("fetch s", 1, "HARDWARE_REQUIRED"))["code"],
        "REFERENCE_NOT_ALLOWED"
    );
}

#[test]
fn a_credential_can_be_tied_to_an_artifact() {
    let dev = Dev::start();
    dev.operator.ok("reference add ci --software");
    dev.secret("s", "--allow ci --accept software");
    dev.operator.write("app", "version 1");
    dev.operator.write("other", "version 2");
    let guest = |name| without_hardware(&dev, name, &dev.operator.ok("enrol --as ci --artifact app"));
    guest("a").fails("fetch s --artifact other", 1, "MAC_INVALID");
    let forgetful = guest("b");
    forgetful.fails("fetch s", 2, "BAD_INPUT");
    assert_eq!(forgetful.ok("fetch s --artifact app"), "s");
}

#[test]
fn a_reference_can_demand_a_credential_beside_the_hardware() {
    let dev = Dev::start();
    let guest = |instance: &str| dev.guest("ours").with("STATE_DIR", instance);
    guest("a").ok("evidence collect --out evidence");
    dev.operator.ok("reference add ours --from-evidence evidence --require-credential");
    dev.secret("s", "--allow ours");
    guest("a").fails("fetch s", 1, "CREDENTIAL_REQUIRED");
    guest("a").with("CREDENTIAL", dev.operator.ok("enrol --as good")).fails(
        "fetch s",
        1,
        "CREDENTIAL_REQUIRED",
    );
    dev.operator.write("app", "1");
    dev.operator.write("other", "2");
    let tied = guest("a").with("CREDENTIAL", dev.operator.ok("enrol --as ours --artifact app"));
    tied.fails("fetch s --artifact other", 1, "MAC_INVALID");

    dev.operator.write("credential", dev.operator.ok("enrol --as ours"));
    dev.guest("evil").fails("fetch s --credential-file credential", 1, "MEASUREMENT_REJECTED");
    assert_eq!(guest("a").ok("fetch s --credential-file credential"), "s");
    guest("b").fails("fetch s --credential-file credential", 1, "IDENTITY_REUSE");

    // Getting in under an open reference for the same build does not satisfy the closed one.
    dev.approve("open", &guest("b"));
    guest("b").fails("fetch s", 1, "ACCESS_DENIED");
}

#[test]
fn a_revoked_guest_stays_out_and_its_neighbours_do_not() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let guest = dev.guest("good");
    guest.ok("fetch s");
    dev.operator
        .ok(&format!("identity revoke {}", dev.operator.rows("identity list")[0]["id"].as_str().unwrap()));
    guest.fails("fetch s", 1, "IDENTITY_REVOKED");
    std::fs::remove_dir_all(guest.path("state-good")).unwrap();
    guest.fails("fetch s", 1, "IDENTITY_REVOKED");
    assert_eq!(guest.with("STATE_DIR", "neighbour").ok("fetch s"), "s");
}

#[test]
fn init_data_counts_only_if_the_guest_was_launched_with_it() {
    let dev = Dev::start();
    let document = |namespace: &str| {
        let data =
            format!("\"keyvouch.pin\" = \"{}\"\n\"keyvouch.namespace\" = \"{namespace}\"", dev.serving.pin);
        format!("version = \"0.1.0\"\nalgorithm = \"sha256\"\n[data]\n{data}\n")
    };
    let guest = dev.guest("good").with("SIM_HOST_DATA", Digest::of(document("team").as_bytes()));
    dev.approve("team/good", &guest);
    dev.secret("team/s", "--allow good");
    // What the host could set is ignored.
    let guest =
        guest.with("PIN", Digest::default()).with("NAMESPACE", "theirs").with("INIT_DATA", "init.toml");
    guest.write("init.toml", document("team"));
    assert_eq!(guest.ok("fetch s"), "team/s");
    guest.write("init.toml", document("theirs"));
    guest.fails("fetch s", 1, "INIT_DATA_MISMATCH");
}
