//! Keyvouch's wire formats and their cryptography. Nothing here does I/O or reads a clock.
//!
//! This crate is a part of Keyvouch, not an interface to it. Programs use `keyvouch-client`, which
//! re-exports the types that are stable. `docs/protocol.md` gives each format byte for byte.

pub mod admin;
pub mod agreement;
pub mod air;
pub mod appraisal;
pub mod audit;
pub mod bind;
mod bytes;
pub mod cbor;
pub mod chain;
pub mod challenge;
pub mod cmw;
mod code;
pub mod cose;
pub mod crypto;
pub mod ear;
pub mod eca;
pub mod edek;
pub mod enrol;
mod error;
pub mod finding;
pub mod foreign;
pub mod hpke;
pub mod json;
pub mod jwe;
pub mod jws;
pub mod kbs;
pub mod key_binding;
pub mod key_pair;
pub mod kubernetes;
pub mod limits;
mod names;
pub mod recipient;
pub mod reference;
pub mod release;
pub mod reply;
pub mod result;
mod schemas;
pub mod sealed;
mod secret;
pub mod session;
pub mod text;
mod time;
pub mod trust;
pub mod watch;
pub mod wimse;

pub use bytes::{Bytes, Digest};
pub use code::{Class, Code};
pub use error::{Error, Result};
pub use names::{Name, Namespace};
pub use secret::Secret;
pub use time::{Clock, Timestamp};
