//! Files and directories that only their owner can read.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::Path,
};

use keyvouch_protocol::{Result, ensure};

use crate::cannot;

/// Creates a directory with mode 0700, or checks that no stranger controls the one that is there.
pub fn private_dir(path: &Path) -> Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(cannot("create", path))?;
    let (owner, user) = (fs::metadata(path).map_err(cannot("read", path))?.uid(), rustix::process::geteuid());
    ensure!(
        owner == user.as_raw() || owner == 0,
        BadInput,
        "{} belongs to user {owner}; run as that user, or choose a directory of your own",
        path.display()
    );
    Ok(())
}

/// Replaces a file with `bytes`, at mode 0600. After a crash it is either the old file or the new one.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    let failed = cannot("write", path);
    let mut file = tempfile::NamedTempFile::new_in(parent_of(path)).map_err(&failed)?;
    file.write_all(bytes).and_then(|()| file.as_file().sync_all()).map_err(&failed)?;
    file.persist(path).map_err(|error| failed(error.error))?;
    sync_dir(parent_of(path))
}

/// Checks that a file can be made in a directory, and leaves none.
pub fn check_writable(dir: &Path) -> Result<()> {
    tempfile::tempfile_in(dir).map(drop).map_err(cannot("write to", dir))
}

/// Makes the names in a directory durable.
pub fn sync_dir(path: &Path) -> Result<()> {
    File::open(path).and_then(|dir| dir.sync_all()).map_err(cannot("sync", path))
}

/// The directory that holds `path`, which is `.` for a bare name.
pub fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether a directory is in tmpfs or ramfs, or would be once it is made.
pub fn is_in_memory(dir: &Path) -> Result<bool> {
    const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];
    let existing = dir.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    let system = rustix::fs::statfs(existing).map_err(|error| cannot("read", existing)(error.into()))?;
    Ok(IN_MEMORY.contains(&(system.f_type as u32)))
}
