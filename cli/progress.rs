//! Long work: a progress bar, and tidying up on a signal.

use std::{fs, path::PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use keyvouch_client::{Code, Result, sealed::Progress};
use tokio::signal::unix::{SignalKind, signal};

/// Runs `work` on a thread of its own, with a bar on standard error if that is a terminal.
pub(crate) async fn with_bar<T: Send + 'static>(
    size: Option<u64>,
    work: impl FnOnce(Progress<'_>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (bar, template) = match size {
        Some(size) => (ProgressBar::new(size), "{bar:40} {bytes}/{total_bytes} {bytes_per_sec} {eta}"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} {bytes_per_sec}"),
    };
    let bar = bar
        .with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
    let shared = bar.clone();
    let outcome = tokio::task::spawn_blocking(move || work(&|bytes| shared.inc(bytes))).await;
    bar.finish_and_clear();
    outcome.map_err(|_| Code::Unavailable.because("the work stopped unexpectedly"))?
}

/// Runs `work`. On a signal it removes `staging`, which may hold plaintext, and ends the process.
pub(crate) async fn tidily<T>(staging: Option<PathBuf>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let stop = stop_signal()?;
    tokio::select! {
        outcome = work => outcome,
        number = stop => {
            // The workers may add a file while the directory is being emptied.
            let _ = staging.map(|dir| (0..100).any(|_| fs::remove_dir_all(&dir).is_ok() || !dir.exists()));
            std::process::exit(128 + number)
        }
    }
}

/// Listens from now on for SIGINT and SIGTERM. The future gives the signal's number.
pub(crate) fn stop_signal() -> Result<impl Future<Output = i32>> {
    let listen = |kind| {
        signal(kind).map_err(|error| Code::Unavailable.because(format!("cannot listen for signals: {error}")))
    };
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => SignalKind::interrupt().as_raw_value(),
            _ = terminate.recv() => SignalKind::terminate().as_raw_value(),
        }
    })
}
