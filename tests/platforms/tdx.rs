//! A `sim-tdx` guest, and the flaws that a simulated host can have.

use keyvouch_client::Digest;

use crate::support::process::{Dev, Shell};

fn approved(dev: &Dev) -> Shell {
    let guest = dev.guest("td").with("ATTESTER", "sim-tdx");
    dev.approve("td", &guest);
    dev.secret("s", "--allow td");
    guest
}

#[test]
fn a_key_is_released_to_the_approved_td_alone() {
    let dev = Dev::start();
    let guest = approved(&dev);
    assert_eq!(guest.ok("fetch s"), "s");
    let claims = dev.operator.json("evidence verify evidence");
    assert_eq!([&claims["platform"], &claims["tcb_status"]], ["tdx", "UpToDate"]);
    assert_eq!(claims["simulated"], true);
    assert_eq!(super::refusal(&dev.operator.with("SIM_DIR", ""), "evidence"), "UNTRUSTED_ROOT");
    for (name, value) in [("SIM_IMAGE", "evil".into()), ("SIM_HOST_DATA", "ab".repeat(32))] {
        guest.with("STATE_DIR", name).with(name, value).fails("fetch s", 1, "MEASUREMENT_REJECTED");
    }
}

#[test]
fn each_flaw_in_a_td_has_its_own_code() {
    let dev = Dev::start();
    let guest = approved(&dev);
    for (flaw, value, code) in [
        ("SIM_DEBUG", 1, "DEBUG_ENABLED"),
        ("SIM_UPDATES_BEHIND", 1, "TCB_OUT_OF_DATE"),
        ("SIM_UPDATES_BEHIND", 4, "TCB_REVOKED"),
        ("SIM_UPDATES_BEHIND", 5, "TCB_UNMATCHED"),
        ("SIM_REVOKED", 1, "CERT_REVOKED"),
    ] {
        guest.with(flaw, value).fails("fetch s", 1, code);
    }
    dev.guest("good").with("SIM_REVOKED", 1).fails("fetch s", 1, "CERT_REVOKED");
}

#[test]
fn approving_an_out_of_date_td_is_not_enough() {
    let dev = Dev::start();
    let guest = dev.guest("td").with("ATTESTER", "sim-tdx").with("SIM_UPDATES_BEHIND", 2);
    dev.approve("td", &guest);
    dev.secret("s", "--allow td");
    assert_eq!(dev.explain(&guest.fails("fetch s", 1, "TCB_OUT_OF_DATE"))["code"], "TCB_OUT_OF_DATE");
}

#[test]
fn init_data_is_checked_against_mrconfigid() {
    let dev = Dev::start();
    let init_data = format!("algorithm = \"sha256\"\n[data]\n\"keyvouch.pin\" = \"{}\"\n", dev.serving.pin);
    dev.operator.write("init.toml", &init_data);
    let plain = dev.guest("td").with("ATTESTER", "sim-tdx").with("PIN", "").with("INIT_DATA", "init.toml");
    let guest = plain.with("SIM_HOST_DATA", Digest::of(init_data.as_bytes()));
    dev.approve("td", &guest);
    dev.secret("s", "--allow td");
    assert_eq!(guest.ok("fetch s"), "s");
    plain.fails("fetch s", 1, "INIT_DATA_MISMATCH");
}

#[test]
fn a_revoked_platform_is_recorded_but_not_each_time() {
    let dev = Dev::start();
    let revoked = approved(&dev).with("SIM_REVOKED", 1);
    for _ in 0..4 {
        revoked.fails("fetch s", 1, "CERT_REVOKED");
    }
    let denials = dev.operator.rows("audit list --outcome denied");
    assert!((1..4).contains(&denials.len()) && denials[0]["code"] == "CERT_REVOKED", "{denials:?}");
}
