//! The main job, through the command line.

use std::{fs, io::Write, process::Stdio};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::support::process::{Dev, Serving, Shell};

fn failed_checks(record: &Value) -> Vec<&str> {
    let checks = record["checks"].as_array().unwrap().iter();
    checks.filter(|check| check["passed"] == false).map(|check| check["claim"].as_str().unwrap()).collect()
}

#[test]
fn the_demo_tells_the_whole_story() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    assert!(shell.ok("demo").contains("FAIL  reference inference  measurement"));
    shell.write("model/a/b.bin", "weights");
    let told = shell.json("demo model");
    assert_eq!(
        (&told["sealed"]["bytes"], &told["denial"]["code"]),
        (&json!(7), &json!("MEASUREMENT_REJECTED"))
    );
    shell.fails("demo absent", 2, "BAD_INPUT");
}

#[test]
fn only_the_approved_guest_unseals_the_model() {
    let dev = Dev::start();
    let (operator, model) = (&dev.operator, b"weights".repeat(500_000));
    operator.write("model", &model);
    operator.ok("key create model --allow good");
    let digest = operator.ok("seal --key model model sealed");
    dev.guest("good").ok(&format!("unseal sealed out --key model --expect-digest {}", digest.to_uppercase()));
    assert!(operator.read("out") == model);

    let refusal = dev.guest("evil").fails("unseal sealed stolen", 1, "MEASUREMENT_REJECTED");
    assert!(!operator.path("stolen").exists());
    assert_eq!(failed_checks(&dev.explain(&refusal)), ["measurement"]);
    dev.guest("good").fails("unseal sealed out --key other", 1, "UNEXPECTED_FILE");

    let released = operator.rows("audit list --outcome released --for-key model");
    assert_eq!(
        released.iter().map(|record| &record["action"]).collect::<Vec<_>>(),
        ["seal", "open-data-key"]
    );
    operator.write("checkpoint", operator.ok("audit verify --json"));
    operator.ok("audit verify --checkpoint checkpoint");
}

#[test]
fn a_denied_build_can_be_approved_from_its_denial() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let guest = dev.guest("next");
    let refusal = guest.fails("fetch s", 1, "MEASUREMENT_REJECTED");
    dev.operator.ok(&format!("reference add next --from-denial {}", refusal["id"].as_str().unwrap()));
    assert_eq!(dev.explain(&guest.fails("fetch s", 1, "ACCESS_DENIED"))["code"], "REFERENCE_NOT_ALLOWED");
    dev.operator.ok("key update s --allow next --disallow good");
    assert_eq!(guest.ok("fetch s"), "s");
    dev.guest("good").fails("fetch s", 1, "ACCESS_DENIED");
}

#[test]
fn each_flaw_in_a_guest_has_its_own_code() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let behind = dev.guest("good").with("SIM_UPDATES_BEHIND", 1).fails("fetch s", 1, "TCB_OUT_OF_DATE");
    assert_eq!(failed_checks(&dev.explain(&behind)), ["tcb.microcode", "tcb.snp"]);

    let debug = dev.guest("good").with("SIM_DEBUG", 1);
    debug.fails("fetch s", 1, "DEBUG_ENABLED");
    // Approving the debug build is not enough: the key has to accept it too.
    dev.approve("debug", &debug);
    dev.secret("s", "--allow debug");
    assert_eq!(dev.explain(&debug.fails("fetch s", 1, "DEBUG_ENABLED"))["code"], "DEBUG_ENABLED");
    dev.operator.ok("key update s --accept debug");
    assert_eq!(debug.ok("fetch s"), "s");
}

#[test]
fn values_from_two_references_do_not_combine() {
    let dev = Dev::start();
    let host_data = "ab".repeat(32);
    dev.approve("other", &dev.guest("other").with("SIM_HOST_DATA", &host_data));
    dev.secret("s", "--allow good --allow other");
    dev.guest("good").with("SIM_HOST_DATA", &host_data).fails("fetch s", 1, "MEASUREMENT_REJECTED");
}

#[test]
fn every_suite_works_in_both_models() {
    let dev = Dev::start();
    let bytes = b"\xef\xbb\xbf\0line\r\n\xff\n";
    dev.operator.write("raw", bytes);
    dev.operator.ok("secret put raw raw --allow good");
    for suite in ["hybrid", "x25519", "p384"] {
        for model in ["passport", "background-check"] {
            let fetched = dev.guest("good").run(&format!("fetch raw --suite {suite} --rats-model {model}"));
            assert_eq!(fetched.exits(0).stdout, bytes);
        }
    }
    assert_eq!(dev.operator.rows("identity list").len(), 1);
}

