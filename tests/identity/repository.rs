//! Guests that have no route to the broker.

use std::{fs, time::Duration};

use keyvouch_protocol::{Bytes, cbor};
use serde::Deserialize;
use serde_json::json;

use super::rig::Running;
use crate::support::{
    mock::{self, Response},
    process::{Dev, Shell},
};

fn courier(dev: &Dev, words: &str) -> Running {
    Running::start(&mut dev.operator.with("TOKEN", "").with("PIN", "").command(&format!("courier {words}")))
}

/// Serves a directory's files, and no listing.
fn web_server(shell: &Shell, dir: &str) -> String {
    let dir = shell.path(dir);
    mock::serve(move |request| {
        let file = fs::read(dir.join(&request.target[1..]));
        std::future::ready(
            file.map_or_else(|_| Response::new(404, "not found"), |bytes| Response::new(200, bytes)),
        )
    })
}

#[test]
fn a_guest_bootstraps_through_a_directory_and_meets_the_same_gates() {
    let dev = Dev::start();
    dev.operator.ok("reference add ci --software");
    dev.secret("the-secret", "--allow ci,good --accept software");
    let cut_off = |guest: Shell| guest.with("URL", "").with("PUBLISH_TO", "shared");
    let credential = dev.operator.ok("enrol --as ci");
    let guest =
        cut_off(dev.operator.with("TOKEN", "")).with("CREDENTIAL", credential.trim()).with("STATE_DIR", "a");
    guest.with("TIMEOUT", 1).fails("fetch the-secret", 3, "TRANSPORT_ERROR");

    let _courier = courier(&dev, "--publish-to shared");
    assert_eq!(guest.ok("fetch the-secret"), "the-secret");
    guest.with("STATE_DIR", "b").fails("fetch the-secret", 1, "IDENTITY_REUSE");
    guest.with("PIN", "00".repeat(32)).fails("fetch the-secret", 1, "PIN_MISMATCH");
    dev.operator.write("artifact", "one");
    let tied = guest.with("CREDENTIAL", dev.operator.ok("enrol --as ci --artifact artifact").trim());
    tied.with("STATE_DIR", "c").with("ARTIFACT", "value").fails("fetch the-secret", 1, "MAC_INVALID");
    assert_eq!(cut_off(dev.guest("good")).ok("fetch the-secret"), "the-secret");
    cut_off(dev.guest("evil")).fails("fetch the-secret", 1, "MEASUREMENT_REJECTED");
    while fs::read_dir(dev.operator.path("shared")).unwrap().count() > 1 {
        std::thread::sleep(Duration::from_millis(50));
    }
    assert_eq!(dev.operator.read("shared/pending"), b"");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_side_can_serve_its_artifacts_over_static_http() {
    let dev = Dev::start();
    dev.secret("s", "--allow good");
    let (guests, couriers) = (web_server(&dev.operator, "guest"), web_server(&dev.operator, "courier"));
    let _courier = courier(&dev, &format!("--publish-to courier --poll-from {guests}"));
    let guest = dev.guest("good").with("URL", "").with("PUBLISH_TO", "guest").with("POLL_FROM", couriers);
    assert_eq!(guest.ok("fetch s"), "s");
}

#[test]
fn a_courier_carries_only_whole_requests_to_guests_routes() {
    #[derive(Deserialize)]
    struct Reply {
        status: u16,
        body: Bytes,
    }

    let dev = Dev::start();
    let (shell, [admin, junk, unfinished]) = (&dev.operator, ["a", "b", "c"].map(|digit| digit.repeat(32)));
    shell.write(&format!("in/{admin}.request"), cbor::encode(&(1, json!({ "target": "/v1/admin/status" }))));
    for id in [&junk, &unfinished] {
        shell.write(&format!("in/{id}.request"), "junk");
    }
    for id in [&admin, &junk] {
        shell.write(&format!("in/{id}.request.status"), "");
    }
    shell.write("in/pending", format!("../escape\r\n{unfinished}\r\n{admin}\r\n{junk}\r\n"));
    let _courier = courier(&dev, "--publish-to out --poll-from in");
    for (id, status) in [(admin, 404), (junk, 400)] {
        while !shell.path(&format!("out/{id}.reply.status")).exists() {
            std::thread::sleep(Duration::from_millis(20));
        }
        let (_, reply): (u32, Reply) = cbor::decode(&shell.read(&format!("out/{id}.reply"))).unwrap();
        assert!(
            reply.status == status && String::from_utf8_lossy(&reply.body).contains("the courier could not")
        );
    }
    assert_eq!(fs::read_dir(shell.path("out")).unwrap().count(), 4);
}
