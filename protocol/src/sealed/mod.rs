//! Sealed files: a header that holds the EDEK, then Tink's AES-GCM-HKDF streaming AEAD.

mod header;
mod manifest;
mod stream;

pub use header::{Header, Kind, MAGIC, PREAMBLE_LEN};
pub use manifest::{Entry, MANIFEST_ENTRIES, MANIFEST_LIMIT, Manifest};
pub use stream::{Cipher, Fingerprint, SEGMENT_LEN, STREAM_HEADER_LEN, TAG_LEN};

use crate::{Code, Error};

fn damaged(detail: impl std::fmt::Display) -> Error {
    Code::SealedFileInvalid.because(detail)
}
