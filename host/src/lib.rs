//! What every Keyvouch process needs from the operating system: users' files, private files, the time.
//!
//! This crate is a part of Keyvouch, not an interface to it.

mod read;
mod steadiness;
mod write;

use std::{io, path::Path, time::SystemTime};

use keyvouch_protocol::{Clock, Code, Error, Result, Timestamp};
pub use read::{digest_of, parse_toml, read, read_lines, read_secret, read_text, read_token, read_toml};
pub use steadiness::Steadiness;
pub use write::{check_writable, is_in_memory, parent_of, private_dir, sync_dir, write_private};

/// The system's clock.
#[derive(Clone, Copy, Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        Timestamp(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs()))
    }
}

/// Keeps this process's memory out of core files, and away from debuggers that the same user runs.
pub fn forbid_core_dumps() -> Result<()> {
    use rustix::process;
    let failed = |error| Code::BadInput.because(format!("cannot turn off core dumps: {error}"));
    process::setrlimit(process::Resource::Core, process::Rlimit { current: Some(0), maximum: Some(0) })
        .map_err(failed)?;
    // The limit does not apply when the kernel pipes dumps to a handler; this does.
    #[cfg(target_os = "linux")]
    process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable).map_err(failed)?;
    Ok(())
}

/// Lets this process have as many connections as the system allows it, where the default is about a thousand.
pub fn allow_many_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If it fails, the default stays.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Turns an I/O error into one that names the path and what was being done to it.
pub fn cannot<'a>(verb: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Error + 'a {
    move |error| Code::BadInput.because(format!("cannot {verb} {}: {error}", path.display()))
}
