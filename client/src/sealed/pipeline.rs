//! One body through all cores. Workers read in turn, do their cryptography at once, and write in turn.

use std::{
    io::{Read, Write},
    num::NonZero,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread,
};

use keyvouch_protocol::{
    Code, Digest, Error, Result,
    sealed::{Cipher, Fingerprint, SEGMENT_LEN, TAG_LEN},
};
use zeroize::Zeroizing;

use super::Progress;

/// Each worker holds one segment, so this bounds memory. Disks run out of speed long before.
const MOST_WORKERS: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Seal,
    Open,
}

/// One body to seal or open.
pub(super) struct Job<'a> {
    pub(super) direction: Direction,
    pub(super) cipher: &'a Cipher,
    pub(super) source: &'a mut (dyn Read + Send),
    /// The source's size if it is known, so that a small file starts no threads.
    pub(super) size: Option<u64>,
    pub(super) sink: &'a mut (dyn Write + Send),
    pub(super) fingerprint: Option<Fingerprint>,
}

/// The workers' buffers, which serve one file after another and are wiped at the end.
pub(super) struct Pipeline<'a> {
    buffers: Vec<Zeroizing<Vec<u8>>>,
    cores: usize,
    progress: Progress<'a>,
}

impl<'p> Pipeline<'p> {
    pub(super) fn new(progress: Progress<'p>) -> Self {
        Self {
            buffers: Vec::new(),
            cores: thread::available_parallelism().map_or(1, NonZero::get).min(MOST_WORKERS),
            progress,
        }
    }

    /// Returns the plaintext's length, and the digest if the job has a fingerprint.
    pub(super) fn run(&mut self, job: Job<'_>) -> Result<(u64, Option<Digest>)> {
        let segments = job.size.map_or(u64::MAX, |size| size / SEGMENT_LEN as u64 + 1);
        let workers = self.cores.min(segments.try_into().unwrap_or(usize::MAX));
        self.buffers
            .resize_with(workers.max(self.buffers.len()), || Zeroizing::new(vec![0; SEGMENT_LEN + 1]));
        let shared = Shared {
            direction: job.direction,
            cipher: job.cipher,
            hashing: job.fingerprint.is_some(),
            progress: self.progress,
            reader: Mutex::new(Reader { source: job.source, next: 0, carried: None, done: false }),
            writer: Mutex::new(Writer {
                sink: job.sink,
                next: 0,
                plaintext: 0,
                fingerprint: job.fingerprint,
                failure: None,
            }),
            turn: Condvar::new(),
        };
        thread::scope(|scope| {
            let mut buffers = self.buffers.iter_mut().take(workers);
            let own = buffers.next();
            for buffer in buffers {
                // If a thread cannot start, the others do its share.
                let _ = thread::Builder::new().spawn_scoped(scope, || shared.work(buffer));
            }
            own.into_iter().for_each(|buffer| shared.work(buffer));
        });
        let writer = shared.writer.into_inner().unwrap_or_else(PoisonError::into_inner);
        writer.failure.map_or(Ok((writer.plaintext, writer.fingerprint.map(Fingerprint::finish))), Err)
    }
}

struct Shared<'a> {
    direction: Direction,
    cipher: &'a Cipher,
    hashing: bool,
    progress: Progress<'a>,
    reader: Mutex<Reader<'a>>,
    writer: Mutex<Writer<'a>>,
    turn: Condvar,
}

struct Reader<'a> {
    source: &'a mut (dyn Read + Send),
    next: u64,
    /// The byte that was read to learn that a segment was not the last.
    carried: Option<u8>,
    done: bool,
}

struct Writer<'a> {
    sink: &'a mut (dyn Write + Send),
    next: u64,
    plaintext: u64,
    fingerprint: Option<Fingerprint>,
    failure: Option<Error>,
}

struct Segment {
    read: usize,
    plaintext: usize,
    to_write: usize,
    hash: Option<Digest>,
}

impl Shared<'_> {
    fn work(&self, buffer: &mut [u8]) {
        loop {
            let mut reader = lock(&self.reader);
            if reader.done {
                return;
            }
            let index = reader.next;
            let full =
                Cipher::segment_len(index) - if self.direction == Direction::Seal { TAG_LEN } else { 0 };
            let read = reader.fill(&mut buffer[..=full]);
            drop(reader);

            let segment = read.and_then(|(len, last)| self.transform(index, last, buffer, len));

            // A failure waits for its turn too, so that all before it is written and nothing after.
            let waiting = |writer: &mut Writer<'_>| writer.next != index && writer.failure.is_none();
            let mut writer =
                self.turn.wait_while(lock(&self.writer), waiting).unwrap_or_else(PoisonError::into_inner);
            if writer.failure.is_none() {
                writer.failure =
                    segment.and_then(|segment| writer.write(buffer, &segment)).map(self.progress).err();
            }
            self.turn.notify_all();
            if writer.failure.is_some() {
                return;
            }
        }
    }

    fn transform(&self, index: u64, last: bool, buffer: &mut [u8], read: usize) -> Result<Segment> {
        let hash = |ciphertext: &[u8]| self.hashing.then(|| Digest::of(ciphertext));
        if self.direction == Direction::Seal {
            let sealed = &mut buffer[..read + TAG_LEN];
            self.cipher.seal(index, last, sealed)?;
            return Ok(Segment { read, plaintext: read, to_write: sealed.len(), hash: hash(sealed) });
        }
        let hash = hash(&buffer[..read]);
        let plaintext = self.cipher.open(index, last, &mut buffer[..read])?;
        Ok(Segment { read, plaintext, to_write: plaintext, hash })
    }
}

impl Reader<'_> {
    /// Reads a segment into all of `buffer` but its last byte. Returns its length, and whether it is the last.
    fn fill(&mut self, buffer: &mut [u8]) -> Result<(usize, bool)> {
        let mut len = self.carried.take().map_or(0, |byte| {
            buffer[0] = byte;
            1
        });
        (self.next, self.done) = (self.next + 1, true);
        while len < buffer.len() {
            match self.source.read(&mut buffer[len..]) {
                Ok(0) => return Ok((len, true)),
                Ok(count) => len += count,
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Code::BadInput.because(format!("cannot read it: {error}"))),
            }
        }
        (self.carried, self.done) = (buffer.last().copied(), false);
        Ok((len - 1, false))
    }
}

impl Writer<'_> {
    /// Returns how much input is now done.
    fn write(&mut self, buffer: &[u8], segment: &Segment) -> Result<u64> {
        let written = self.sink.write_all(&buffer[..segment.to_write]);
        written.map_err(|error| Code::BadInput.because(format!("cannot write the output: {error}")))?;
        if let (Some(fingerprint), Some(hash)) = (&mut self.fingerprint, &segment.hash) {
            fingerprint.add(hash);
        }
        self.next += 1;
        self.plaintext += segment.plaintext as u64;
        Ok(segment.read as u64)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