#[test]
fn data_keys_outlive_rotation_and_need_their_context() {
    let dev = Dev::start();
    let (operator, guest) = (&dev.operator, dev.guest("good"));
    operator.ok("key create k --allow good");
    let made = guest.json("datakey new k --context tenant=a=b --edek-out raw.edek");
    assert_eq!(STANDARD.decode(made["dek"].as_str().unwrap()).unwrap().len(), 32);
    assert_eq!(STANDARD.decode(made["edek"].as_str().unwrap()).unwrap(), operator.read("raw.edek"));
    operator.write("text.edek", format!("{}\r\n", made["edek"].as_str().unwrap()));
    assert_eq!(operator.json("key rotate k")["version"], 2);
    for file in ["raw.edek", "text.edek"] {
        assert_eq!(
            guest.json(&format!("datakey open {file} --context tenant=a=b")),
            json!({ "dek": made["dek"] })
        );
    }
    for context in ["", "--context tenant=b"] {
        guest.fails(&format!("datakey open raw.edek {context}"), 1, "EDEK_INVALID");
    }
    operator.ok("key disable k");
    assert_eq!(dev.explain(&guest.fails("datakey new k", 1, "ACCESS_DENIED"))["code"], "KEY_DISABLED");
    operator.fails("seal --key k raw.edek sealed", 1, "KEY_DISABLED");
    operator.ok("key enable k");
    guest.ok("datakey new k");
}

#[test]
fn a_namespace_reaches_only_its_own_keys() {
    let dev = Dev::start();
    dev.approve("team/good", &dev.guest("good"));
    dev.secret("team/models/a", "--allow good");
    let member = dev.guest("good").with("NAMESPACE", "team");
    assert_eq!(member.ok("fetch team/models/a"), "team/models/a");
    let refusal = dev.guest("good").fails("fetch team/models/a", 1, "ACCESS_DENIED");
    assert_eq!(dev.explain(&refusal)["code"], "NAMESPACE_MISMATCH");
    dev.operator.fails("key create team/k --allow default/good", 2, "BAD_INPUT");
    dev.guest("good").with("NAMESPACE", "empty").fails("fetch s", 1, "MEASUREMENT_REJECTED");
    assert_eq!(dev.operator.rows("reference list --namespace team").len(), 1);
}

#[test]
fn streams_pass_through_and_a_cut_one_fails() {
    let dev = Dev::start();
    let model = b"0123456789".repeat(300_000);
    dev.operator.ok("key create k --allow good");
    dev.operator.write("model", &model);
    let mut seal = dev.operator.command("seal --key k - -");
    let sealed = seal.stdin(fs::File::open(dev.operator.path("model")).unwrap()).output().unwrap().stdout;
    dev.operator.write("sealed", &sealed);
    assert!(dev.guest("good").run("unseal sealed -").exits(0).stdout == model);

    dev.operator.write("cut", &sealed[..sealed.len() - 1]);
    let partial = dev.guest("good").run("unseal cut -").exits(1).stdout;
    assert!(model.starts_with(&partial) && partial.len() < model.len());
}

#[test]
fn an_interrupted_unseal_leaves_no_plaintext() {
    let dev = Dev::start();
    dev.operator.ok("key create k --allow good");
    dev.operator.write("model", vec![7; 8 << 20]);
    dev.operator.ok("seal --key k model sealed");
    fs::create_dir(dev.operator.path("out")).unwrap();
    let mut child = dev.guest("good").command("unseal - out/model").stdin(Stdio::piped()).spawn().unwrap();
    // A pipe holds far less than this, so when the write returns, segments have been opened.
    let mut input = child.stdin.take().unwrap();
    input.write_all(&dev.operator.read("sealed")[..6 << 20]).unwrap();
    assert_eq!(fs::read_dir(dev.operator.path("out")).unwrap().count(), 1);
    std::process::Command::new("sh").args(["-c", &format!("kill {}", child.id())]).status().unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(143));
    assert_eq!(fs::read_dir(dev.operator.path("out")).unwrap().count(), 0);
}

#[test]
fn everything_survives_a_crash() {
    let dev = Dev::start();
    let guest = dev.guest("good");
    dev.secret("s", "--allow good");
    guest.ok("fetch s");
    let Dev { serving, operator, dir: _dir } = dev;
    let pin = serving.pin.clone();
    drop(serving);
    guest.with("TIMEOUT", 0).fails("fetch s", 3, "TRANSPORT_ERROR");

    let again = Serving::start(&operator, "--dev --data-dir data");
    let operator = operator.with("URL", &again.url);
    assert_eq!((again.pin.as_str(), operator.get("PIN")), (pin.as_str(), pin.as_str()));
    assert_eq!(guest.with("URL", &again.url).ok("fetch s"), "s");
    assert_eq!(operator.rows("identity list").len(), 1);
    assert_eq!(operator.rows("audit list --outcome released").len(), 2);
    operator.ok("audit verify");
}
