//! Files as people really save them, and mistakes that people really make.

use crate::support::process::{Dev, Serving, Shell};

/// The same text from Notepad, PowerShell and others.
fn as_saved(text: &str) -> [Vec<u8>; 4] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    [text.trim_end().into(), windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

#[track_caller]
fn mentions(shell: &Shell, line: &str, code: &str, words: &str) {
    let error = shell.fails(line, 2, code);
    assert!(error["detail"].as_str().unwrap().contains(words), "{line}: {error}");
}

#[test]
fn references_policies_and_tokens_read_the_same_however_they_were_saved() {
    let dev = Dev::start();
    let (operator, good) = (&dev.operator, dev.operator.json("reference show good"));
    let measurement = good["expects"]["measurements"]["measurement"].as_str().unwrap();
    let reference = operator.ok("reference show good").replace(measurement, &measurement.to_uppercase());
    let reference = reference.replace("\"0x30000\"", "0x30000").replace("vmpl = \"0\"", "vmpl = 0");
    let policy = "package keyvouch\n\nallow if input.context.team == \"é\"\n";
    let (token, certificate) = (
        format!("{}\n", operator.get("TOKEN")),
        String::from_utf8(operator.read("evidence/chain.pem")).unwrap(),
    );
    for index in 0..4 {
        for (file, text) in [
            ("reference", &*reference),
            ("policy", policy),
            ("token", &token),
            ("evidence/chain.pem", &certificate),
        ] {
            operator.write(file, &as_saved(text)[index]);
        }
        let operator = operator.with("TOKEN", "").with("TOKEN_FILE", "token");
        assert_eq!(
            operator.json(&format!("reference add r{index} --file reference"))["expects"],
            good["expects"]
        );
        operator.ok(&format!("key create k{index} --allow r{index} --policy policy"));
        operator.ok("evidence verify evidence");
        dev.guest("good").ok(&format!("datakey new k{index} --context team=é"));
    }
    let refusal = dev.guest("good").fails("datakey new k0 --context team=e", 1, "ACCESS_DENIED");
    assert_eq!(dev.explain(&refusal)["code"], "POLICY_DENIED");
    operator.with("TOKEN", token).ok("status");
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    for (saved, (variable, flag, expected)) in
        as_saved("version = 1\ndata_dir = \"file\"\nsession_ttl = 60\n").iter().zip([
            ("", "", "etc/file"),
            ("variable", "", "variable"),
            ("variable", "--data-dir flag", "flag"),
            ("", "--data-dir last", "last"),
        ])
    {
        shell.write("etc/keyvouch.toml", saved);
        drop(Serving::start(
            &shell.with("DATA_DIR", variable),
            &format!("--config etc/keyvouch.toml {flag}"),
        ));
        assert!(shell.path(expected).join("keyvouch.db").exists(), "{expected}");
    }
}

#[test]
fn a_bad_configuration_is_named_before_anything_is_written() {
    let dir = tempfile::tempdir().unwrap();
    let shell = Shell::new(&dir);
    for (config, code, words) in [
        ("dev = true\nlisen = \"x\"", "BAD_INPUT", "line 2: unknown field `lisen`"),
        ("session_ttl = \"2m\"", "BAD_INPUT", "line 1"),
        ("session_ttl = 0", "BAD_INPUT", "session_ttl"),
        ("listen = \"7700\"", "BAD_INPUT", "listen"),
        ("tls_cert = \"a\"", "BAD_INPUT", "tls_key"),
        ("version = 2", "UNSUPPORTED_VERSION", "version 2"),
    ] {
        shell.write("config", config);
        mentions(&shell, "serve --config config", code, words);
    }
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn each_mistake_names_its_cause_and_changes_nothing() {
    let dev = Dev::start();
    let (operator, guest) = (&dev.operator, dev.guest("good"));
    operator.ok("key create k --allow good");
    operator.write("slow.rego", "package p\nallow if count(numbers.range(1, 20000000)) > 0");
    operator.write("partial.toml", "platform = \"snp\"\n[measurements]\nmeasurement = \"any\"");
    operator.write("large", vec![0; (256 << 10) + 1]);
    let records = operator.rows("audit list").len();
    for (line, code, words) in [
        ("key create k --allow good", "ALREADY_EXISTS", "default/k"),
        ("key create <b> --allow good", "BAD_INPUT", "not a valid name"),
        ("key create n --allow god", "NOT_FOUND", "default/god"),
        ("key create n --allow good --policy slow.rego", "POLICY_INVALID", "numbers.range"),
        ("key create n --allow good --policy absent.rego", "BAD_INPUT", "absent.rego"),
        ("key show absent", "NOT_FOUND", "default/absent"),
        ("secret put k slow.rego --allow good", "ALREADY_EXISTS", "not a secret"),
        ("secret put n large --allow good", "LIMIT_EXCEEDED", "262144"),
        ("reference add good --software", "ALREADY_EXISTS", "never reused"),
        ("reference add n --file partial.toml", "REFERENCE_INVALID", "host_data"),
        ("reference add n --from-evidence .", "BAD_INPUT", "no Evidence"),
        ("reference add n --from-denial 00", "NOT_FOUND", "00"),
        ("explain ../keys", "BAD_INPUT", "not an id"),
        ("seal --key absent large out", "NOT_FOUND", "default/absent"),
        ("seal --key k absent out", "BAD_INPUT", "absent"),
        ("seal --key k large absent/out", "BAD_INPUT", "absent"),
        ("status --url broker:7700", "BAD_INPUT", "https://"),
        ("status --url http://broker.invalid", "BAD_INPUT", "in the clear"),
    ] {
        mentions(operator, line, code, words);
    }
    mentions(&guest, "unseal large out", "BAD_INPUT", "not a sealed file");
    mentions(&guest.with("PIN", ""), "fetch s", "BAD_INPUT", "KEYVOUCH_PIN");
    mentions(&guest.with("CREDENTIAL", "kvc1.cut"), "fetch s", "BAD_INPUT", "whole line");
    mentions(&guest.with("ATTESTER", "snip"), "fetch s", "BAD_INPUT", "sim-snp");
    assert_eq!(operator.rows("audit list").len(), records);
    assert!(!operator.path("out").exists());
}

#[test]
fn a_guests_text_cannot_drive_the_operators_terminal() {
    let dev = Dev::start();
    let refusal = dev.guest("good").fails("datakey new absent --context a=\x1b[2J'\"<b>", 1, "ACCESS_DENIED");
    assert_eq!(dev.explain(&refusal)["context"]["a"], "\x1b[2J'\"<b>");
    assert!(!dev.operator.ok(&format!("explain {}", refusal["id"].as_str().unwrap())).contains('\x1b'));
}

#[test]
fn no_command_destroys_a_file_that_it_did_not_make() {
    let dev = Dev::start();
    let guest = dev.guest("good");
    guest.write("tls/chain.pem", "mine");
    guest.fails("evidence collect --out tls", 2, "BAD_INPUT");
    assert_eq!(guest.read("tls/chain.pem"), b"mine");

    dev.operator.ok("key create k --allow good");
    guest.ok("datakey new k --edek-out edek");
    let first = guest.read("edek");
    guest.fails("datakey new k --edek-out edek", 2, "BAD_INPUT");
    assert_eq!(guest.read("edek"), first);

    dev.operator.write("model/weights", "w");
    dev.operator.ok("seal --key k model sealed");
    guest.write("disk/lost+found/orphan", "o");
    guest.ok("unseal sealed disk");
    assert_eq!([guest.read("disk/weights"), guest.read("disk/lost+found/orphan")], [b"w", b"o"]);
}
