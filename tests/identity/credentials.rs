//! WITs and SVIDs, as other software reads them.

use std::{
    io::Write,
    process::{Command, Output, Stdio},
    thread,
    time::Duration,
};

use keyvouch_protocol::jws::Jws;
use serde_json::{Value, json};

use super::rig::{Running, WIT, claims, headers};
use crate::{
    interop::python,
    support::{
        mock,
        process::{Dev, Serving, Shell},
        wire::World,
    },
};

async fn published(url: &str, path: &str) -> String {
    let response = mock::send(&format!("{url}{path}"), Vec::new()).await;
    assert_eq!(response.status, 200);
    String::from_utf8(response.body).unwrap()
}

fn openssl(shell: &Shell, line: &str) -> Command {
    let mut command = Command::new("openssl");
    command.args(line.split_whitespace()).current_dir(shell.path(""));
    command
}

#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn in_production_only_an_identitys_rules_give_its_name() {
    let dir = tempfile::tempdir().unwrap();
    let serving =
        Serving::start(&Shell::new(&dir), "--data-dir data --trust-domain example.org --identity-ttl 60");
    let shell =
        Shell::new(&dir).with("URL", &serving.url).with("PIN", &serving.pin).with("NAMESPACE", "team");
    let operator = shell.with("TOKEN_FILE", "data/admin.token");
    operator.ok("reference add ci --software");
    let guest = shell.with("STATE_DIR", "state").with("CREDENTIAL", operator.ok("enrol --as ci").trim());
    let why = |words: &str| {
        let error = guest.fails(&format!("svid jwt {words}"), 1, "HARDWARE_REQUIRED");
        operator.json(&format!("explain {}", error["id"].as_str().unwrap()))["code"].clone()
    };
    assert_eq!(why("--audience db"), "KEY_NOT_FOUND");

    operator.write("p.rego", "package p\nallow if input.context.audience == \"db\"");
    operator.ok("key create team/jobs/nightly --type identity --allow ci --accept software --policy p.rego");
    operator.ok("key create strict --type identity --allow ci");
    operator.ok("key create signer --type ed25519 --allow ci --accept software");
    let token = claims(&guest.ok("svid jwt --audience db --identity team/jobs/nightly"));
    assert_eq!(
        (&token["sub"], &token["aud"]),
        (&json!("spiffe://example.org/team/jobs/nightly"), &json!(["db"]))
    );
    assert_eq!(token["exp"].as_u64().unwrap() - token["iat"].as_u64().unwrap(), 60);
    let record = operator.json(&format!("explain {}", token["jti"].as_str().unwrap()));
    assert_eq!(
        [&record["outcome"], &record["action"], &record["context"]["audience"]],
        ["released", "issue-jwt-svid", "db"]
    );

    assert_eq!(why("--audience web --identity team/jobs/nightly"), "POLICY_DENIED");
    assert_eq!(why("--audience db --identity strict"), "HARDWARE_REQUIRED");
    assert_eq!(why("--audience db --identity signer"), "WRONG_KEY_TYPE");
    assert_eq!(why("--audience db --identity other/jobs/nightly"), "NAMESPACE_MISMATCH");
    guest.fails("fetch team/jobs/nightly", 1, "HARDWARE_REQUIRED");
    operator.ok("key disable team/jobs/nightly");
    assert_eq!(why("--audience db --identity team/jobs/nightly"), "KEY_DISABLED");
}

#[test]
fn in_dev_a_reference_is_an_identity_until_an_operator_makes_that_one() {
    let dev = Dev::start();
    dev.approve("other", &dev.guest("other"));
    dev.operator.ok("key create good --allow other");
    let token = dev.guest("good").json("svid jwt --audience db");
    assert!(
        claims(token["token"].as_str().unwrap())["sub"]
            .as_str()
            .unwrap()
            .ends_with(".keyvouch.internal/default/good")
    );
    dev.guest("good").fails("svid jwt --audience db --identity other", 1, "ACCESS_DENIED");
    dev.operator.ok("key create other --type identity --allow good");
    dev.guest("other").fails("svid jwt --audience db", 1, "ACCESS_DENIED");
}

