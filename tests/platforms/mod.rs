//! Each platform: on captured Evidence, on its simulator, and on stand-ins for its devices.

mod azure;
mod captures;
mod gpus;
pub(crate) mod swtpm;
mod tampering;
mod tdx;
mod tpm;

use serde_json::Value;

use crate::support::process::Shell;

/// The code with which `evidence verify` finds a directory not authentic.
#[track_caller]
fn refusal(shell: &Shell, words: &str) -> String {
    let verdict: Value =
        serde_json::from_slice(&shell.run(&format!("evidence verify --json {words}")).exits(1).stdout)
            .unwrap();
    assert_eq!(verdict["authentic"], false);
    verdict["code"].as_str().unwrap().into()
}
