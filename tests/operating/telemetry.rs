//! Metrics, traces and logs.

use std::{fs::File, net::TcpListener, process::Command};

use serde_json::Value;

use super::tool;
use crate::support::{
    background::{Background, free_port, terminate, until},
    mock,
    process::Dev,
};

/// One release and one denial, whose error this returns.
fn exercise(dev: &Dev) -> Value {
    dev.secret("crown-jewels", "--allow good");
    dev.guest("good").ok("fetch crown-jewels");
    dev.operator.ok("key show crown-jewels");
    dev.guest("other").fails("fetch crown-jewels", 1, "MEASUREMENT_REJECTED")
}

async fn scrape(dev: &Dev) -> String {
    assert_eq!(mock::send(&format!("{}/readyz", dev.serving.url), vec![]).await.status, 200);
    String::from_utf8(mock::send(&format!("{}/metrics", dev.serving.url), vec![]).await.body).unwrap()
}

#[tokio::test]
async fn metrics_count_what_happened_and_name_nothing() {
    let dev = Dev::start();
    exercise(&dev);
    mock::send(&format!("{}/crown-jewels", dev.serving.url), vec![]).await;
    let metrics = scrape(&dev).await;
    for line in [
        r#"keyvouch_audit_records_total{code="",outcome="released"} 1"#,
        r#"keyvouch_audit_records_total{code="MEASUREMENT_REJECTED",outcome="denied"} 1"#,
        r#"keyvouch_http_requests_total{route="/v1/admin/keys/{namespace}/{name}",status="200"} 1"#,
        r#"keyvouch_http_requests_total{route="other",status="404"} 1"#,
        r#"keyvouch_unrecorded_refusals_total{code="NOT_FOUND"} 1"#,
        "keyvouch_root_key_up 1",
        "keyvouch_database_up 1",
    ] {
        assert!(metrics.lines().any(|shown| shown == line), "{line} is not in {metrics}");
    }
    assert!(metrics.lines().all(|line| line.starts_with("keyvouch_") || line.starts_with('#')), "{metrics}");
    assert!(!metrics.contains("crown") && !metrics.contains("default"), "{metrics}");
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics() {
    let dev = Dev::start();
    exercise(&dev);
    dev.operator.write("metrics", scrape(&dev).await);
    let metrics = File::open(dev.operator.path("metrics")).unwrap();
    let checked = Command::new("promtool").args(["check", "metrics"]).stdin(metrics).output().unwrap();
    assert!(checked.status.success(), "{checked:?}");
}

#[tokio::test]
async fn one_id_joins_the_error_the_record_and_the_log() {
    let dev = Dev::start_with("--log-format json");
    let error = exercise(&dev);
    let id = error["request_id"].as_str().unwrap();
    assert_eq!(dev.explain(&error)["request_id"], id);
    assert_eq!(dev.explain(&serde_json::json!({ "id": id }))["id"], error["id"]);
    dev.operator.run(&format!("explain {}{}", &id[..8], "0".repeat(24))).exits(2);
    let log = String::from_utf8(dev.operator.read("serve.log")).unwrap();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let denied = lines.iter().find(|line| line["message"] == "denied").unwrap();
    assert_eq!((&denied["span"]["request_id"], &denied["id"]), (&error["request_id"], &error["id"]));

    let request = mock::http().get(format!("{}/nowhere", dev.serving.url)).header("x-request-id", id);
    let response = request.send().await.unwrap();
    let header = response.headers()["x-request-id"].to_str().unwrap().to_owned();
    let problem: Value = serde_json::from_slice(&response.bytes().await.unwrap()).unwrap();
    assert!(problem["request_id"] == header && header != id);
}

#[test]
#[ignore = "needs KEYVOUCH_TEST_TOOLS with rotel-agent"]
fn a_releases_trace_and_the_metrics_reach_a_collector() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
    let mut collector = Command::new(tool("rotel-agent"));
    let flags = format!(
        "start --exporter blackhole --debug-log traces --debug-log metrics --debug-log-verbosity detailed \
         --otlp-grpc-endpoint 127.0.0.1:0 --otlp-http-endpoint 127.0.0.1:{port}"
    );
    let log = dir.path().join("collector.log");
    let _collector = Background::listening(collector.env_clear().args(flags.split_whitespace()), port, &log);

    let mut dev = Dev::start_with(&format!("--otlp-endpoint http://127.0.0.1:{port}"));
    exercise(&dev);
    let release = dev.operator.rows("audit list --outcome released").remove(0);
    terminate(&dev.serving.child);
    assert!(dev.serving.child.wait().unwrap().success());
    let received = || std::fs::read_to_string(&log).unwrap();
    let id = release["request_id"].as_str().unwrap();
    for name in ["/v1/release", "commit"] {
        until(|| received().split("Span #").any(|span| span.contains(id) && span.contains(name)));
    }
    until(|| received().contains("keyvouch.audit.records"));
    assert!(!received().contains("crown"));
}

#[test]
fn a_collector_that_never_answers_holds_nothing_up() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut dev = Dev::start_with(&format!("--otlp-endpoint http://{}", silent.local_addr().unwrap()));
    exercise(&dev);
    let _export = silent.accept().unwrap();
    assert_eq!(dev.guest("good").ok("fetch crown-jewels"), "crown-jewels");
    terminate(&dev.serving.child);
    assert!(dev.serving.child.wait().unwrap().success());
}
