//! Is it genuine? One module for each platform: bytes, endorsements and a time in, claims out.
//!
//! Nothing here does I/O, and nothing here decides whether a genuine guest deserves a key.
//! This crate is a part of Keyvouch, not an interface to it.

mod claims;
pub mod encoding;
pub mod endorsements;
pub mod platform;
pub mod sim;
pub mod snp;
pub mod tpm;
mod verifier;
mod x509;

pub use claims::Claims;
use keyvouch_protocol::{Code, Result, challenge::Evidence};
pub use tpm::pinnable_key;
pub use verifier::{Endorsements, Verifier};

/// What the host passed in at launch, from Evidence that this guest's own hardware has just produced.
pub fn own_launch_data(evidence: &Evidence) -> Result<Vec<u8>> {
    match evidence.part(snp::REPORT).filter(|_| evidence.platform == snp::PLATFORM.name) {
        Some(report) => snp::host_data(report),
        None => Err(Code::BadInput.because(format!("{} has no field for init-data", evidence.platform))),
    }
}

/// A part that the Evidence cannot do without.
fn part<'a>(evidence: &'a Evidence, name: &str) -> Result<&'a [u8]> {
    evidence.part(name).ok_or_else(|| Code::EvidenceMalformed.because(format!("the Evidence has no {name}")))
}
