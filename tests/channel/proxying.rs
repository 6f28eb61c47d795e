//! What a user of `front` and `connect` meets, in both modes.

use std::process::Command;

use futures_util::future::join_all;
use reqwest::Method;

use super::{
    rig::{Rig, Running, problem},
    servers::TOKENS,
};
use crate::support::background::eventually;
use crate::support::mock;

const MODES: [&str; 2] = ["--mode ecdhe", "--mode tls"];

/// A completion whose first token has arrived.
async fn streaming(connect: &Running, target: &str) -> reqwest::Response {
    let mut response = connect.post(target, "{}").send().await.unwrap();
    assert!(String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap()).contains(TOKENS[0]));
    response
}

#[tokio::test]
async fn every_suite_and_model_carries_a_request() {
    let rig = Rig::start();
    for (mode, suites) in MODES.into_iter().zip([&["hybrid", "x25519", "p384"][..], &["hybrid"]]) {
        let front = rig.front(&rig.dev.guest("good"), mode);
        for (suite, model) in
            suites.iter().flat_map(|suite| [(suite, "passport"), (suite, "background-check")])
        {
            let connect =
                rig.connect(&front.url, &format!("--allow good {mode} --suite {suite} --rats-model {model}"));
            assert_eq!(connect.post("/", "hello").send().await.unwrap().text().await.unwrap(), "hello");
        }
    }
}

#[tokio::test]
async fn the_local_endpoint_refuses_rebound_pages_and_http_without_an_end() {
    let rig = Rig::start();
    let front = rig.front(&rig.dev.guest("good"), "");
    let connect = rig.connect(&front.url, "--allow good");
    for (host, status) in [("localhost:1", 200), ("rebound.example", 403)] {
        let request =
            connect.post("/", "hello").header("host", host).header("origin", format!("http://{host}"));
        assert_eq!(request.send().await.unwrap().status(), status);
    }
    assert_eq!(
        connect.post("/", "hello").version(reqwest::Version::HTTP_10).send().await.unwrap().status(),
        400
    );
}

#[tokio::test]
async fn http_passes_unchanged_and_concurrent_requests_share_one_quote() {
    let (rig, large) = (Rig::start(), (0..3_000_000u32).map(|at| (at % 251) as u8).collect::<Vec<_>>());
    let guest = rig.tdx_guest();
    for words in MODES.into_iter().flat_map(|mode| [[mode, ""], [mode, "--model weights"]]) {
        let front = rig.front(&guest, &words.join(" "));
        let connect = rig.connect(&front.url, &format!("--allow tdx --interval 10m {}", words[0]));
        let quotes = rig.quotes();

        let request =
            connect.post("/a%20b?c=d", large.clone()).header("x-one", "1").header("x-one", &b"\xe9"[..]);
        let response = request.header("connection", "x-hop").header("x-hop", "1").send().await.unwrap();
        let saw = |name| response.headers().get_all(format!("saw-{name}")).iter().count();
        assert_eq!(["x-one", "x-hop", "keyvouch-receipt-nonce"].map(saw), [2, 0, 0]);
        assert_eq!(response.content_length(), Some(large.len() as u64));
        assert!(response.bytes().await.unwrap() == large);
        assert_eq!(rig.model.seen.lock().unwrap().last().unwrap(), "POST /a%20b?c=d");

        for (method, target, status, body) in [
            (Method::GET, "/", 200, ""),
            (Method::DELETE, "/", 200, ""),
            (Method::POST, "/", 200, ""),
            (Method::HEAD, "/missing", 404, ""),
            (Method::POST, "/missing", 404, "no such thing"),
            (Method::POST, "/next", 204, ""),
        ] {
            let response =
                mock::http().request(method, format!("{}{target}", connect.url)).send().await.unwrap();
            assert!(!response.headers().contains_key("saw-transfer-encoding"));
            assert_eq!((response.status().as_u16(), &*response.text().await.unwrap()), (status, body));
        }
        let reserved = connect.post("/.well-known/keyvouch/v1/challenge", vec![0; 32]);
        assert_eq!(problem(reserved).await, (404, "NOT_FOUND".into()));

        let echo =
            async |at: usize| connect.post("/", at.to_string()).send().await.unwrap().text().await.unwrap();
        assert_eq!(join_all((0..40).map(echo)).await, (0..40).map(|at| at.to_string()).collect::<Vec<_>>());
        assert_eq!((rig.quotes(), connect.events("failed")), (quotes, vec![]));
    }
}

