//! Secrets stay out of logs, errors, records and files, and out of swap and core dumps.

use std::fs;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD},
};
use walkdir::WalkDir;

use crate::support::{mock, process::Dev};

/// The ways that a leak would spell `secret`: raw, hex, a list of numbers, and base64 at each alignment.
fn spellings(secret: &[u8]) -> Vec<Vec<u8>> {
    let numbers = format!("{:?}", &secret[..12]).replace(['[', ']'], "");
    let mut texts = vec![hex::encode(secret), hex::encode_upper(secret), numbers.replace(' ', ""), numbers];
    for part in (0..3).map(|skip| &secret[skip..skip + 18]) {
        texts.extend([STANDARD_NO_PAD.encode(part), URL_SAFE_NO_PAD.encode(part)]);
    }
    texts.into_iter().map(String::into_bytes).chain([secret.to_vec()]).collect()
}

#[tokio::test]
async fn a_planted_secret_appears_nowhere() {
    let dev = Dev::start_with("--log-level debug");
    let (operator, guest, planted) = (&dev.operator, dev.guest("good"), "planted-2f6c1d8e-do-not-leak-9b7a");
    operator.write("planted", planted);
    operator.ok("key create k --allow good");
    operator.ok("reference add ci --software");
    let credential = operator.ok("enrol --as ci");
    let dek = STANDARD.decode(guest.json("datakey new k")["dek"].as_str().unwrap()).unwrap();

    let mut seen = Vec::new();
    for (shell, line, status) in [
        (operator, "secret put s planted --allow good,ci --accept software", 0),
        (operator, "secret put k planted --allow good", 2),
        (operator, "secret put n planted --allow absent", 2),
        (operator, "seal --key k planted sealed", 0),
        (&operator.with("TOKEN", planted), "status", 1),
        (&guest.with("CREDENTIAL", planted), "fetch s", 2),
        (&dev.guest("evil"), "fetch s", 1),
        (&guest, "unseal planted out", 2),
        (operator, "key show s --json", 0),
        (operator, "key list --help", 0),
    ] {
        let ran = shell.run(line).exits(status);
        seen.push((line.to_owned(), [ran.stdout, ran.stderr.into_bytes()].concat()));
    }
    assert_eq!(guest.ok("fetch s"), planted);
    assert_eq!(dev.guest("software").with("CREDENTIAL", &credential).ok("fetch s"), planted);
    for value in [format!("\"{planted}\""), format!("[\"{planted}\"]"), format!("\"{planted}")] {
        let request = mock::http()
            .post(format!("{}/v1/admin/secrets", dev.serving.url))
            .bearer_auth(operator.get("TOKEN"));
        let response =
            request.body(format!(r#"{{"name":"x","allow":["good"],"value":{value}}}"#)).send().await.unwrap();
        assert_eq!(response.status(), 400);
        seen.push((value, response.bytes().await.unwrap().into()));
    }
    seen.push(("the audit log".into(), operator.ok("audit list --json").into()));
    for file in WalkDir::new(dev.dir.path())
        .into_iter()
        .map(Result::unwrap)
        .filter(|entry| entry.file_type().is_file())
    {
        seen.push((
            file.path().strip_prefix(dev.dir.path()).unwrap().display().to_string(),
            fs::read(file.path()).unwrap(),
        ));
    }
    assert!(
        ["serve.log", "data/keyvouch.db-wal"]
            .iter()
            .all(|name| seen.iter().any(|(place, bytes)| place == name && !bytes.is_empty()))
    );

    let instance_factor = URL_SAFE_NO_PAD.decode(&credential.trim()[5..]).unwrap()[33..65].to_vec();
    let root = String::from_utf8(operator.read("data/root.key")).unwrap();
    let root = hex::decode(root.trim().rsplit(':').next().unwrap()).unwrap();
    for (secret, homes) in [
        (planted.as_bytes(), &["planted"][..]),
        (&dek, &[]),
        (&instance_factor, &["state-software/"]),
        (&root, &["data/root.key"]),
        (operator.get("TOKEN").as_bytes(), &["data/admin.token", "data/dev.env"]),
    ] {
        let spellings = spellings(secret);
        let holds = |bytes: &[u8]| {
            spellings.iter().any(|spelling| bytes.windows(spelling.len()).any(|window| window == spelling))
        };
        let found: Vec<_> = seen.iter().filter(|(_, bytes)| holds(bytes)).map(|(place, _)| place).collect();
        assert_eq!(found.len(), homes.len(), "{found:?}");
        assert!(found.iter().all(|place| homes.iter().any(|home| place.starts_with(home))), "{found:?}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_broker_locks_its_keys_and_leaves_no_core_dump() {
    let dev = Dev::start();
    let words = |file: &str, start: &str| -> Vec<String> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", dev.serving.child.id())).unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(start))
            .unwrap()
            .split_whitespace()
            .map(Into::into)
            .collect()
    };
    assert_eq!(words("limits", "Max core file size")[..2], ["0", "0"]);
    // The root key and five of its own, on a page each.
    assert!(words("status", "VmLck:")[0].parse::<u32>().unwrap() >= 6 * 4);
}
