//! Records: `kind (1) | length (3) | ciphertext | tag (16)`, under AES-256-GCM.
//!
//! The nonce is the record's position, which never travels. So a record opens in its own place and no other.

use std::fmt;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::{Code, Result, Secret, crypto, ensure};

/// Bytes of plaintext in one record.
pub const RECORD_LIMIT: usize = 64 << 10;
const HEADER_LEN: usize = 4;
const TAG_LEN: usize = 16;
/// One key seals at most 64 GiB, well inside the bound of RFC 8446 section 5.5.
const RECORDS_PER_KEY: u64 = 1 << 20;

/// What a record is to its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// More follows.
    Data = 0,
    /// The last one. A stream without it was cut.
    End = 1,
}

/// An authentic record, in its place.
#[non_exhaustive]
pub struct Record {
    /// Whether more follows.
    pub kind: Kind,
    /// What it carried.
    pub plaintext: Vec<u8>,
}

/// The sending half of one direction of one stream.
#[derive(Debug)]
pub struct Sealer(Position);

impl Sealer {
    pub(super) fn new(secret: Secret) -> Self {
        Self(Position::new(secret))
    }

    /// Appends `plaintext` to `out`, in as many records as it needs.
    pub fn seal(&mut self, plaintext: &[u8], out: &mut Vec<u8>) {
        out.reserve(plaintext.len() + plaintext.len().div_ceil(RECORD_LIMIT) * (HEADER_LEN + TAG_LEN));
        plaintext.chunks(RECORD_LIMIT).for_each(|chunk| self.record(Kind::Data, chunk, out));
    }

    /// Appends the last record, which may carry up to 64 KiB.
    pub fn end(mut self, plaintext: &[u8], out: &mut Vec<u8>) -> Result<()> {
        ensure!(plaintext.len() <= RECORD_LIMIT, LimitExceeded, "a record has at most {RECORD_LIMIT} bytes");
        self.record(Kind::End, plaintext, out);
        Ok(())
    }

    fn record(&mut self, kind: Kind, plaintext: &[u8], out: &mut Vec<u8>) {
        let mut header = (plaintext.len() as u32).to_be_bytes();
        header[0] = kind as u8;
        out.extend_from_slice(&header);
        let (key, nonce) = self.0.advance();
        key.seal_out_of_place_append(nonce, Aad::from(header), plaintext, &[], out)
            .expect("a record is far below AES-GCM's size limit");
    }
}

/// The receiving half of one direction of one stream. After an error it opens nothing more.
pub struct Opener {
    position: Position,
    state: State,
    header: Vec<u8>,
    sealed: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    Ended,
    Broken,
}

impl Opener {
    pub(super) fn new(secret: Secret) -> Self {
        Self { position: Position::new(secret), state: State::Open, header: Vec::new(), sealed: Vec::new() }
    }

    /// Takes bytes off the front of `input` until a record is whole. `None` means that it needs more.
    pub fn open(&mut self, input: &mut &[u8]) -> Result<Option<Record>> {
        self.try_open(input).inspect_err(|_| self.state = State::Broken)
    }

    /// For when the transport has ended: was the stream whole?
    pub fn finish(&self) -> Result<()> {
        ensure!(self.state == State::Ended, RecordInvalid, "the stream was cut before its end");
        Ok(())
    }

    fn try_open(&mut self, input: &mut &[u8]) -> Result<Option<Record>> {
        ensure!(self.state != State::Broken, RecordInvalid, "an earlier record was not authentic");
        ensure!(
            self.state == State::Open || input.is_empty(),
            RecordInvalid,
            "bytes follow the stream's end"
        );
        fill(&mut self.header, HEADER_LEN, input);
        let [kind, high, middle, low] = self.header[..] else { return Ok(None) };
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        let kind = [Kind::Data, Kind::End].into_iter().find(|known| *known as u8 == kind);
        let kind = kind.filter(|_| length <= RECORD_LIMIT);
        let kind = kind.ok_or_else(|| Code::RecordInvalid.because("a record's header is not valid"))?;
        if !fill(&mut self.sealed, length + TAG_LEN, input) {
            return Ok(None);
        }
        let (mut plaintext, (key, nonce)) = (std::mem::take(&mut self.sealed), self.position.advance());
        let opened = key.open_in_place(nonce, Aad::from(&self.header), &mut plaintext).is_ok();
        ensure!(opened, RecordInvalid, "a record is altered, out of order or from another stream");
        plaintext.truncate(length);
        self.header.clear();
        self.state = if kind == Kind::End { State::Ended } else { State::Open };
        Ok(Some(Record { kind, plaintext }))
    }
}

