//! Workload identity: the credentials that a broker issues, and the fields that carry one on an HTTP call.
//!
//! A backend takes the steps of draft-reddy-wimse-workload-attestation-00, section 9, in this order:
//!
//! | Step | Yields | Where |
//! |---|---|---|
//! | [`Attestation::presented`] | the one attestation field | `attestation.rs` |
//! | [`Wit::verify`] | `Wit` | `wit.rs` |
//! | [`prove`] | `Proven` | `proof.rs`, with `wpt.rs` or `signature.rs` |
//! | [`bind_result`] | `Attested` | `attested.rs` |

mod attestation;
mod attested;
mod credential;
mod issuer;
mod key;
mod message;
mod proof;
pub mod signature;
#[cfg(test)]
mod tests;
mod wit;
pub mod wpt;

pub use attestation::{Attestation, EvidenceRequest, KeyAttributes, KeyStatement};
pub use attested::{Attested, bind_result};
pub(crate) use credential::check_attested;
pub use credential::{Form, Issue, TrustDomain};
pub use issuer::Issuer;
pub use key::WorkloadKey;
pub use message::{Message, field};
pub use proof::{PROOF_WINDOW, ProofKind, Proven, prove};
pub use wit::Wit;

/// A certificate or a public key as PEM.
pub fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}
