//! Other people's implementations read what we write, and a real model goes through whole.

use std::{collections::BTreeMap, env, fs, path::Path, process::Command};

use walkdir::WalkDir;

use crate::support::process::{Dev, Shell};

/// Runs a script in `tests/interop` and returns what it printed.
pub(crate) fn python(shell: &Shell, script: &str, arguments: &[&str]) -> Vec<u8> {
    let python = env::var_os("KEYVOUCH_PYTHON")
        .expect("KEYVOUCH_PYTHON must name a Python with tests/interop/requirements.txt");
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop").join(script);
    let output = Command::new(python)
        .arg("-B")
        .arg(script)
        .args(arguments)
        .current_dir(shell.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn contents(dir: &Path) -> BTreeMap<String, Option<Vec<u8>>> {
    let entries = WalkDir::new(dir).into_iter().map(Result::unwrap);
    entries
        .map(|entry| {
            (entry.path().strip_prefix(dir).unwrap().display().to_string(), fs::read(entry.path()).ok())
        })
        .collect()
}

#[test]
#[ignore = "needs KEYVOUCH_PYTHON with tink"]
fn tink_decrypts_a_sealed_files_body() {
    let dev = Dev::start();
    dev.operator.ok("key create k --allow good");
    for length in [0, 5, (1 << 20) - 56, 3 << 20] {
        let plain: Vec<u8> = (0..length).map(|index: u32| (index % 251) as u8).collect();
        dev.operator.write("plain", &plain);
        dev.operator.ok("seal --key k plain sealed");
        dev.operator.write("edek", python(&dev.operator, "sealed_file.py", &["sealed"]));
        let dek = dev.guest("good").ok("datakey open edek");
        assert!(python(&dev.operator, "sealed_file.py", &["sealed", dek.trim()]) == plain, "{length}");
    }
}

#[test]
#[ignore = "needs a model in KEYVOUCH_TEST_MODEL"]
fn a_real_model_is_unsealed_by_another_process_byte_for_byte() {
    let dev = Dev::start();
    let model = crate::kms::rig::needs("MODEL");
    std::os::unix::fs::symlink(&model, dev.operator.path("model")).unwrap();
    dev.operator.ok("key create k --allow good");
    let sealed = dev.operator.json("seal --key k model sealed");
    assert!(
        sealed["bytes"].as_u64().unwrap() > 50 << 20 && sealed["files"].as_u64().unwrap() > 5,
        "{sealed}"
    );
    dev.guest("good")
        .ok(&format!("unseal sealed out --expect-digest {}", sealed["digest"].as_str().unwrap()));
    assert!(contents(Path::new(&model)) == contents(&dev.operator.path("out")));
}

#[test]
#[ignore = "needs KEYVOUCH_PYTHON with pyhpke, cbor2 and PyJWT"]
fn a_client_on_other_libraries_follows_the_protocol_page() {
    let dev = Dev::start();
    dev.operator.ok("reference add ci --software");
    dev.secret("s", "--allow ci --accept software");
    for suite in ["x25519", "p384"] {
        let credential = dev.operator.ok("enrol --as ci");
        let arguments = [&dev.serving.url, &dev.serving.pin, credential.trim(), suite, "default/s"];
        assert_eq!(python(&dev.operator, "native_client.py", &arguments), b"s");
    }
}
