//! Filtering, exporting and retention.

use super::rig::{Rig, guest, release_flow};

#[test]
fn an_export_verifies_offline_and_any_change_to_it_shows() {
    let rig = Rig::start(|_, _| {});
    let operator = rig.operator.clone();
    release_flow(&operator, "");
    // A second chain.
    operator.ok("add-admin bob --role auditor:* --data-dir data --replica other");
    let early = operator.ok("audit export");
    guest(&operator).ok("fetch s");
    let (export, report) = (operator.ok("audit export"), operator.ok("audit verify --json"));
    operator.write("checkpoint", &report);
    let offline = operator.with("URL", "").with("TOKEN", "");
    let verify = |content: &str, flags: &str| {
        offline.write("export", content);
        offline.run(&format!("audit verify --export export --json {flags}"))
    };
    assert_eq!(verify(&export, "--checkpoint checkpoint").exits(0).stdout, report.as_bytes());
    verify(&format!("\u{feff}{}", export.replace('\n', "\r\n")), "").exits(0);

    let lines: Vec<&str> = export.lines().collect();
    let changed = |change: &dyn Fn(&mut Vec<&str>)| {
        let mut lines = lines.clone();
        change(&mut lines);
        lines.join("\n")
    };
    for tampered in [
        export.replace("\"released\"", "\"denied\""),
        changed(&|lines| _ = lines.remove(1)),
        changed(&|lines| _ = lines.remove(4)),
        changed(&|lines| lines.swap(3, 4)),
        changed(&|lines| lines.truncate(5)),
        changed(&|lines| lines.retain(|line| !line.starts_with(r#"{"chain":"other""#))),
        changed(&|lines| lines.push(lines[1])),
    ] {
        assert!(verify(&tampered, "").exits(1).stderr.contains("AUDIT_BROKEN"));
    }
    verify(&export, &format!("--pin {}", "0".repeat(64))).exits(1);
    // An older export is whole in itself. Only a checkpoint shows that its tail is missing.
    verify(&early, "").exits(0);
    assert!(verify(&early, "--checkpoint checkpoint").exits(1).stderr.contains("AUDIT_BROKEN"));
}

#[test]
fn records_are_filtered_and_old_ones_are_deleted() {
    let rig = Rig::start(|_, settings| settings.audit_retention_days = Some(30));
    let (operator, day) = (&rig.operator, 86_400);
    release_flow(operator, "");
    rig.shift(20 * day);
    operator.ok("key rotate k");
    let actions = |flags: &str| -> Vec<_> {
        operator.rows(&format!("audit list {flags}")).iter().map(|record| record["action"].clone()).collect()
    };
    let rotated = operator.rows("audit list").pop().unwrap()["time"].as_str().unwrap().to_owned();
    assert_eq!(
        actions(&format!("--for-key k --actor admin:admin --until {rotated}")),
        ["key-create", "seal"]
    );
    assert_eq!(actions(&format!("--since {rotated}")), ["key-rotate"]);

    operator.write("checkpoint", operator.ok("audit verify --json"));
    rig.maintain_at(40 * day);
    assert_eq!(actions(""), ["key-rotate", "audit-prune"]);
    operator.write("export", operator.ok("audit export"));
    for flags in ["", "--export export"] {
        let chain = &operator.json(&format!("audit verify --checkpoint checkpoint {flags}"))["chains"][0];
        assert_eq!(chain["records"].as_u64().unwrap() - chain["pruned"].as_u64().unwrap(), 2);
    }
    assert!(operator.rows("identity list").is_empty(), "expired state is purged");
}
