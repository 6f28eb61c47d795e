//! The real binary: as a broker, as an operator and as guests.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

/// A working directory and an environment to run `keyvouch` in.
#[derive(Clone)]
pub(crate) struct Shell {
    dir: PathBuf,
    variables: BTreeMap<String, String>,
}

/// A finished command.
pub(crate) struct Ran {
    line: String,
    pub(crate) status: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Shell {
    pub(crate) fn new(dir: &TempDir) -> Self {
        // No command may reach a vendor, whatever a test goes on to do.
        Self { dir: dir.path().into(), variables: [("KEYVOUCH_OFFLINE".into(), "1".into())].into() }
    }

    /// With `KEYVOUCH_<name>` set. An empty value counts as unset.
    pub(crate) fn with(&self, name: &str, value: impl ToString) -> Self {
        let mut shell = self.clone();
        shell.variables.insert(format!("KEYVOUCH_{name}"), value.to_string());
        shell
    }

    /// With a variable that is not one of Keyvouch's.
    pub(crate) fn with_foreign(&self, name: &str, value: impl ToString) -> Self {
        let mut shell = self.clone();
        shell.variables.insert(name.into(), value.to_string());
        shell
    }

    pub(crate) fn get(&self, name: &str) -> &str {
        &self.variables[&format!("KEYVOUCH_{name}")]
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// `keyvouch` with the words of `line`, and no variable but this shell's.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_keyvouch"));
        command
            .args(line.split_whitespace())
            .current_dir(&self.dir)
            .env_clear()
            .envs(&self.variables)
            .stdin(Stdio::null());
        command
    }

    pub(crate) fn run(&self, line: &str) -> Ran {
        let output = self.command(line).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        Ran { line: line.into(), status: output.status.code(), stdout: output.stdout, stderr }
    }

    /// Runs a command that has to succeed, and returns what it printed.
    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        String::from_utf8(self.run(line).exits(0).stdout).unwrap()
    }

    /// Runs a command that has to succeed, with `--json`.
    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The same for a listing.
    #[track_caller]
    pub(crate) fn rows(&self, line: &str) -> Vec<Value> {
        self.ok(&format!("{line} --json")).lines().map(|row| serde_json::from_str(row).unwrap()).collect()
    }

    /// Runs a command that has to fail with this status and code, and returns the error.
    #[track_caller]
    pub(crate) fn fails(&self, line: &str, status: i32, code: &str) -> Value {
        let ran = self.run(&format!("{line} --json")).exits(status);
        let error: Value = serde_json::from_str(&ran.stderr).unwrap();
        assert_eq!((error["code"].as_str(), ran.stdout.len()), (Some(code), 0), "keyvouch {line}: {error}");
        error
    }
}

impl Ran {
    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "keyvouch {}: {}", self.line, self.stderr);
        self
    }
}

/// A running `keyvouch serve`, which is killed when this drops.
pub(crate) struct Serving {
    pub(crate) child: Child,
    pub(crate) url: String,
    pub(crate) pin: String,
}

impl Serving {
    /// Starts `keyvouch serve` with these further words and waits until it is ready. It logs to `serve.log`.
    pub(crate) fn start(shell: &Shell, words: &str) -> Self {
        let log = fs::File::options().create(true).append(true).open(shell.path("serve.log")).unwrap();
        let mut command =
            shell.with("LISTEN", "127.0.0.1:0").with("WORKERS", 2).command(&format!("serve --json {words}"));
        let mut child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap_or_default();
        let [url, pin] = ["url", "pin"].map(|name| ready[name].as_str().unwrap_or_default().to_owned());
        let serving = Self { child, url, pin };
        assert!(
            !serving.url.is_empty(),
            "serve {words}: {}",
            String::from_utf8_lossy(&shell.read("serve.log"))
        );
        serving
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A dev broker in `data/`, with the reference `good` for the simulated image of that name.
pub(crate) struct Dev {
    pub(crate) serving: Serving,
    /// Has all of `dev.env`.
    pub(crate) operator: Shell,
    pub(crate) dir: TempDir,
}

impl Dev {
    pub(crate) fn start() -> Self {
        Self::start_with("")
    }

    pub(crate) fn start_with(words: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let mut operator = Shell::new(&dir);
        let serving = Serving::start(&operator, &format!("--dev --data-dir data {words}"));
        for line in String::from_utf8(operator.read("data/dev.env")).unwrap().lines() {
            let (name, value) = line.strip_prefix("export KEYVOUCH_").unwrap().split_once('=').unwrap();
            operator = operator.with(name, value);
        }
        let dev = Self { serving, operator, dir };
        dev.approve("good", &dev.guest("good"));
        dev
    }

    /// A simulated SEV-SNP guest that booted `image`. It has no token.
    pub(crate) fn guest(&self, image: &str) -> Shell {
        let guest = self.operator.with("TOKEN", "").with("ATTESTER", "sim-snp").with("SIM_IMAGE", image);
        guest.with("STATE_DIR", format!("state-{image}"))
    }

    /// Adds a reference from a guest's Evidence.
    pub(crate) fn approve(&self, name: &str, guest: &Shell) {
        guest.ok("evidence collect --out evidence");
        self.operator.ok(&format!("reference add {name} --from-evidence evidence"));
    }

    /// Stores the secret `name`, whose value is its name.
    pub(crate) fn secret(&self, name: &str, rules: &str) {
        self.operator.write("value", name);
        self.operator.ok(&format!("secret put {name} value {rules}"));
    }

    /// The audit record that an error names.
    pub(crate) fn explain(&self, error: &Value) -> Value {
        self.operator.json(&format!("explain {}", error["id"].as_str().unwrap()))
    }
}
