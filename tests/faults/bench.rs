//! The load generator believes no reply that it has not checked.

use crate::support::process::Dev;

#[test]
fn each_workload_counts_real_releases_and_notices_a_wrong_value() {
    let dev = Dev::start();
    dev.secret("default/key/1", "--allow good,sample --accept kbs");
    dev.operator.write("other", "another value");
    let (guest, mut released) = (dev.guest("good"), 0);
    for workload in ["release", "cold-start", "kbs-handshake", "kbs-fetch"] {
        let line = format!("bench {workload} default/key/1 --connections 2 --operations 6 --seconds 600");
        let report = guest.json(&format!("{line} --expect value --server-pid {}", dev.serving.child.id()));
        assert!(report["operations"] == 6 && report["server_rss_kib"].as_u64() > Some(0), "{report}");
        let before =
            std::mem::replace(&mut released, dev.operator.rows("audit list --outcome released").len());
        assert_eq!(released - before, 6 + 2, "{workload}");
    }
    for workload in ["release", "kbs-fetch"] {
        guest.fails(
            &format!("bench {workload} default/key/1 --connections 1 --expect other"),
            1,
            "REPLY_INVALID",
        );
    }
}

#[test]
fn a_broker_that_sheds_load_still_gets_a_report() {
    let dev = Dev::start_with("--max-requests 1");
    dev.secret("default/key/1", "--allow good,sample --accept kbs");
    for workload in ["release", "kbs-handshake"] {
        let report =
            dev.guest("good").json(&format!("bench {workload} default/key/1 --connections 4 --seconds 2"));
        assert!(
            report["operations"].as_u64() > Some(0) && report["failures"] == serde_json::json!({}),
            "{report}"
        );
    }
    dev.guest("good").fails("bench release default/key/1 --spread 2", 2, "BAD_INPUT");
}
