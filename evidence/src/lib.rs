//! Is it genuine? One module for each platform: bytes, endorsements and a time in, claims out.
//!
//! Nothing here does I/O, and nothing here decides whether a genuine guest deserves a key.
//! This crate is a part of Keyvouch, not an interface to it.

pub mod azure;
mod claims;
pub mod encoding;
pub mod endorsements;
mod event_log;
pub mod nitro;
pub mod nvidia;
pub mod platform;
pub mod reader;
pub mod sample;
pub mod sim;
pub mod snp;
pub mod tdx;
pub mod tpm;
pub mod trustee;
mod verifier;
mod x509;

pub use claims::Claims;
use keyvouch_protocol::{Code, Result, challenge::Evidence};
pub use tpm::pinnable_key;
pub use verifier::{Endorsements, Verifier};

/// What the host passed in at launch, from Evidence that this guest's own hardware has just produced.
pub fn own_launch_data(evidence: &Evidence) -> Result<Vec<u8>> {
    match evidence.platform.as_str() {
        "snp" => Ok(snp::report(evidence)?.bytes(snp::report::at::HOST_DATA).into()),
        "tdx" => Ok(tdx::Quote::parse(part(evidence, tdx::QUOTE)?)?.config_id().into()),
        other => Err(Code::BadInput.because(format!("{other} has no field for init-data"))),
    }
}

/// A part that the Evidence cannot do without.
fn part<'a>(evidence: &'a Evidence, name: &str) -> Result<&'a [u8]> {
    evidence.part(name).ok_or_else(|| Code::EvidenceMalformed.because(format!("the Evidence has no {name}")))
}

/// Checks that something was refused with this code, for a cause that has these words.
#[cfg(test)]
#[track_caller]
fn refused<T>(outcome: Result<T>, code: Code, words: &str) {
    let error = outcome.err().expect("it should have been refused");
    assert!(error.code == code && error.detail.contains(words), "{error}");
}
