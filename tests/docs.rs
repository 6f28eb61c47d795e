//! The manual's examples work.

use std::{env, fs, os::unix::process::CommandExt, path::Path, process::Command};

use keyvouch_protocol::Code;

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
    for label in ["toml config", "toml reference", "rego policy"] {
        let examples = blocks(&manual, label);
        assert!(!examples.is_empty(), "{label}");
        for (index, example) in examples.iter().enumerate() {
            dev.operator.write("etc/example", example);
            match label {
                "toml config" => drop(Serving::start(&dev.operator, "--config etc/example")),
                "toml reference" => {
                    drop(dev.operator.ok(&format!("reference add r{index} --file etc/example")))
                }
                _ => drop(dev.operator.ok(&format!("key create k{index} --allow good --policy etc/example"))),
            }
        }
    }
}

#[test]
fn every_code_is_listed() {
    let listed = page("errors.md");
    for code in Code::ALL {
        let row = format!("| `{code}` | {} | {} |", code.status(), code.advice());
        assert!(listed.contains(&row), "docs/errors.md lacks: {row}");
    }
}
