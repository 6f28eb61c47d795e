//! Output that appears whole or not at all.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io,
    os::{
        fd::AsFd,
        unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use keyvouch_host::{cannot, parent_of, sync_dir};
use keyvouch_protocol::{Result, ensure};
use tempfile::TempDir;

use super::is_stream;

/// Work is done in a private directory beside its destination, and moved there at the end.
pub(super) struct Output {
    destination: PathBuf,
    /// `None` for standard output, a pipe or a device, which are written as they are.
    staging: Option<TempDir>,
    /// Plaintext is for its owner alone; ciphertext follows the umask.
    private: bool,
}

impl Output {
    pub(super) fn for_file(input: &Path, destination: &Path, private: bool) -> Result<Self> {
        let existing = fs::metadata(destination).ok().filter(|_| !is_stream(destination));
        if let Some(existing) = &existing {
            ensure!(
                !existing.is_dir(),
                BadInput,
                "{} is a directory; name the file to write",
                destination.display()
            );
            let same = fs::metadata(input)
                .is_ok_and(|input| (input.dev(), input.ino()) == (existing.dev(), existing.ino()));
            ensure!(!same, BadInput, "{} is both the input and the output", destination.display());
        }
        if is_stream(destination) || existing.is_some_and(|existing| !existing.is_file()) {
            return Ok(Self { destination: destination.into(), staging: None, private });
        }
        // Through a link, so that the link stays and what it leads to is replaced.
        let destination = fs::canonicalize(destination).unwrap_or_else(|_| destination.into());
        Self::staged(parent_of(&destination), &destination, private)
    }

    pub(super) fn for_directory(input: &Path, destination: &Path, private: bool) -> Result<Self> {
        ensure!(!is_stream(destination), BadInput, "a directory cannot be written to standard output");
        let exists = destination.exists();
        let empty = fs::read_dir(destination).is_ok_and(|mut entries| {
            entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found"))
        });
        ensure!(!exists || empty, BadInput, "{} exists and is not an empty directory", destination.display());
        // An existing directory may be a mount point, which nothing can be renamed onto.
        let beside = if exists { destination } else { parent_of(destination) };
        let resolved = fs::canonicalize(beside).map_err(cannot("write to", beside))?;
        let inside = resolved.starts_with(fs::canonicalize(input).map_err(cannot("read", input))?);
        ensure!(!inside, BadInput, "{} is inside the input", destination.display());
        Self::staged(beside, destination, private)
    }

    fn staged(beside: &Path, destination: &Path, private: bool) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        let staging =
            builder.prefix(".keyvouch-").permissions(PermissionsExt::from_mode(0o700)).tempdir_in(beside);
        let staging = staging.map_err(|error| cannot("write to", beside)(error.kind().into()))?;
        Ok(Self { destination: destination.into(), staging: Some(staging), private })
    }

    pub(super) fn destination(&self) -> &Path {
        &self.destination
    }

    pub(super) fn staging(&self) -> Option<&Path> {
        self.staging.as_ref().map(TempDir::path)
    }

    /// Creates the output itself, or with `within` a file of the output directory.
    pub(super) fn file(&self, within: Option<&Path>, executable: bool) -> Result<File> {
        let mode = if executable { 0o777 } else { 0o666 };
        let opened = match self.path(within) {
            Some(path) => OpenOptions::new().write(true).create_new(true).mode(self.masked(mode)).open(path),
            None if is_stream(&self.destination) => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            None => OpenOptions::new().write(true).open(&self.destination),
        };
        opened.map_err(cannot("write", &self.destination))
    }

    /// Creates the output directory, or with `within` a directory inside it.
    pub(super) fn directory(&self, within: Option<&Path>) -> Result<()> {
        let made = DirBuilder::new().mode(self.masked(0o777)).create(self.path(within).unwrap_or_default());
        made.map_err(cannot("write", &self.destination))
    }

    /// Makes the output durable, and only then gives it its name.
    pub(super) fn finish(self) -> Result<()> {
        let Some(staged) = self.path(None) else { return Ok(()) };
        let failed = cannot("write", &self.destination);
        let top = File::open(&staged).map_err(&failed)?;
        if staged.is_dir() { sync_tree(&top) } else { top.sync_all() }.map_err(&failed)?;
        if !staged.is_dir() || !self.destination.exists() {
            fs::rename(&staged, &self.destination).map_err(&failed)?;
            return sync_dir(parent_of(&self.destination));
        }
        let names: Vec<_> = fs::read_dir(&staged).and_then(Iterator::collect).map_err(&failed)?;
        for name in names.iter().map(fs::DirEntry::file_name) {
            fs::rename(staged.join(&name), self.destination.join(&name)).map_err(&failed)?;
        }
        sync_dir(&self.destination)
    }

    fn path(&self, within: Option<&Path>) -> Option<PathBuf> {
        let mut path = self.staging()?.join("output");
        path.extend(within);
        Some(path)
    }

    fn masked(&self, mode: u32) -> u32 {
        if self.private { mode & 0o700 } else { mode }
    }
}

/// One flush of the file system, where a flush of each file would take minutes for a large tree.
fn sync_tree(top: &File) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(top)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    top.sync_all()
}
