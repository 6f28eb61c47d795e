use std::{fmt, ops::Range};

use aws_lc_rs::constant_time;
use zeroize::Zeroize;

use crate::{Code, Result, crypto};

/// Secret bytes. They are wiped on drop, never printed or serialised, and compared in constant time.
///
/// Every use of the plaintext is a call to [`Secret::expose`].
pub struct Secret {
    // Declared first, so that the pages are unlocked before they are freed.
    lock: Option<region::LockGuard>,
    buffer: Vec<u8>,
    range: Range<usize>,
}

impl Secret {
    /// Takes over `bytes`, without copying them.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { lock: None, range: 0..bytes.len(), buffer: bytes }
    }

    /// `len` bytes from the system's random generator.
    pub fn random(len: usize) -> Self {
        Self::filled(len, crypto::fill_random)
    }

    /// `parts` joined in one allocation, so that growth leaves no stray copy.
    pub fn joined(parts: &[&[u8]]) -> Self {
        Self::new(parts.concat())
    }

    pub(crate) fn filled(len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        let mut secret = Self::new(vec![0; len]);
        fill(&mut secret.buffer);
        secret
    }

    /// Moves the bytes to pages of their own that the kernel will not swap out.
    ///
    /// # Errors
    /// If the process may not lock more memory.
    pub fn locked(self) -> Result<Self> {
        // Locks do not nest, so a page shared with another secret would be unlocked along with it.
        let page = region::page::size();
        let span = self.range.len().max(1).next_multiple_of(page);
        let mut buffer = vec![0; span + page];
        let start = buffer.as_ptr().addr().wrapping_neg() % page;
        let lock = region::lock(buffer[start..].as_ptr(), span).map_err(|error| {
            Code::BadInput.because(format!("cannot lock memory for a key: {error}; raise `ulimit -l`"))
        })?;
        let range = start..start + self.range.len();
        buffer[range.clone()].copy_from_slice(self.expose());
        Ok(Self { lock: Some(lock), buffer, range })
    }

    /// Whether the bytes sit in locked memory.
    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    /// The plaintext.
    pub fn expose(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.buffer.zeroize();
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        constant_time::verify_slices_are_equal(self.expose(), other.expose()).is_ok()
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn never_prints() {
        assert_eq!(format!("{:?}", Secret::new(b"hunter2".to_vec())), "[secret]");
    }

    #[test]
    fn locking_keeps_the_bytes_and_gives_them_their_own_page() {
        let secret = Secret::new(b"hunter2".to_vec()).locked().unwrap();
        assert!(secret.is_locked());
        assert_eq!(secret.expose(), b"hunter2");
        assert_eq!(secret.expose().as_ptr().addr() % region::page::size(), 0);
    }
}
