//! Starting the service, and what it lets in.

use std::{fs, os::unix::fs::PermissionsExt};

use keyvouch_protocol::{Code, json, reply::Problem};
use reqwest::Method;

use crate::support::{
    mock,
    process::{Dev, Serving, Shell},
};

fn production(shell: &Shell, words: &str) -> (Serving, Shell) {
    let serving = Serving::start(shell, words);
    let operator = shell.with("URL", &serving.url).with("PIN", &serving.pin).with("TOKEN", "");
    (serving, operator.with("TOKEN_FILE", "keyvouch-data/admin.token"))
}

#[test]
fn a_production_broker_refuses_simulated_evidence() {
    let dev = Dev::start();
    // It is started from a shell that has sourced dev.env, which must change nothing.
    let (serving, operator) = production(&dev.operator, "");
    let guest = |serving: &Serving| dev.guest("good").with("URL", &serving.url).with("PIN", &serving.pin);
    operator.fails("reference add good --from-evidence evidence", 1, "UNTRUSTED_ROOT");
    operator.write("good.toml", dev.operator.ok("reference show good"));
    operator.ok("reference add good --file good.toml");
    operator.ok("secret put s good.toml --allow good");
    assert!(guest(&serving).fails("fetch s", 1, "UNTRUSTED_ROOT")["id"].is_null());
    assert_eq!(
        dev.operator.with("SIM_DIR", "").run("evidence verify evidence").exits(1).stdout,
        b"not authentic\n"
    );
    assert_eq!(dev.operator.json("evidence verify evidence")["simulated"], true);

    // Given the root, it still does not count a simulator as hardware.
    drop(serving);
    let (serving, operator) = production(&dev.operator, "--trust-simulator-root data/sim/root.pem");
    guest(&serving).fails("fetch s", 1, "HARDWARE_REQUIRED");
    operator.ok("key update s --accept simulated");
    guest(&serving).ok("fetch s");
}

#[test]
fn a_data_directory_is_private_and_keeps_its_kind_and_its_root_key() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir).with("LISTEN", "127.0.0.1:0");
    drop((production(&shell, ""), Serving::start(&shell, "--dev")));
    for file in ["root.key", "admin.token", "keyvouch.db"] {
        assert_eq!(
            fs::metadata(shell.path("keyvouch-data").join(file)).unwrap().permissions().mode() & 0o777,
            0o600,
            "{file}"
        );
    }
    let refused = |words: &str| {
        shell.fails(&format!("serve {words}"), 2, "BAD_INPUT")["detail"].as_str().unwrap().to_owned()
    };
    assert!(refused("--dev --data-dir keyvouch-data").contains("made without --dev"));
    assert!(refused("--data-dir keyvouch-dev").contains("made with --dev"));
    assert!(refused("--root-key keyvouch-dev/root.key").contains("restore the right one"));
    assert!(refused("--root-key absent.key").contains("is missing"));
    assert!(!shell.path("absent.key").exists() && !shell.path("keyvouch-data/sim").exists());
    assert!(refused("--listen 0.0.0.0:0").contains("--behind-proxy"));
    assert!(refused("--dev --listen 0.0.0.0:0 --behind-proxy").contains("loopback only"));
}

#[test]
fn a_lost_admin_token_can_be_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    drop(production(&shell, ""));
    fs::rename(shell.path("keyvouch-data/admin.token"), shell.path("old")).unwrap();
    let (serving, operator) = production(&shell, "");
    operator.ok("status --token-file old");
    drop(serving);
    let (_serving, operator) = production(&shell, "--reset-admin-token");
    operator.ok("status");
    operator.fails("status --token-file old", 1, "UNAUTHENTICATED");
}

#[test]
fn tls_is_served_and_checked() {
    let dev = Dev::start();
    let shell = &dev.operator;
    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let as_windows_saves = |pem: String| {
        format!("\u{feff}{}", pem.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    shell.write("etc/cert.pem", as_windows_saves(ours.cert.pem()));
    shell.write("etc/key.pem", as_windows_saves(ours.signing_key.serialize_pem()));
    shell.write("etc/other.pem", other.cert.pem());
    shell.write(
        "etc/keyvouch.toml",
        "tls_cert = 'cert.pem'\ntls_key = 'key.pem'\ntrust_simulator_root = '../data/sim/root.pem'",
    );
    shell.fails("serve --config etc/keyvouch.toml --tls-cert etc/other.pem", 2, "BAD_INPUT");

    let (serving, operator) = production(shell, "--config etc/keyvouch.toml");
    assert!(serving.url.starts_with("https://"));
    operator.fails("status --ca-cert etc/other.pem", 1, "TLS_INVALID");
    let operator = operator.with("CA_CERT", "etc/cert.pem");
    operator.ok("reference add good --from-evidence evidence");
    operator.ok("key create k --allow good --accept simulated");
    operator.ok("datakey new k --attester sim-snp --sim-image good --state-dir state");
}

#[tokio::test]
async fn the_router_keeps_strangers_out_of_administration() {
    let dev = Dev::start();
    let url = |path: &str| format!("{}{path}", dev.serving.url);
    for path in ["/healthz", "/readyz"] {
        assert_eq!(mock::send(&url(path), vec![]).await.status, 200);
    }
    for path in ["/v1/admin", "/v1/admin/", "/v1/admin/keys", "/v1/%61dmin/keys", "/v1/admin/not/a/route"] {
        for method in [Method::GET, Method::POST, Method::DELETE, Method::OPTIONS] {
            for authorization in
                ["", "Bearer ", "Bearer kvt1.wrong", &format!("Basic {}", dev.operator.get("TOKEN"))]
            {
                let response = mock::http()
                    .request(method.clone(), url(path))
                    .header("authorization", authorization)
                    .send()
                    .await
                    .unwrap();
                assert_eq!(response.status(), 401, "{method} {path} {authorization}");
            }
        }
    }
    for (path, body, expected) in [
        ("/nowhere", "", Code::NotFound),
        ("/v1/release", "", Code::MethodNotAllowed),
        ("/v1/trust?nonce=zz", "", Code::Malformed),
        ("/v1/admin/keys", r#"{"name":"a","name":"b","allow":["good"]}"#, Code::Malformed),
        ("/v1/admin/keys", r#"{"name":"a","allow":["good"]} x"#, Code::Malformed),
        ("/v1/admin/keys", r#"{"name":"a","allow":["good"],"polcy":""}"#, Code::Malformed),
        ("/v1/admin/keys", &"[".repeat(100_000), Code::Malformed),
    ] {
        let request = if body.is_empty() {
            mock::http().get(url(path))
        } else {
            mock::http().post(url(path)).body(body.to_owned())
        };
        let response = request.bearer_auth(dev.operator.get("TOKEN")).send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "application/problem+json");
        assert_eq!(
            json::decode::<Problem>(&response.bytes().await.unwrap()).unwrap().error.code,
            expected,
            "{path}"
        );
    }
}

#[test]
fn a_data_directory_is_not_served_with_another_deployments_database() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir).with("LISTEN", "127.0.0.1:0");
    drop(Serving::start(&shell, "--data-dir data --database sqlite:elsewhere.db"));
    let token = shell.read("data/admin.token");
    let error = shell.fails("serve --data-dir data", 2, "BAD_INPUT");
    assert!(error["detail"].as_str().unwrap().contains("--database"), "{error}");
    assert_eq!(shell.read("data/admin.token"), token);
}
