//! Other people's software at the ends and in the middle.

use std::{env, path::Path, process::Command};

use keyvouch_client::Digest;

use super::{
    receipts::infer,
    rig::{Rig, Running},
    servers::{Nginx, TOKENS, Tap},
};

/// Runs a script in `tests/channel` and returns what it printed.
fn python(rig: &Rig, script: &str, arguments: &[&str]) -> String {
    let python = env::var_os("KEYVOUCH_PYTHON")
        .expect("KEYVOUCH_PYTHON must name a Python with tests/channel/requirements.txt");
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/channel").join(script);
    let mut command = Command::new(python);
    let output = command
        .arg("-B")
        .arg(script)
        .args(arguments)
        .env_clear()
        .current_dir(rig.user.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

#[test]
#[ignore = "needs nginx, and KEYVOUCH_PYTHON with openai"]
fn the_openai_client_streams_through_nginx_which_sees_nothing() {
    let (rig, prompt, api_key) = (Rig::start(), "What-do-aardvarks-dream-of", "the-users-api-key");
    let inside = Tap::before(&rig.model.url);
    let front = Running::start(&rig.tdx_guest(), &format!("front --upstream {} --model weights", inside.url));
    let outside = Tap::before(&front.url);
    let nginx = Nginx::before(&outside.url, &rig.user);
    rig.refuses(&nginx.url, "--allow tdx --proxy-ca-cert data/sim/root.pem", "TLS_INVALID");
    let connect = rig.connect(&nginx.url, "--allow tdx --proxy-ca-cert nginx.pem --receipts saved");

    assert_eq!(python(&rig, "chat.py", &[&connect.url, &rig.model.url, api_key, prompt]), TOKENS.concat());
    assert!(outside.saw("POST /.well-known/keyvouch/v1/stream"));
    for secret in [prompt, api_key, "/v1/chat/completions", "text/event-stream", TOKENS[0], TOKENS[2]] {
        assert!(inside.saw(secret) && !outside.saw(secret), "{secret}");
    }
    let (saved, key) = (connect.event("saved"), front.ready["receipt_key"].as_str().unwrap());
    let line =
        format!("receipt verify {} --evidence saved/{key}/evidence.cbor", saved["file"].as_str().unwrap());
    assert_eq!(rig.user.json(&line)["level"], "evidence");
}

#[tokio::test]
#[ignore = "needs KEYVOUCH_PYTHON with pycose"]
async fn pycose_verifies_our_receipts() {
    let rig = Rig::start();
    let front = rig.front(&rig.tdx_guest(), "--model weights");
    let file = infer(&rig.connect(&front.url, "--allow tdx --receipts saved"), "saved").await;
    let printed = python(&rig, "cose_receipt.py", &[&file, front.ready["receipt_key"].as_str().unwrap()]);
    assert_eq!(printed, format!("{} {} evaluation", Digest::of(b"the weights"), Digest::of(b"prompt")));
}

#[test]
#[ignore = "needs KEYVOUCH_PYTHON with pyhpke, cbor2 and cryptography"]
fn a_peer_on_other_libraries_follows_the_channel_page() {
    let rig = Rig::start();
    let [ecdhe, tls] = ["", "--mode tls"].map(|mode| rig.front(&rig.dev.guest("good"), mode));
    for (front, how) in [(&ecdhe, "x25519"), (&ecdhe, "p384"), (&tls, "tls")] {
        assert_eq!(python(&rig, "peer.py", &[&front.url, how, "echo this"]), "echo this");
    }
}
