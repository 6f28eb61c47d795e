//! Evidence as a directory of files.

use std::{fs, path::Path};

use keyvouch_evidence::{encoding, platform};
use keyvouch_host::{cannot, read};
use keyvouch_protocol::{Code, Result, challenge::Evidence, ensure, limits};

/// Reads a directory. Its platform follows from the files that it has; any others are ignored.
pub fn load(dir: &Path) -> Result<Evidence> {
    fs::read_dir(dir).map_err(cannot("read the directory", dir))?;
    let platform = platform::of_directory(|file| dir.join(file).is_file()).ok_or_else(|| {
        Code::BadInput
            .because(format!("{} holds no Evidence; `keyvouch evidence collect` writes some", dir.display()))
    })?;
    read_files(dir, Evidence::new(platform.name), platform.files)
}

/// Writes Evidence, in place of any that the directory held.
pub fn save(evidence: &Evidence, dir: &Path) -> Result<()> {
    let files = platform::named(&evidence.platform)?.files;
    ensure!(
        evidence.parts.keys().all(|name| files.contains(&name.as_str())),
        BadInput,
        "the Evidence has an unknown part"
    );
    fs::create_dir_all(dir).map_err(cannot("create", dir))?;
    for file in platform::ALL.iter().flat_map(|platform| platform.files) {
        let path = dir.join(file);
        match evidence.part(file) {
            Some(bytes) => fs::write(&path, bytes).map_err(cannot("write", &path))?,
            None if path.is_file() => fs::remove_file(&path).map_err(cannot("remove", &path))?,
            None => {}
        }
    }
    Ok(())
}

pub(crate) fn read_certificates(dir: &Path) -> Result<Evidence> {
    use keyvouch_evidence::snp::{CHAIN, CRL, PLATFORM, VCEK, VLEK};
    let found = read_files(dir, Evidence::new(PLATFORM.name), &[VCEK, VLEK, CHAIN, CRL])?;
    ensure!(!found.parts.is_empty(), BadInput, "{} has no {VCEK}, {VLEK}, {CHAIN} or {CRL}", dir.display());
    Ok(found)
}

/// A certificate may be in either form, under either ending.
fn read_files(dir: &Path, mut evidence: Evidence, files: &[&str]) -> Result<Evidence> {
    for file in files {
        let names = [(*file).to_owned(), file.replace(".der", ".pem"), file.replace(".pem", ".der")];
        if let Some(path) = names.iter().map(|name| dir.join(name)).find(|path| path.is_file()) {
            evidence = evidence.with(file, encoding::binary(read(&path, limits::BODY)?));
        }
    }
    Ok(evidence)
}
