//! Other people's servers, and waiting for things to happen.

use std::{
    fs::File,
    net::{TcpListener, TcpStream},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

/// A process that is killed, with its children, when this drops.
pub(crate) struct Background(Child);

impl Background {
    /// Returns once it accepts connections on this port of loopback.
    pub(crate) fn listening(command: &mut Command, port: u16, log: &Path) -> Self {
        let log = File::create(log).unwrap();
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let started = Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")));
        until(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
        started
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

pub(crate) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Asks a process to stop, as a service manager would.
pub(crate) fn terminate(child: &Child) {
    kill_process(Pid::from_child(child), Signal::TERM).unwrap();
}

/// Waits for what another process is about to do. The bound only keeps a failure from hanging.
#[track_caller]
pub(crate) fn eventually<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let pause = || {
        thread::sleep(Duration::from_millis(50));
        None
    };
    (0..2400).find_map(|_| look().or_else(pause)).expect("what was waited for never happened")
}

#[track_caller]
pub(crate) fn until(mut holds: impl FnMut() -> bool) {
    eventually(|| holds().then_some(()));
}
