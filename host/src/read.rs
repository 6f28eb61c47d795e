//! The one place where users' files are read.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use aws_lc_rs::digest;
use keyvouch_protocol::{Code, Digest, Result, Secret, ensure, limits, text};
use serde::de::DeserializeOwned;

use crate::cannot;

const TOKEN_LIMIT: usize = 16 << 10;
/// A longer line comes in pieces, none of which will parse.
/// Such a file is converted in memory.
const UTF16_LIMIT: u64 = 256 << 20;
const LINE_LIMIT: u64 = 16 << 20;

/// Reads at most `limit` bytes, unchanged. `-` is standard input.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    read_into(path, limit, &mut bytes)?;
    Ok(bytes)
}

/// Like [`read`], into one allocation that is wiped.
pub fn read_secret(path: &Path, limit: usize) -> Result<Secret> {
    let mut bytes = Vec::with_capacity(limit + 1);
    let outcome = read_into(path, limit, &mut bytes);
    let secret = Secret::new(bytes);
    outcome.map(|()| secret)
}

/// Reads text, whichever way an editor saved it.
pub fn read_text(path: &Path) -> Result<String> {
    text::decode(&read(path, limits::BODY)?).map_err(|error| error.about(path.display()))
}

/// The lines that are not blank of a text file of any size. `-` is standard input.
pub fn read_lines(path: &Path) -> Result<impl Iterator<Item = Result<String>>> {
    let mut source = BufReader::new(open(path)?);
    let start = source.fill_buf().map_err(cannot("read", path))?;
    let is_utf16 = matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=255, ..] | [1..=255, 0, ..]);
    if is_utf16 {
        let mut all = Vec::new();
        source.by_ref().take(UTF16_LIMIT).read_to_end(&mut all).map_err(cannot("read", path))?;
        ensure!(
            (all.len() as u64) < UTF16_LIMIT,
            BadInput,
            "{} is too large for UTF-16; save it as UTF-8",
            path.display()
        );
        source = BufReader::new(Box::new(io::Cursor::new(
            text::decode(&all).map_err(|error| error.about(path.display()))?,
        )));
    }
    let next = move || {
        let mut line = Vec::new();
        match source.by_ref().take(LINE_LIMIT).read_until(b'\n', &mut line) {
            Ok(0) => None,
            Ok(_) => Some(Ok(String::from_utf8_lossy(line.trim_ascii_end())
                .trim_start_matches('\u{feff}')
                .to_owned())),
            Err(error) => Some(Err(cannot("read", path)(error))),
        }
    };
    Ok(std::iter::from_fn(next).filter(|line| !line.as_ref().is_ok_and(String::is_empty)))
}

/// Reads a token or a credential: text, without the white space around it.
pub fn read_token(path: &Path) -> Result<Secret> {
    let text = text::decode(read_secret(path, TOKEN_LIMIT)?.expose())
        .map_err(|error| error.about(path.display()))?;
    let text = Secret::new(text.into_bytes());
    let token = text.expose().trim_ascii();
    ensure!(!token.is_empty(), BadInput, "{} is empty", path.display());
    Ok(Secret::joined(&[token]))
}

/// The SHA-256 of a file of any size.
pub fn digest_of(path: &Path) -> Result<Digest> {
    let (mut file, mut context) =
        (File::open(path).map_err(cannot("read", path))?, digest::Context::new(&digest::SHA256));
    let mut buffer = vec![0; 1 << 16];
    loop {
        match file.read(&mut buffer).map_err(cannot("read", path))? {
            0 => break,
            count => context.update(&buffer[..count]),
        }
    }
    let mut digest = Digest::default();
    digest.0.copy_from_slice(context.finish().as_ref());
    Ok(digest)
}

/// Reads a TOML file.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_toml(&read_text(path)?).map_err(|error| error.about(path.display()))
}

/// Parses TOML. The error gives the line's number but not its text, which may hold a password.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let line = error
            .span()
            .and_then(|span| text.get(..span.start))
            .map(|before| before.matches('\n').count() + 1);
        let place = line.map(|line| format!("line {line}: ")).unwrap_or_default();
        Code::BadInput.because(format!("{place}{}", error.message().trim_end()))
    })
}

fn read_into(path: &Path, limit: usize, bytes: &mut Vec<u8>) -> Result<()> {
    open(path)?.take(limit as u64 + 1).read_to_end(bytes).map_err(cannot("read", path))?;
    ensure!(bytes.len() <= limit, LimitExceeded, "{} has more than {limit} bytes", path.display());
    Ok(())
}

fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    Ok(Box::new(File::open(path).map_err(cannot("read", path))?))
}
