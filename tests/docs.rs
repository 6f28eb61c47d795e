//! The manual's examples work.

use std::{env, fs, os::unix::process::CommandExt, path::Path, process::Command};

use keyvouch_protocol::{Code, Digest};

use crate::support::process::{Dev, Serving};

pub(crate) fn page(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name)).unwrap()
}

/// The code blocks whose opening fence has this label.
pub(crate) fn blocks(page: &str, label: &str) -> Vec<String> {
    page.split(&format!("\n```{label}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().into())
        .collect()
}

#[test]
fn the_quick_start_runs_as_written() {
    let dir = tempfile::tempdir().unwrap();
    // Whatever happens, the script takes its broker with it and does not wait for ever.
    let script = format!(
        "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{}",
        blocks(&page("quick-start.md"), "sh").concat()
    );
    let path = format!(
        "{}:{}",
        Path::new(env!("CARGO_BIN_EXE_keyvouch")).parent().unwrap().display(),
        env::var("PATH").unwrap()
    );
    let mut bash = Command::new("timeout");
    bash.args(["300", "bash", "-euo", "pipefail", "-c", &script]).current_dir(&dir).process_group(0);
    let output = bash.env_clear().env("PATH", path).env("KEYVOUCH_LISTEN", "127.0.0.1:0").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.matches("correct horse").count() == 2 && printed.contains("exit status 1"), "{printed}");
}

#[test]
fn every_example_loads() {
    let dev = Dev::start();
    let pages = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap();
    let manual: String = pages.filter_map(|entry| fs::read_to_string(entry.unwrap().path()).ok()).collect();
    assert!(blocks(&manual, "toml").is_empty(), "label each example with its kind, so that it is loaded");
    let each = |label: &str, load: &dyn Fn(usize, &str)| {
        let examples = blocks(&manual, label);
        assert!(!examples.is_empty(), "{label}");
        examples.iter().enumerate().for_each(|(index, example)| load(index, example));
    };
    let operator = &dev.operator;
    operator.write("etc/ca.crt", rcgen::generate_simple_self_signed([]).unwrap().cert.pem());

    each("toml config", &|_, example| {
        let example = example.replace("kubernetes.default.svc/", "127.0.0.1:1/");
        let account = format!("{}/", operator.path("etc").display());
        operator.write(
            "etc/example",
            example.replace("/var/run/secrets/kubernetes.io/serviceaccount/", &account),
        );
        Serving::start(operator, "--config etc/example");
    });
    let add_reference = |name: String, text: String| {
        operator.write("example", text);
        operator.ok(&format!("reference add {name} --file example"));
    };
    each("toml reference", &|index, example| add_reference(format!("r{index}"), example.into()));
    each("toml gpus", &|index, example| {
        add_reference(format!("g{index}"), blocks(&manual, "toml reference").remove(0) + example)
    });
    each("rego policy", &|index, example| {
        operator.write("example", example);
        operator.ok(&format!("key create k{index} --allow good --policy example"));
    });
    // This complaint comes once the whole file has been read, and before any root is contacted.
    each("toml roots", &|_, example| {
        operator.write("example", example.replace("vault.example", "127.0.0.1"));
        let refused = operator.run("serve --data-dir new --listen 127.0.0.1:0 --roots example").exits(2);
        assert!(refused.stderr.contains("several roots"), "{}", refused.stderr);
    });
    each("toml init-data", &|_, example| {
        let example = example
            .replace("<pin>", &dev.serving.pin)
            .replace("https://broker.example:7700", &dev.serving.url);
        operator.write("example", &example);
        let guest = dev.guest("good").with("INIT_DATA", "example").with("PIN", "").with("URL", "");
        guest.with("SIM_HOST_DATA", Digest::of(example.as_bytes())).ok("doctor guest");
    });
}

#[test]
fn every_code_is_listed() {
    let listed = page("errors.md");
    for code in Code::ALL {
        let row = format!("| `{code}` | {} | {} |", code.status(), code.advice());
        assert!(listed.contains(&row), "docs/errors.md lacks: {row}");
    }
}
