//! Calls through a real nginx that ends TLS, set up as the manual says.

use std::{os::unix::net::UnixStream, process::Command, time::Duration};

use reqwest::{Certificate, Client};

use super::rig::{EVIDENCE, Fields, ORIGIN, RESULT, Running, WIT, backend, guard, headers, send, with};
use crate::{
    docs::{blocks, page},
    support::process::{Dev, Shell},
};

/// nginx on a Unix socket, with `directives` in its one server, and a client that reaches it as [`ORIGIN`].
async fn nginx(shell: &Shell, directives: &str) -> (Running, Client) {
    let made = rcgen::generate_simple_self_signed(["orders.example".into()]).unwrap();
    shell.write("nginx/tls.pem", made.cert.pem() + &made.signing_key.serialize_pem());
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let socket = shell.path("nginx/socket");
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{ access_log off; {} server {{
             listen unix:{} ssl; ssl_certificate tls.pem; ssl_certificate_key tls.pem; {directives} }} }}",
        temporary.concat(),
        socket.display()
    );
    shell.write("nginx/nginx.conf", config);
    let mut command = Command::new("/usr/sbin/nginx");
    let mut nginx =
        Running::start(command.arg("-p").arg(shell.path("nginx")).args(["-c", "nginx.conf", "-e", "log"]));
    while UnixStream::connect(&socket).is_err() {
        assert_eq!(
            nginx.0.try_wait().unwrap(),
            None,
            "{}",
            String::from_utf8_lossy(&shell.read("nginx/log"))
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let root = Certificate::from_der(made.cert.der()).unwrap();
    (nginx, Client::builder().no_proxy().unix_socket(socket).tls_certs_only([root]).build().unwrap())
}

fn from_manual(label: &str, guard: &str, backend: &str) -> String {
    let directives = blocks(&page("workload-identity.md"), label).concat();
    directives.replace("http://127.0.0.1:7800", guard).replace("http://127.0.0.1:8000", backend)
}

/// In both models and with every proof: the call passes once, and no change to it does.
async fn only_the_whole_call_passes_once(dev: &Dev, client: &Client) {
    let guest = dev.guest("good");
    let status =
        async |target: &str, fields: &Fields| send(client.get(format!("{ORIGIN}{target}")), fields).await.0;
    let proofs = [
        ("wpt", "Workload-Proof-Token", 400),
        ("authorization", "Authorization", 401),
        ("signature", "Signature", 400),
    ];
    for (model, field, other_field) in
        [("passport", RESULT, EVIDENCE), ("background-check", EVIDENCE, RESULT)]
    {
        for (proof, proof_field, unproven) in proofs {
            let case = format!("/orders?id=7 --model {model} --proof {proof}");
            let (fields, other) = (headers(&guest, &case), headers(&guest, &case));
            let swapped = |name: &str| with(&fields, name, Some(&other[name]));
            let changes = [
                (Fields::new(), 403),
                (with(&fields, field, None), 403),
                (with(&fields, other_field, Some("x")), 400),
                (with(&fields, field, Some("x")), 403),
                (swapped(field), 403),
                (with(&fields, WIT, None), unproven),
                (swapped(WIT), unproven),
                (with(&fields, proof_field, None), 400),
                (swapped(proof_field), unproven),
            ];
            for (index, (changed, expected)) in changes.iter().enumerate() {
                assert_eq!(status("/orders?id=7", changed).await, *expected, "{case}, change {index}");
            }
            assert_eq!(status("/admin?id=7", &fields).await, unproven, "{case}");
            if proof == "signature" {
                assert_eq!(status("/orders?id=8", &fields).await, 400, "{case}");
                assert_eq!(
                    send(client.delete(format!("{ORIGIN}/orders?id=7")), &fields).await.0,
                    400,
                    "{case}"
                );
            }

            let (passed, seen) = send(client.get(format!("{ORIGIN}/orders?id=7")), &fields).await;
            assert_eq!(passed, 200, "{case}: {seen}");
            let name = format!("spiffe://{:.16}.keyvouch.internal/default/good", dev.serving.pin);
            assert_eq!(seen["fields"]["keyvouch-workload"], name);
            assert_eq!(status("/orders?id=7", &fields).await, unproven, "{case}, replayed");
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_call_passes_through_nginx_to_a_guarded_backend() {
    let dev = Dev::start();
    let (_guard, url) = guard(&dev.operator, &format!("--upstream {} --allow good", backend()));
    let (_nginx, client) = nginx(&dev.operator, &from_manual("nginx proxy", &url, "")).await;
    only_the_whole_call_passes_once(&dev, &client).await;

    // The largest Evidence that can be simulated without GPUs.
    let tdx = dev.guest("tdx").with("ATTESTER", "sim-tdx");
    dev.approve("tdx", &tdx);
    let fields = headers(&tdx, "/ --model background-check");
    let (status, problem) = send(client.get(ORIGIN), &fields).await;
    assert_eq!((status, problem["code"].as_str()), (403, Some("REFERENCE_NOT_ALLOWED")));
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_asks_a_guard_before_it_forwards() {
    let dev = Dev::start();
    let (_guard, url) = guard(&dev.operator, "--forward-auth nginx --allow good");
    let (_nginx, client) = nginx(&dev.operator, &from_manual("nginx auth_request", &url, &backend())).await;
    only_the_whole_call_passes_once(&dev, &client).await;

    let (guest, target) = (dev.guest("good"), format!("{ORIGIN}/orders"));
    let fields = headers(&guest, "/orders");
    assert_eq!(send(client.get(&target), &with(&fields, "Keyvouch-Role", Some("admin"))).await.0, 400);
    let misdirected = with(&fields, "X-Original-URI", Some("/orders"));
    assert_eq!(send(client.get(format!("{ORIGIN}/admin")), &misdirected).await.0, 400);
    assert_eq!(send(client.post(&target).body("order"), &fields).await.1["body"], "order");
    let signed = headers(&guest, "/orders --proof signature --method POST");
    assert_eq!(send(client.post(&target).body("unseen"), &signed).await.0, 400);
    assert_eq!(send(client.post(&target), &with(&signed, RESULT, None)).await.0, 403);
    let signed = headers(&guest, "/orders --proof signature");
    assert_eq!(send(client.get(&target).body("added"), &signed).await.0, 400);
    for proof in ["wpt", "signature"] {
        let fields = headers(&guest, &format!("/orders --proof {proof} --header X-Tenant:ours"));
        for (tenant, status) in [("theirs", 400), ("ours", 200)] {
            assert_eq!(
                send(client.get(&target), &with(&fields, "X-Tenant", Some(tenant))).await.0,
                status,
                "{proof}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn the_passport_model_fits_the_default_limits() {
    let dev = Dev::start();
    let tdx = dev.guest("tdx").with("ATTESTER", "sim-tdx");
    dev.approve("tdx", &tdx);
    let (_guard, url) = guard(&dev.operator, &format!("--upstream {} --allow good,tdx", backend()));
    let (_nginx, client) = nginx(&dev.operator, &format!("location / {{ proxy_pass {url}; }}")).await;
    for guest in [dev.guest("good"), tdx] {
        assert_eq!(
            send(client.get(ORIGIN), &headers(&guest, "/ --model passport --proof signature")).await.0,
            200
        );
    }
}
