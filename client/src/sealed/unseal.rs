use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use keyvouch_host::cannot;
use keyvouch_protocol::{
    Bytes, Code, Digest, Name, Result, Secret,
    edek::Edek,
    ensure,
    sealed::{
        Cipher, Entry, Fingerprint, Header, Kind, MANIFEST_LIMIT, Manifest, PREAMBLE_LEN, STREAM_HEADER_LEN,
    },
};

use super::{
    MANIFEST, Progress, Summary, is_stream, open,
    output::Output,
    pipeline::{Direction, Job, Pipeline},
    shard_name, size_of,
};

/// Which file the guest wants. The host chooses which file it sees, so say at least one of these.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Expect {
    /// It is sealed under this key.
    pub key: Option<Name>,
    /// It has the digest that sealing reported.
    pub digest: Option<Digest>,
}

/// A sealed file or directory whose key is still to be fetched. Dropping it leaves nothing behind.
pub struct Unsealing {
    input: PathBuf,
    /// The file itself, or the directory's manifest.
    first: SealedFile,
    digest: Option<Digest>,
    output: Output,
}

impl Unsealing {
    /// Reads the header, and refuses a file other than the one that is expected.
    pub fn prepare(input: &Path, output: &Path, expect: &Expect) -> Result<Self> {
        let is_directory = input.is_dir() && !is_stream(input);
        let (path, kind) =
            if is_directory { (input.join(MANIFEST), Kind::Manifest) } else { (input.into(), Kind::File) };
        if is_directory && !path.exists() {
            let code =
                if shard_names(input)?.next().is_some() { Code::SealedFileInvalid } else { Code::BadInput };
            return Err(code.because(format!(
                "{} has no {MANIFEST}, so it is not a whole sealed directory",
                input.display()
            )));
        }
        let first = SealedFile::open(path)?;
        first.check(kind, is_directory, expect).map_err(|error| error.about(first.path.display()))?;
        let output = if is_directory {
            Output::for_directory(input, output, true)?
        } else {
            Output::for_file(input, output, true)?
        };
        Ok(Self { input: input.into(), first, digest: expect.digest, output })
    }

    /// The EDEK, which has no encryption context.
    pub fn edek(&self) -> &Bytes {
        &self.first.header.edek
    }

    /// How many bytes there are to read, if that is known.
    pub fn size(&self) -> Option<u64> {
        if self.first.header.kind() == Kind::File {
            return size_of(&self.first.file);
        }
        Some(
            shard_names(&self.input)
                .ok()?
                .filter_map(|name| Some(fs::metadata(self.input.join(name)).ok()?.len()))
                .sum(),
        )
    }

    /// The directory of unfinished work, for a caller that must clean up on a signal.
    pub fn staging(&self) -> Option<&Path> {
        self.output.staging()
    }

    /// Unseals it. The output appears only once all of it is authentic. A stream gets each segment
    /// once that is authentic, so there an error means that what was written is not the whole.
    pub fn run(self, dek: &Secret, progress: Progress<'_>) -> Result<Summary> {
        let Self { input, first, digest, output } = self;
        let mut pipeline = Pipeline::new(progress);
        let (files, bytes) = if first.header.kind() == Kind::File {
            (1, first.unseal(&mut pipeline, dek, digest, &mut output.file(None, false)?)?)
        } else {
            let mut listing = Capped(Vec::new());
            first.unseal(&mut pipeline, dek, digest, &mut listing)?;
            let manifest = Manifest::decode(&listing.0)?;
            drop(listing);
            (
                unseal_shards(&input, &manifest, &output, &mut pipeline, dek, digest.is_some())?,
                manifest.bytes(),
            )
        };
        output.finish()?;
        Ok(Summary { files, bytes, digest })
    }
}

