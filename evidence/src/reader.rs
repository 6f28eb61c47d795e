//! Bounds-checked reading of binary structures.

use keyvouch_protocol::{Code, Result, ensure};

/// What is left of a structure. Running out of bytes is an error that names it.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    what: &'static str,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Starts at the first of `bytes`, which errors call `what`.
    pub fn new(what: &'static str, bytes: &'a [u8]) -> Self {
        Self { what, rest: bytes }
    }

    /// The next `len` bytes.
    pub fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest
            .split_off(..len)
            .ok_or_else(|| Code::EvidenceMalformed.because(format!("{} is cut short", self.what)))
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    /// A big-endian number of `len` bytes, at most four.
    pub fn be(&mut self, len: usize) -> Result<usize> {
        Ok(self.take(len)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    /// A little-endian number of `len` bytes, at most four.
    pub(crate) fn le(&mut self, len: usize) -> Result<usize> {
        Ok(self.take(len)?.iter().rfold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    /// Bytes that follow their big-endian length of `len` bytes.
    pub fn be_sized(&mut self, len: usize) -> Result<&'a [u8]> {
        self.be(len).and_then(|size| self.take(size))
    }

    /// Bytes that follow their little-endian length of `len` bytes.
    pub(crate) fn le_sized(&mut self, len: usize) -> Result<&'a [u8]> {
        self.le(len).and_then(|size| self.take(size))
    }

    /// All that has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The number of zeros that pad the structure. Anything else after it is an error.
    pub(crate) fn padding(self) -> Result<usize> {
        ensure!(all_zero(self.rest), EvidenceMalformed, "{} is followed by more than padding", self.what);
        Ok(self.rest.len())
    }
}

pub(crate) fn all_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}
