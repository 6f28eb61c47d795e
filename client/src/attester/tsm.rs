//! configfs-tsm: the kernel's interface to any platform's reports (Linux 6.7 and later).

use std::{
    fs,
    path::{Path, PathBuf},
};

use keyvouch_host::cannot;
use keyvouch_protocol::{Code, Result, crypto, ensure};

const REPORTS: &str = "sys/kernel/config/tsm/report";

/// One report's directory. The kernel fills it with attributes when it is made.
pub(super) struct Entry(PathBuf);

/// What the kernel returned.
pub(super) struct Blobs {
    pub(super) report: Vec<u8>,
    /// What the host added, if anything. It is the adversary's.
    pub(super) auxiliary: Vec<u8>,
}

impl Entry {
    /// The driver behind the interface, such as `sev_guest`, if there is one.
    pub(super) fn provider(root: &Path) -> Result<Option<String>> {
        if !root.join(REPORTS).is_dir() {
            return Ok(None);
        }
        // With the interface loaded but no driver, making an entry or reading this fails.
        match Self::create(root) {
            Ok(entry) => Ok(entry.text("provider").ok()),
            Err(_) if rustix::process::geteuid().is_root() => Ok(None),
            Err(error) => Err(error.about("only root can ask for a report")),
        }
    }

    /// An entry of our own, so that no other program's request is mixed with ours.
    pub(super) fn create(root: &Path) -> Result<Self> {
        let path = root.join(REPORTS).join(format!("keyvouch-{}", hex::encode(crypto::random::<8>())));
        fs::create_dir(&path).map_err(cannot("create", &path))?;
        Ok(Self(path))
    }

    pub(super) fn report(&self, report_data: &[u8; 64]) -> Result<Blobs> {
        // Under a paravisor the lowest level is not 0, and asking below it fails.
        if let Ok(floor) = self.text("privlevel_floor") {
            self.write("privlevel", floor.as_bytes())?;
        }
        self.write("inblob", report_data)?;
        let generation = self.text("generation")?;
        // The host throttles these requests, so a failure is worth retrying.
        let report = self.read("outblob").map_err(|error| error.as_code(Code::Unavailable))?;
        let auxiliary = self.read("auxblob").unwrap_or_default();
        ensure!(
            self.text("generation")? == generation,
            Unavailable,
            "another process wrote to {}",
            self.0.display()
        );
        Ok(Blobs { report, auxiliary })
    }

    fn read(&self, attribute: &str) -> Result<Vec<u8>> {
        let path = self.0.join(attribute);
        fs::read(&path).map_err(cannot("read", &path))
    }

    fn text(&self, attribute: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.read(attribute)?).trim().into())
    }

    fn write(&self, attribute: &str, value: &[u8]) -> Result<()> {
        let path = self.0.join(attribute);
        fs::write(&path, value).map_err(cannot("write", &path))
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // A leftover entry holds nothing secret.
        let _ = fs::remove_dir(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn asks_at_the_lowest_level_allowed_and_reads_both_blobs() {
        let dir = tempfile::tempdir().unwrap();
        for (name, content) in
            [("privlevel_floor", "2\n"), ("generation", "2\n"), ("outblob", "report"), ("auxblob", "table")]
        {
            fs::write(dir.path().join(name), content).unwrap();
        }
        let entry = Entry(dir.path().into());
        let blobs = entry.report(&[7; 64]).unwrap();
        assert_eq!((&blobs.report[..], &blobs.auxiliary[..]), (&b"report"[..], &b"table"[..]));
        assert_eq!(
            (entry.read("inblob").unwrap(), entry.text("privlevel").unwrap()),
            (vec![7; 64], "2".into())
        );

        fs::remove_file(dir.path().join("outblob")).unwrap();
        assert_eq!(entry.report(&[7; 64]).err().unwrap().code, Code::Unavailable);
    }
}
