//! The `keyvouch` command: arguments, output and progress around the libraries.

mod arguments;
mod attester;
mod commands;
mod connect;
mod output;
mod progress;
mod repository;

use std::process::ExitCode;

use keyvouch_client::{Code, Result};

use crate::{arguments::Cli, output::Output};

/// With the system's allocator, a broker spends a sixth of its time on small allocations.
#[cfg(feature = "server")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Cli { json, command } = Cli::from_process();
    let output = Output::new(json);
    run(command, output).unwrap_or_else(|error| output.failure(&error))
}

fn run(command: commands::Command, output: Output) -> Result<ExitCode> {
    keyvouch_client::forbid_core_dumps()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Code::Unavailable.because(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(command.run(output));
    // Work that was interrupted may still be blocked on a pipe.
    runtime.shutdown_background();
    outcome
}
