//! Installing, watching and operating a broker.

mod api;
mod browser;
mod console;
mod doctor;
mod process;
mod telemetry;

use std::{env, path::PathBuf};

/// A program in the Python environment that holds `requirements.txt`.
fn tool(path: &str) -> PathBuf {
    let tools = env::var_os("KEYVOUCH_TEST_TOOLS");
    PathBuf::from(tools.expect("KEYVOUCH_TEST_TOOLS must name a directory with rotel-agent and schemathesis"))
        .join(path)
}