#[tokio::test]
async fn events_stream_token_by_token_and_a_crash_is_no_end() {
    let rig = Rig::start();
    for mode in MODES {
        let front = rig.front(&rig.dev.guest("good"), mode);
        let connect = rig.connect(&front.url, &format!("--allow good {mode}"));
        let mut response = streaming(&connect, "/v1/chat/completions").await;
        for token in [TOKENS[1], TOKENS[2], "[DONE]"] {
            rig.model.next.add_permits(1);
            assert!(String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap()).contains(token));
        }
        assert_eq!(response.chunk().await.unwrap(), None);

        let mut response = streaming(&connect, "/crash").await;
        rig.model.next.add_permits(1);
        assert!(response.chunk().await.is_err());
    }
}

#[tokio::test]
async fn revoking_the_reference_ends_a_live_channel() {
    for words in [
        ["--mode ecdhe", "background-check"],
        ["--mode ecdhe", "passport"],
        ["--mode tls", "background-check"],
    ] {
        let (rig, [mode, model]) = (Rig::start(), words);
        let front = rig.front(&rig.dev.guest("good"), mode);
        let connect =
            rig.connect(&front.url, &format!("--allow good --interval 8s {mode} --rats-model {model}"));
        let (mut response, quotes) = (streaming(&connect, "/v1/chat/completions").await, rig.quotes());

        // A challenge that passes leaves the stream alone.
        eventually(|| (rig.quotes() > quotes).then_some(()));
        rig.model.next.add_permits(1);
        assert!(response.chunk().await.unwrap().is_some());

        rig.dev.operator.ok("reference revoke good");
        assert!(response.chunk().await.is_err());
        assert!(connect.event("closed").to_string().contains("MEASUREMENT_REJECTED"), "{}", connect.log());
        let denials =
            rig.dev.operator.rows("audit list").into_iter().filter(|record| record["outcome"] == "denied");
        assert_eq!(denials.count(), 1, "the very next challenge ends it");
        assert_eq!((problem(connect.post("/", "late")).await.0, rig.model.requests()), (403, 1));
    }
}

#[tokio::test]
async fn a_channel_ends_when_nobody_vouches_for_the_server_any_more() {
    let mut rig = Rig::start();
    let front = rig.front(&rig.dev.guest("good"), "");
    let connect = rig.connect(&front.url, "--allow good --interval 6s");
    let mut response = streaming(&connect, "/v1/chat/completions").await;
    rig.dev.serving.child.kill().unwrap();
    assert!(response.chunk().await.is_err());
    assert_eq!(connect.event("closed")["code"], "UPSTREAM_UNAVAILABLE");
}

#[tokio::test]
async fn revoking_the_identity_ends_a_live_channel() {
    let rig = Rig::start();
    let front = rig.front(&rig.dev.guest("good"), "");
    let connect = rig.connect(&front.url, "--allow good --interval 8s");
    let mut response = streaming(&connect, "/v1/chat/completions").await;
    rig.dev
        .operator
        .ok(&format!("identity revoke {}", connect.event("opened")["identity"].as_str().unwrap()));
    assert!(response.chunk().await.is_err());
    assert_eq!(connect.event("closed")["code"], "IDENTITY_REVOKED");
}

#[tokio::test]
async fn a_restarted_server_is_attested_again() {
    let rig = Rig::start();
    for mode in MODES {
        let mut front = rig.front(&rig.dev.guest("good"), mode);
        let connect = rig.connect(&front.url, &format!("--allow good {mode}"));
        assert!(Command::new("kill").arg(front.child.id().to_string()).status().unwrap().success());
        assert!(front.child.wait().unwrap().success());
        let address = front.url.split("//").last().unwrap();
        let _front = rig.front(&rig.dev.guest("good"), &format!("{mode} --listen {address}"));

        // The request that finds the channel gone is not sent again.
        let first = connect.get("/").send().await.unwrap();
        assert!(
            first.status() == 200 || first.status() == 503 && first.headers()["connection"] == "close",
            "{first:?}"
        );
        assert_eq!(connect.get("/").send().await.unwrap().status(), 200);
        assert_eq!(connect.events("opened").len(), 2);
    }
}