/// Moves bytes from `input` until `buffer` has `length`, and says whether it has.
fn fill(buffer: &mut Vec<u8>, length: usize, input: &mut &[u8]) -> bool {
    let missing = length - buffer.len();
    let (taken, rest) = input.split_at(missing.min(input.len()));
    buffer.reserve_exact(missing);
    buffer.extend_from_slice(taken);
    *input = rest;
    buffer.len() == length
}

/// The next record's number, and its key.
#[derive(Debug)]
struct Position {
    secret: Secret,
    key: LessSafeKey,
    next: u64,
}

impl Position {
    fn new(secret: Secret) -> Self {
        Self { key: record_key(&secret, 0), secret, next: 0 }
    }

    fn advance(&mut self) -> (&LessSafeKey, Nonce) {
        if self.next > 0 && self.next.is_multiple_of(RECORDS_PER_KEY) {
            self.key = record_key(&self.secret, self.next / RECORDS_PER_KEY);
        }
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.next.to_be_bytes());
        self.next += 1;
        (&self.key, Nonce::assume_unique_for_key(nonce))
    }
}

fn record_key(secret: &Secret, epoch: u64) -> LessSafeKey {
    let key = crypto::derive(secret, &epoch.to_be_bytes(), b"keyvouch/v1/channel/key");
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("derived keys have 32 bytes"))
}

// Neither of these prints what the stream carries.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} record of {} bytes", self.kind, self.plaintext.len())
    }
}

impl fmt::Debug for Opener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} stream at record {}", self.state, self.position.next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret() -> Secret {
        Secret::new(vec![7; 32])
    }

    fn records() -> [Vec<u8>; 3] {
        let (mut sealer, [mut one, mut two, mut end]) = (Sealer::new(secret()), Default::default());
        sealer.seal(b"one", &mut one);
        sealer.seal(b"two", &mut two);
        sealer.end(b"!", &mut end).unwrap();
        [one, two, end]
    }

    fn read(wire: &[u8], piece: usize) -> Result<Vec<u8>, Code> {
        let (mut opener, mut all) = (Opener::new(secret()), Vec::new());
        for mut input in wire.chunks(piece) {
            while let Some(record) = opener.open(&mut input).map_err(|error| error.code)? {
                all.extend(record.plaintext);
            }
        }
        opener.finish().map(|()| all).map_err(|error| error.code)
    }

    #[test]
    fn a_stream_opens_however_it_is_split() {
        for piece in 1..70 {
            assert_eq!(read(&records().concat(), piece).unwrap(), b"onetwo!");
        }
        let (mut sealer, mut wire, long) = (Sealer::new(secret()), Vec::new(), vec![5; 2 * RECORD_LIMIT + 1]);
        sealer.seal(&long, &mut wire);
        sealer.end(b"", &mut wire).unwrap();
        assert!(read(&wire, 1000).unwrap() == long);
    }

    #[test]
    fn a_reordered_replayed_cut_or_altered_stream_is_an_error() {
        let records = records();
        for order in [&[1, 0, 2][..], &[0, 0, 1, 2], &[0, 2], &[0, 1], &[0, 1, 2, 2], &[]] {
            let wire: Vec<u8> = order.iter().flat_map(|at| records[*at].clone()).collect();
            assert_eq!(read(&wire, 9), Err(Code::RecordInvalid), "{order:?}");
        }
        let wire = records.concat();
        for at in 0..wire.len() {
            let mut changed = wire.clone();
            changed[at] ^= 1;
            assert_eq!([read(&changed, 9), read(&wire[..at], 9)], [const { Err(Code::RecordInvalid) }; 2]);
        }
    }

    #[test]
    fn nothing_opens_after_an_error() {
        let ([one, two, _], mut opener) = (records(), Opener::new(secret()));
        assert!(opener.open(&mut &two[..]).is_err());
        assert!(opener.open(&mut &one[..]).is_err() && opener.open(&mut &two[..]).is_err());
    }

    #[test]
    fn the_key_changes_before_it_wears_out() {
        let (mut sealer, mut wire) = (Sealer::new(secret()), Vec::new());
        sealer.0.next = RECORDS_PER_KEY;
        sealer.seal(b"late", &mut wire);
        let mut opener = Opener::new(secret());
        opener.position.next = RECORDS_PER_KEY;
        assert_eq!(opener.open(&mut &wire[..]).unwrap().unwrap().plaintext, b"late");
        let (header, sealed) = wire.split_at_mut(HEADER_LEN);
        let nonce = Nonce::assume_unique_for_key([0, 0, 0, 0, 0, 0, 0, 0, 0, 0x10, 0, 0]);
        assert!(record_key(&secret(), 1).open_in_place(nonce, Aad::from(header), sealed).is_ok());
    }
}
