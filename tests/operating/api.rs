//! What the program says about its own interfaces.

use std::process::Command;

use keyvouch_broker::admin_routes;
use serde_json::Value;

use super::tool;
use crate::support::{
    mock,
    process::{Dev, Shell},
};

#[tokio::test]
async fn the_openapi_document_has_every_route() {
    let dev = Dev::start();
    let served = mock::send(&format!("{}/openapi.json", dev.serving.url), vec![]).await;
    let document: Value = serde_json::from_slice(&served.body).unwrap();
    for route in admin_routes() {
        let path = format!("/v1/admin{}", route.path.replace(":.+", ""));
        let operation = &document["paths"][&path][route.method.as_str().to_lowercase()];
        assert!(operation["security"].is_array(), "{path}");
    }
    for path in ["/v1/release", "/kbs/v0/attest", "/metrics", "/console", "/openapi.json"] {
        assert!(document["paths"][path].is_object(), "{path}");
    }
    let probe = mock::http().head(format!("{}/healthz", dev.serving.url)).send().await.unwrap();
    assert_eq!(probe.status(), 200);
}

#[test]
#[ignore = "needs KEYVOUCH_TEST_TOOLS with schemathesis"]
fn schemathesis_finds_no_server_error_and_no_undocumented_response() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    dev.operator.ok("key create k --allow good");
    dev.guest("good").ok("datakey new k");
    dev.guest("other").run("fetch s").exits(1);
    // Real names, so that it gets past 404. It must not revoke the token that it runs with.
    dev.operator.write(
        "schemathesis.toml",
        "parameters = { 'path.namespace' = 'default', 'path.name' = 'k' }
        [[operations]]\ninclude-path = '/v1/admin/tokens/{id}'\nparameters.id = 'absent'",
    );
    dev.operator.write(
        "hooks.py",
        "import schemathesis\nschemathesis.serializer.alias('application/cbor', 'application/octet-stream')",
    );
    let checks =
        "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";
    let output = Command::new(tool("schemathesis"))
        .args(["run", &format!("{}/openapi.json", dev.serving.url), "--checks", checks])
        .args(
            "--phases coverage,fuzzing --max-examples 8 --seed 1 --suppress-health-check all --no-color"
                .split(' '),
        )
        .args(["--header", &format!("Authorization: Bearer {}", dev.operator.get("TOKEN"))])
        .env_clear()
        .env("SCHEMATHESIS_HOOKS", "hooks")
        .current_dir(&dev.dir)
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    dev.operator.ok("audit verify");
}

#[test]
fn completions_and_the_man_page_cover_the_commands() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    for name in ["bash", "zsh", "fish"] {
        assert!(shell.ok(&format!("completions {name}")).contains("from-denial"), "{name}");
    }
    let page = shell.ok("man");
    assert!(
        page.contains(".SS \"keyvouch reference add\"") && page.contains("KEYVOUCH_FROM_DENIAL"),
        "{page}"
    );
}