#[test]
fn an_unapproved_image_is_refused_and_the_refusal_explained() {
    let rig = Rig::start();
    for (mode, image) in MODES.into_iter().zip(["one", "two"]) {
        let front = rig.front(&rig.dev.guest(image), mode);
        let error = rig.refuses(&front.url, &format!("--allow good {mode}"), "HANDSHAKE_INVALID");
        assert_eq!(rig.dev.explain(&error)["code"], "MEASUREMENT_REJECTED");

        // Approved by the operator now, but still not by this user.
        rig.dev.approve(image, &rig.dev.guest(image));
        let error = rig.refuses(&front.url, &format!("--allow good {mode}"), "REFERENCE_NOT_ALLOWED");
        let failed = error["checks"].as_array().unwrap().last().unwrap();
        assert!(failed["expected"] == "one of [good]" && failed["seen"] == image, "{error}");
        let told =
            rig.user.run(&format!("connect {} --allow good --listen 127.0.0.1:0 {mode}", front.url)).exits(1);
        assert!(
            told.stderr.contains("expected one of [good]") && told.stderr.contains("--allow"),
            "{}",
            told.stderr
        );
        rig.connect(&front.url, &format!("--allow good,{image} {mode}"));
    }
    assert_eq!(rig.model.requests(), 0);
}

#[test]
fn the_users_gates_and_rego_apply() {
    let rig = Rig::start();
    let guest = rig.dev.guest("debug").with("SIM_DEBUG", 1);
    rig.dev.approve("debug", &guest);
    let front = rig.front(&guest, "");
    rig.refuses(&front.url, "--allow debug", "DEBUG_ENABLED");
    rig.refuses(&front.url, "--allow other/debug --accept debug", "NAMESPACE_MISMATCH");
    let rego = |platform| {
        let rule = format!("package keyvouch\n\nallow if input.guest.platform == \"{platform}\"\n");
        rig.user.write("policy.rego", rule);
        "--allow debug --accept debug --policy policy.rego"
    };
    rig.refuses(&front.url, rego("tdx"), "POLICY_DENIED");
    rig.connect(&front.url, rego("snp"));
    rig.refuses(&front.url, &format!("--allow debug --pin {}", "0".repeat(64)), "PIN_MISMATCH");
}

#[tokio::test]
async fn bad_input_gets_a_clear_error() {
    let rig = Rig::start();
    let (guest, upstream) = (rig.dev.guest("good").with("LISTEN", "127.0.0.1:0"), &rig.model.url);
    guest.write("empty", "");
    let front = rig.front(&guest, "");
    for (line, cause) in [
        (format!("front --upstream {upstream}/v1"), "no path"),
        (format!("front --upstream {upstream} --model absent"), "absent"),
        (format!("front --upstream {upstream} --model empty"), "empty"),
        (format!("front --upstream {upstream} --quotes-per-second 0"), "quote"),
        (format!("front --upstream {upstream} --listen nowhere"), "cannot listen"),
        ("connect localhost:1 --allow good".into(), "URL"),
        (format!("connect {} --allow good --mode tls", front.url), "https"),
        (format!("connect {} --allow good --interval 0", front.url), "interval"),
        (format!("connect {} --allow a/b,c/d", front.url), "one namespace"),
    ] {
        let error = guest.fails(&line, 2, "BAD_INPUT");
        assert!(error["detail"].as_str().unwrap().contains(cause), "{line}: {error}");
    }
    rig.refuses(upstream, "--allow good", "HANDSHAKE_INVALID");
    rig.refuses(&front.url.replace("http", "https"), "--allow good --mode tls", "HANDSHAKE_INVALID");

    // Nothing gets to the service except through a channel.
    let (before, route) = (rig.model.requests(), |name| format!("/.well-known/keyvouch/v1/{name}"));
    assert_eq!(problem(front.get("/v1/models")).await.1, "NOT_FOUND");
    assert_eq!(problem(front.post(&route("offer"), "junk")).await.1, "MALFORMED");
    assert_eq!(problem(front.post(&route("offer"), vec![0; 5000])).await.1, "LIMIT_EXCEEDED");
    let stranger = front.post(&route("stream"), "").header("keyvouch-channel", "0".repeat(32));
    assert_eq!(problem(stranger.header("keyvouch-stream", 0)).await.1, "CHANNEL_CLOSED");
    assert_eq!(rig.model.requests(), before);

    let gone = front.url.clone();
    drop(front);
    guest.fails(&format!("connect {gone} --allow good --timeout 0"), 3, "UPSTREAM_UNAVAILABLE");
    let front = Running::start(&guest, &format!("front --upstream {gone}"));
    assert_eq!(
        problem(rig.connect(&front.url, "--allow good").get("/")).await,
        (502, "UPSTREAM_UNAVAILABLE".into())
    );
}
