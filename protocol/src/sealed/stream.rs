//! The body: segments that are sealed and opened independently, and so in parallel.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::{Header, damaged};
use crate::{Code, Digest, Result, Secret, crypto};

/// Bytes of ciphertext in a full segment. The first shares them with the stream header.
pub const SEGMENT_LEN: usize = 1 << 20;
/// Bytes in Tink's stream header: its own length, a salt and a nonce prefix.
pub const STREAM_HEADER_LEN: usize = 40;
/// Bytes that sealing adds to each segment.
pub const TAG_LEN: usize = 16;

/// The cipher of one body.
pub struct Cipher {
    key: LessSafeKey,
    stream_header: [u8; STREAM_HEADER_LEN],
}

impl Cipher {
    /// A cipher for a new body.
    pub fn generate(dek: &Secret, header: &Header) -> Self {
        let mut stream_header = crypto::random();
        stream_header[0] = STREAM_HEADER_LEN as u8;
        Self::new(dek, header, stream_header)
    }

    /// The cipher of a body that starts with `stream_header`.
    pub fn resume(dek: &Secret, header: &Header, stream_header: &[u8]) -> Result<Self> {
        let stream_header: [u8; STREAM_HEADER_LEN] =
            stream_header.try_into().map_err(|_| damaged("the file is cut short"))?;
        if usize::from(stream_header[0]) != STREAM_HEADER_LEN || !header.commits_to(dek) {
            return Err(damaged("the body does not belong to this header"));
        }
        Ok(Self::new(dek, header, stream_header))
    }

    fn new(dek: &Secret, header: &Header, stream_header: [u8; STREAM_HEADER_LEN]) -> Self {
        let key = crypto::derive(dek, &stream_header[1..33], header.aad());
        let key = UnboundKey::new(&AES_256_GCM, key.expose()).expect("derived keys have 32 bytes");
        Self { key: LessSafeKey::new(key), stream_header }
    }

    /// The bytes that start the body.
    pub fn stream_header(&self) -> &[u8] {
        &self.stream_header
    }

    /// Bytes of ciphertext in segment `index`, unless it is the last.
    pub fn segment_len(index: u64) -> usize {
        if index == 0 { SEGMENT_LEN - STREAM_HEADER_LEN } else { SEGMENT_LEN }
    }

    /// Seals a segment in place. `segment` is the plaintext followed by [`TAG_LEN`] spare bytes.
    pub fn seal(&self, index: u64, last: bool, segment: &mut [u8]) -> Result<()> {
        let no_room = || Code::BadInput.because("a segment has no room for its tag");
        let (plaintext, tag) = segment.split_last_chunk_mut::<TAG_LEN>().ok_or_else(no_room)?;
        let made = self.key.seal_in_place_separate_tag(self.nonce(index, last)?, Aad::empty(), plaintext);
        tag.copy_from_slice(made.map_err(|_| no_room())?.as_ref());
        Ok(())
    }

    /// Opens a segment in place, and returns the length of its plaintext.
    pub fn open(&self, index: u64, last: bool, segment: &mut [u8]) -> Result<usize> {
        let opened = self.key.open_in_place(self.nonce(index, last)?, Aad::empty(), segment);
        opened.map(|plaintext| plaintext.len()).map_err(|_| {
            damaged(format!("segment {index} is not authentic: the file was altered, extended or cut short"))
        })
    }

    /// The nonce holds the position and marks the end, so segments cannot be moved or dropped.
    fn nonce(&self, index: u64, last: bool) -> Result<Nonce> {
        let index = u32::try_from(index)
            .map_err(|_| Code::LimitExceeded.because("a sealed file holds at most 4 PiB"))?;
        let mut nonce = [0; 12];
        nonce[..7].copy_from_slice(&self.stream_header[33..]);
        nonce[7..11].copy_from_slice(&index.to_be_bytes());
        nonce[11] = last.into();
        Ok(Nonce::assume_unique_for_key(nonce))
    }
}

/// Builds the digest that names one sealed file. It leaves out the EDEK, so rewrapping keeps it.
///
/// Its first half depends on the header alone, so that another file is refused before any key is
/// asked for. Its second half covers every segment, so that not even a holder of the DEK can alter one.
pub struct Fingerprint {
    header: Digest,
    body: Digest,
}

impl Fingerprint {
    /// Starts on a body.
    pub fn new(header: &Header, cipher: &Cipher) -> Self {
        let header = Digest::of(header.aad());
        Self { header, body: Digest::of_parts(&[&header.0, cipher.stream_header()]) }
    }

    /// Whether a file with this header can have the digest `expected`.
    pub fn may_match(header: &Header, expected: &Digest) -> bool {
        Digest::of(header.aad()).0[..16] == expected.0[..16]
    }

    /// Adds the SHA-256 of the next segment's ciphertext.
    pub fn add(&mut self, segment: &Digest) {
        self.body = Digest::of_parts(&[&self.body.0, &segment.0]);
    }

    /// The digest.
    pub fn finish(mut self) -> Digest {
        self.header.0[16..].copy_from_slice(&self.body.0[..16]);
        self.header
    }
}
