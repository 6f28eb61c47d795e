use std::{
    ffi::OsStr,
    fs::File,
    io::{self, IsTerminal, Read, Write},
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
};

use keyvouch_host::cannot;
use keyvouch_protocol::{
    Bytes, Code, Digest, Result, Secret, ensure,
    sealed::{Cipher, Entry, Fingerprint, Header, Kind, MAGIC, MANIFEST_ENTRIES, Manifest},
};
use walkdir::WalkDir;

use super::{
    MANIFEST, Progress, Summary, is_stream, open,
    output::Output,
    pipeline::{Direction, Job, Pipeline},
    shard_name, size_of,
};
use crate::DataKey;

/// A file or directory that is about to be sealed. Dropping it leaves nothing behind.
pub struct Sealing {
    input: PathBuf,
    source: Source,
    output: Output,
}

enum Source {
    File(File),
    /// Its digests are filled in as the files are sealed.
    Directory(Manifest),
}

impl Sealing {
    /// Checks the input and the output. Symbolic links are followed, so a model cache seals as its contents.
    pub fn prepare(input: &Path, output: &Path) -> Result<Self> {
        if input.is_dir() && !is_stream(input) {
            let source = Source::Directory(list(input)?);
            return Ok(Self {
                input: input.into(),
                source,
                output: Output::for_directory(input, output, false)?,
            });
        }
        let source = Source::File(open(input)?);
        ensure!(
            !is_stream(output) || !io::stdout().is_terminal(),
            BadInput,
            "a sealed file is binary: redirect the output"
        );
        let staged = Output::for_file(input, output, false)?;
        // With the two paths swapped, this would destroy the only plaintext.
        let mut start = Vec::new();
        if output.is_file() && !is_stream(output) {
            open(output)?.take(MAGIC.len() as u64).read_to_end(&mut start).map_err(cannot("read", output))?;
        }
        ensure!(
            MAGIC.starts_with(&start),
            BadInput,
            "{} exists and is not a sealed file; remove it first",
            output.display()
        );
        Ok(Self { input: input.into(), source, output: staged })
    }

    /// How many bytes there are to read, if that is known.
    pub fn size(&self) -> Option<u64> {
        match &self.source {
            Source::File(file) => size_of(file),
            Source::Directory(manifest) => Some(manifest.bytes()),
        }
    }

    /// The directory of unfinished work, for a caller that must clean up on a signal.
    pub fn staging(&self) -> Option<&Path> {
        self.output.staging()
    }

    /// Seals it under `key`, which must be a fresh one with no encryption context.
    pub fn run(self, key: &DataKey, progress: Progress<'_>) -> Result<Summary> {
        let Self { input, source, output } = self;
        let mut sealer = Sealer { pipeline: Pipeline::new(progress), dek: &key.dek, output: &output };
        let header = |kind, index, edek: &Bytes| Header::new(kind, index, &key.dek, edek.clone());
        let (files, bytes, digest) = match source {
            Source::File(mut file) => {
                let sealed = sealer.seal(&header(Kind::File, 0, &key.edek), size_of(&file), &mut file, None);
                let (bytes, digest) = sealed.map_err(|error| error.about(input.display()))?;
                (1, bytes, digest)
            }
            Source::Directory(mut manifest) => {
                output.directory(None)?;
                let mut files = 0;
                for entry in &mut manifest.0 {
                    let Entry::File(path, _, size, digest) = entry else { continue };
                    files += 1;
                    let (path, shard) =
                        (input.join(OsStr::from_bytes(path)), header(Kind::Shard, files, &Bytes::default()));
                    let sealed =
                        sealer.seal(&shard, Some(*size), &mut open(&path)?, Some(&shard_name(files)));
                    (*size, *digest) = sealed.map_err(|error| error.about(path.display()))?;
                }
                let (listing, header) = (manifest.encode()?, header(Kind::Manifest, 0, &key.edek));
                (
                    files,
                    manifest.bytes(),
                    sealer.seal(&header, Some(listing.len() as u64), &mut &listing[..], Some(MANIFEST))?.1,
                )
            }
        };
        output.finish()?;
        Ok(Summary { files, bytes, digest: Some(digest) })
    }
}

struct Sealer<'a> {
    pipeline: Pipeline<'a>,
    dek: &'a Secret,
    output: &'a Output,
}

impl Sealer<'_> {
    fn seal(
        &mut self,
        header: &Header,
        size: Option<u64>,
        source: &mut (dyn Read + Send),
        name: Option<&str>,
    ) -> Result<(u64, Digest)> {
        let (cipher, sink) =
            (&Cipher::generate(self.dek, header), &mut self.output.file(name.map(Path::new), false)?);
        sink.write_all(&[&header.encode(), cipher.stream_header()].concat())
            .map_err(cannot("write", self.output.destination()))?;
        let fingerprint = Some(Fingerprint::new(header, cipher));
        let (bytes, digest) =
            self.pipeline.run(Job { direction: Direction::Seal, cipher, source, size, sink, fingerprint })?;
        Ok((bytes, digest.unwrap_or_default()))
    }
}

fn list(dir: &Path) -> Result<Manifest> {
    let unreadable = |error: walkdir::Error| {
        Code::BadInput.because(format!("cannot read all of {}: {error}", dir.display()))
    };
    let mut manifest = Manifest::default();
    // One past the limit is enough for `encode` to refuse.
    for entry in WalkDir::new(dir)
        .min_depth(1)
        .follow_links(true)
        .sort_by_file_name()
        .into_iter()
        .take(MANIFEST_ENTRIES + 1)
    {
        let entry = entry.map_err(unreadable)?;
        let metadata = entry.metadata().map_err(unreadable)?;
        let path = entry.path().strip_prefix(dir).unwrap_or(entry.path()).as_os_str().as_bytes().into();
        ensure!(
            metadata.is_dir() || metadata.is_file(),
            BadInput,
            "{} is neither a file nor a directory",
            entry.path().display()
        );
        manifest.0.push(match metadata.is_dir() {
            true => Entry::Directory(path),
            false => Entry::File(
                path,
                metadata.permissions().mode() & 0o100 != 0,
                metadata.len(),
                Digest::default(),
            ),
        });
    }
    manifest.encode()?;
    Ok(manifest)
}
