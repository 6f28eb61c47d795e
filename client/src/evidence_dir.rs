//! Evidence as a directory of files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use keyvouch_evidence::{encoding, nvidia, platform, snp, tdx, tpm};
use keyvouch_host::{cannot, read};
use keyvouch_protocol::{Code, Result, challenge::Evidence, ensure, limits};

/// What a guest's hardware may leave out, and its user can supply.
const CERTIFICATES: [&str; 8] = [
    snp::VCEK,
    snp::VLEK,
    snp::CHAIN,
    snp::CRL,
    tdx::COLLATERAL,
    tpm::AK_CERT,
    tpm::AK_INTERMEDIATE,
    tpm::AK_CHAIN,
];

/// AMD's tools save the chain as a file for each certificate.
const AMD_ISSUERS: [&str; 3] = ["asvk.pem", "ask.pem", "ark.pem"];

/// Reads a directory, and its devices from `device-0` on. A platform follows from the files; any others are ignored.
pub fn load(dir: &Path) -> Result<Evidence> {
    let mut evidence = load_one(dir)?;
    evidence.devices =
        device_dirs(dir).filter(|dir| dir.is_dir()).map(|dir| load_one(&dir)).collect::<Result<_>>()?;
    Ok(evidence)
}

/// Writes Evidence, in place of any that the directory held. It deletes no file that is not part of that.
pub fn save(evidence: &Evidence, dir: &Path) -> Result<()> {
    evidence.check_limits()?;
    let earlier = load_one(dir).ok().and_then(|earlier| platform::named(&earlier.platform).ok());
    let is_foreign =
        |file: &&&str| dir.join(file).exists() && earlier.is_none_or(|earlier| !earlier.files.contains(file));
    if let Some(file) = platform::ALL.iter().flat_map(|platform| platform.files).find(is_foreign) {
        return Err(Code::BadInput.because(format!(
            "{} has a {file} that is no part of any Evidence; name a new directory",
            dir.display()
        )));
    }
    save_one(evidence, dir)?;
    for (index, dir) in device_dirs(dir).enumerate() {
        match evidence.devices.get(index) {
            Some(device) => save_one(device, &dir)?,
            None if dir.is_dir() => {
                clear(&dir)?;
                fs::remove_dir(&dir).map_err(cannot("remove", &dir))?;
            }
            None => {}
        }
    }
    Ok(())
}

pub(crate) fn read_certificates(dir: &Path) -> Result<Evidence> {
    let found = read_files(dir, Evidence::new(""), &CERTIFICATES)?;
    ensure!(!found.parts.is_empty(), BadInput, "{} has none of {}", dir.display(), CERTIFICATES.join(", "));
    Ok(found)
}

fn device_dirs(dir: &Path) -> impl Iterator<Item = PathBuf> {
    (0..limits::DEVICES).map(|index| dir.join(format!("device-{index}")))
}

fn load_one(dir: &Path) -> Result<Evidence> {
    fs::read_dir(dir).map_err(cannot("read the directory", dir))?;
    // A file that cannot be read still marks its platform, and is reported below.
    let peek = |file: &str| {
        let path = dir.join(file);
        path.is_file().then(|| read(&path, limits::BODY).map(encoding::binary).unwrap_or_default())
    };
    let platform = platform::of_directory(peek).ok_or_else(|| {
        Code::BadInput
            .because(format!("{} holds no Evidence; `keyvouch evidence collect` writes some", dir.display()))
    })?;
    read_files(dir, Evidence::new(platform.name), platform.files)
}

fn save_one(evidence: &Evidence, dir: &Path) -> Result<()> {
    let files = platform::named(&evidence.platform)?.files;
    ensure!(
        evidence.parts.keys().all(|name| files.contains(&name.as_str())),
        BadInput,
        "the Evidence has an unknown part"
    );
    fs::create_dir_all(dir).map_err(cannot("create", dir))?;
    clear(dir)?;
    evidence.parts.iter().try_for_each(|(file, bytes)| {
        let path = dir.join(file);
        fs::write(&path, &bytes[..]).map_err(cannot("write", &path))
    })
}

fn clear(dir: &Path) -> Result<()> {
    let paths = platform::ALL.iter().flat_map(|platform| platform.files).map(|file| dir.join(file));
    paths
        .filter(|path| path.is_file())
        .try_for_each(|path| fs::remove_file(&path).map_err(cannot("remove", &path)))
}

/// A certificate may be in either form, under either ending.
fn read_files(dir: &Path, mut evidence: Evidence, files: &[&str]) -> Result<Evidence> {
    for file in files {
        let names = [(*file).to_owned(), file.replace(".der", ".pem"), file.replace(".pem", ".der")];
        if let Some(path) = names.iter().map(|name| dir.join(name)).find(|path| path.is_file()) {
            evidence = evidence.with(file, encoding::binary(read(&path, limits::BODY)?));
        }
    }
    if files.contains(&snp::CHAIN)
        && evidence.platform != nvidia::PLATFORM.name
        && evidence.part(snp::CHAIN).is_none()
    {
        let apart = read_files(dir, Evidence::new(""), &AMD_ISSUERS)?;
        let chain = snp::chain_file(AMD_ISSUERS.iter().filter_map(|file| apart.part(file)));
        evidence.parts.extend((!chain.is_empty()).then(|| (snp::CHAIN.into(), chain.into())));
    }
    Ok(evidence)
}
