//! A software TPM on a Unix socket, and tpm2-tools to work it.

use std::{
    os::unix::net::UnixStream,
    path::PathBuf,
    process::{Child, Command},
    thread,
    time::Duration,
};

use crate::support::process::Shell;

/// A running swtpm, which is killed when this drops.
pub(crate) struct Swtpm {
    child: Child,
    dir: PathBuf,
    socket: String,
}

impl Swtpm {
    /// Starts a new TPM, whose state is in the shell's directory under `name`.
    pub(crate) fn start(shell: &Shell, name: &str) -> Self {
        std::fs::create_dir(shell.path(name)).unwrap();
        let socket = shell.path(&format!("{name}/socket")).display().to_string();
        let mut swtpm = Command::new("swtpm");
        swtpm.args(["socket", "--tpm2", "--flags", "not-need-init,startup-clear", "--tpmstate"]);
        swtpm.arg(format!("dir={}", shell.path(name).display()));
        swtpm.args([
            "--server",
            &format!("type=unixio,path={socket}"),
            "--ctrl",
            &format!("type=unixio,path={socket}.ctrl"),
        ]);
        let mut tpm =
            Self { child: swtpm.spawn().expect("swtpm must be installed"), dir: shell.path(""), socket };
        while UnixStream::connect(&tpm.socket).is_err() {
            assert_eq!(tpm.child.try_wait().unwrap(), None, "swtpm stopped");
            thread::sleep(Duration::from_millis(10));
        }
        tpm
    }

    /// `shell`, as a guest that has this TPM.
    pub(crate) fn guest(&self, shell: &Shell, attester: &str) -> Shell {
        shell.with("ATTESTER", attester).with("TPM", &self.socket)
    }

    /// Runs `tpm2` with the words of `line`, then unloads what it left, as a resource manager would.
    #[track_caller]
    pub(super) fn run(&self, line: &str) {
        for line in [line, "flushcontext -t"] {
            let mut tpm2 = Command::new("tpm2");
            tpm2.args(line.split_whitespace()).current_dir(&self.dir);
            let output = tpm2.env("TPM2TOOLS_TCTI", format!("swtpm:path={}", self.socket)).output().unwrap();
            assert!(output.status.success(), "tpm2 {line}: {}", String::from_utf8_lossy(&output.stderr));
        }
    }

    /// Makes a persistent attestation key, and writes its public half to `ak.der`.
    pub(super) fn make_key(&self, handle: &str, algorithm: &str) {
        let attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|restricted|sign";
        self.run(&format!("createprimary -C e -G {algorithm}:null -a {attributes} -c ak.ctx"));
        self.run(&format!("evictcontrol -c ak.ctx {handle}"));
        self.run(&format!("readpublic -c {handle} -f der -o ak.der"));
    }

    pub(crate) fn extend(&self, pcr: u8) {
        self.run(&format!("pcrextend {pcr}:sha256={}", "ab".repeat(32)));
    }
}

impl Drop for Swtpm {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