#[tokio::test]
#[ignore = "needs KEYVOUCH_PYTHON with PyJWT"]
async fn pyjwt_verifies_both_tokens_from_the_published_keys() {
    let dev = Dev::start();
    let (guest, keys) = (dev.guest("good"), published(&dev.serving.url, "/.well-known/jwks.json").await);
    let verify = |arguments: &[&str]| -> Value {
        serde_json::from_slice(&python(&guest, "verify_jwt.py", &[&[&*keys], arguments].concat())).unwrap()
    };
    let (wit, svid) =
        (verify(&[&headers(&guest, "/")[WIT]]), verify(&[guest.ok("svid jwt --audience db").trim(), "db"]));
    assert_eq!([&wit["header"]["typ"], &svid["header"]["typ"]], ["wit+jwt", "JWT"]);
    assert_eq!(wit["claims"]["cnf"]["jwk"]["alg"], "EdDSA");
    assert_eq!(wit["claims"]["sub"], svid["claims"]["sub"]);
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn openssl_accepts_svids_in_mutual_tls() {
    let (dev, stranger) =
        (Dev::start_with("--trust-domain example.org"), Dev::start_with("--trust-domain example.org"));
    let shell = dev.guest("good");
    let run = |line: &str| printed(openssl(&shell, line).output().unwrap());
    let certify = |guest: &Shell, name: &str, kind: &str| {
        let wishes = "-subj /CN=admin -addext subjectAltName=URI:spiffe://example.org/admin -addext basicConstraints=CA:TRUE";
        guest.write(
            "csr",
            format!(
                "\u{feff}{}",
                run(&format!("req -new -nodes -newkey {kind} -keyout {name}.key {wishes}"))
                    .replace('\n', "\r\n")
            ),
        );
        shell.write(&format!("{name}.pem"), guest.ok("svid x509 csr --bundle-out roots.pem"));
    };
    let p256 = "ec -pkeyopt ec_paramgen_curve:P-256";
    certify(&shell, "server", p256);
    certify(&stranger.guest("good"), "stranger", p256);
    assert_eq!(
        published(&dev.serving.url, "/v1/spiffe/bundle.pem").await.as_bytes(),
        shell.read("roots.pem")
    );
    let text = run("x509 -in server.pem -noout -text");
    assert!(
        text.contains("URI:spiffe://example.org/default/good\n")
            && text.contains("CA:FALSE")
            && !text.contains("admin"),
        "{text}"
    );

    let trust = "-CAfile roots.pem -no-CApath -no-CAstore -x509_strict -verify_return_error";
    let mut server = openssl(
        &shell,
        &format!("s_server -unix tls -cert server.pem -key server.key -Verify 1 -www {trust}"),
    );
    let _server = Running::start(server.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()));
    let page = |name: &str| loop {
        let mut client =
            openssl(&shell, &format!("s_client -unix tls -cert {name}.pem -key {name}.key -quiet {trust}"));
        let mut client =
            client.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let _ = client.stdin.take().unwrap().write_all(b"GET / HTTP/1.0\r\n\r\n");
        let output = client.wait_with_output().unwrap();
        if !String::from_utf8_lossy(&output.stderr).contains("connect:errno") {
            break String::from_utf8(output.stdout).unwrap();
        }
        thread::sleep(Duration::from_millis(20));
    };
    for kind in [p256, "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519", "rsa:2048"] {
        certify(&shell, "client", kind);
        let page = page("client");
        assert!(
            page.contains("Verify return code: 0") && page.contains("URI:spiffe://example.org/default/good"),
            "{kind}: {page}"
        );
    }
    assert_eq!(page("stranger"), "");

    shell.write("weak", run("req -new -nodes -newkey rsa:1024 -keyout weak.key -subj /CN=a"));
    for file in ["weak", "server.pem", "server.key"] {
        shell.fails(&format!("svid x509 {file}"), 2, "BAD_INPUT");
    }
}

#[tokio::test]
async fn a_new_key_is_published_before_it_signs() {
    let dev = Dev::start();
    let bundle = async || -> Vec<Value> {
        let bundle: Value =
            serde_json::from_str(&published(&dev.serving.url, "/v1/spiffe/bundle").await).unwrap();
        bundle["keys"].as_array().unwrap().clone()
    };
    let signer =
        || Jws::parse(dev.guest("good").ok("svid jwt --audience db").trim()).unwrap().header.kid.unwrap();
    let before = bundle().await;
    assert_eq!(
        [&before[0]["use"], &before[1]["use"], &before[1]["kid"]],
        ["x509-svid", "jwt-svid", &signer()]
    );
    dev.operator.ok("root rotate-working-keys");
    while bundle().await.len() < 4 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(before[1]["kid"], signer());
    dev.operator.ok("root rotate-working-keys --distrust-old");
    while bundle().await.len() < 6 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(bundle().await[5]["kid"], signer());
}

#[tokio::test]
async fn the_keys_outlive_a_restart() {
    let world = World::start().await;
    let before = published(world.server.url(), "/.well-known/jwks.json").await;
    let world = world.restart().await;
    assert_eq!(published(world.server.url(), "/.well-known/jwks.json").await, before);
}