fn unseal_shards(
    dir: &Path,
    manifest: &Manifest,
    output: &Output,
    pipeline: &mut Pipeline<'_>,
    dek: &Secret,
    compare: bool,
) -> Result<u64> {
    let count = manifest.0.iter().filter(|entry| matches!(entry, Entry::File(..))).count() as u64;
    let damaged = |name: &str, how: &str| {
        Code::SealedFileInvalid.because(format!("{} {how}", dir.join(name).display()))
    };
    if let Some(missing) = (1..=count).map(shard_name).find(|name| !dir.join(name).is_file()) {
        return Err(damaged(&missing, "is missing"));
    }
    ensure!(
        shard_names(dir)?.count() as u64 == count,
        SealedFileInvalid,
        "{} has a shard that is not its own",
        dir.display()
    );

    output.directory(None)?;
    let mut index = 0;
    for entry in &manifest.0 {
        let (path, executable, size, digest) = match entry {
            Entry::Directory(path) => {
                output.directory(Some(Path::new(OsStr::from_bytes(path))))?;
                continue;
            }
            Entry::File(path, executable, size, digest) => {
                (Path::new(OsStr::from_bytes(path)), executable, size, digest)
            }
        };
        index += 1;
        let name = shard_name(index);
        let shard =
            SealedFile::open(dir.join(&name)).map_err(|error| error.as_code(Code::SealedFileInvalid))?;
        // The header names the DEK and the position, and the body is bound to the header.
        if shard.header != Header::new(Kind::Shard, index, dek, Bytes::default()) {
            return Err(damaged(&name, "belongs to another directory, or to another place in this one"));
        }
        if shard.unseal(
            pipeline,
            dek,
            compare.then_some(*digest),
            &mut output.file(Some(path), *executable)?,
        )? != *size
        {
            return Err(damaged(&name, "does not have the size that the manifest gives"));
        }
    }
    Ok(count)
}

/// The names that look like shards. Anything else is what a copying tool left behind, and is ignored.
fn shard_names(dir: &Path) -> Result<impl Iterator<Item = String>> {
    let names = fs::read_dir(dir)
        .map_err(cannot("read", dir))?
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    Ok(names.filter(|name| name.ends_with(".kv") && !name.starts_with('.') && name != MANIFEST))
}

/// A file that has been read up to its body.
struct SealedFile {
    path: PathBuf,
    file: File,
    header: Header,
}

impl SealedFile {
    fn open(path: PathBuf) -> Result<Self> {
        let mut file = open(&path)?;
        let mut read_header = || {
            let length = Header::length(&read_up_to(&mut file, PREAMBLE_LEN)?)?;
            let padded = read_up_to(&mut file, length)?;
            ensure!(padded.len() == length, SealedFileInvalid, "the file ends inside its header");
            Header::decode(&padded)
        };
        let header = read_header().map_err(|error| error.about(path.display()))?;
        Ok(Self { path, file, header })
    }

    fn check(&self, kind: Kind, in_directory: bool, expect: &Expect) -> Result<()> {
        ensure!(self.header.kind() == kind || !in_directory, SealedFileInvalid, "this is not a manifest");
        ensure!(
            self.header.kind() == kind,
            BadInput,
            "this is part of a sealed directory; unseal the directory"
        );
        let key =
            Edek::from_bytes(&self.header.edek).map_err(|error| error.as_code(Code::SealedFileInvalid))?.key;
        if let Some(expected) = &expect.key {
            ensure!(key == *expected, UnexpectedFile, "it is sealed under {key}, not {expected}");
        }
        let may_match = expect.digest.is_none_or(|digest| Fingerprint::may_match(&self.header, &digest));
        ensure!(may_match, UnexpectedFile, "it is not the one with the expected digest");
        Ok(())
    }

    fn unseal(
        self,
        pipeline: &mut Pipeline<'_>,
        dek: &Secret,
        expected: Option<Digest>,
        sink: &mut (dyn Write + Send),
    ) -> Result<u64> {
        let Self { path, mut file, header } = self;
        let mut run = || {
            let cipher = &Cipher::resume(dek, &header, &read_up_to(&mut file, STREAM_HEADER_LEN)?)?;
            let (size, fingerprint) = (size_of(&file), expected.map(|_| Fingerprint::new(&header, cipher)));
            let (bytes, digest) = pipeline.run(Job {
                direction: Direction::Open,
                cipher,
                source: &mut file,
                size,
                sink,
                fingerprint,
            })?;
            ensure!(digest == expected, UnexpectedFile, "its contents do not have the expected digest");
            Ok(bytes)
        };
        run().map_err(|error: keyvouch_protocol::Error| error.about(path.display()))
    }
}

fn read_up_to(file: &mut File, length: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = file.take(length as u64).read_to_end(&mut bytes);
    read.map(|_| bytes).map_err(|error| Code::BadInput.because(format!("cannot read it: {error}")))
}

/// Collects a manifest, and refuses one that is too large to be honest.
struct Capped(Vec<u8>);

impl Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        if self.0.len() + bytes.len() > MANIFEST_LIMIT {
            return Err(std::io::Error::other(format!("a manifest has at most {MANIFEST_LIMIT} bytes")));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
