//! From what a peer sends to a peer that may be trusted. Each step yields a type that only it can make.
//!
//! ```text
//! Statement --attest--> Attestation --Verifier::appraise--> Appraised --Statement::admit--> Admitted
//! ```

mod attestation;
mod policy;
mod statement;

pub use attestation::{Appraised, Attestation, Verifier};
pub use policy::{Policy, Refusal};
pub use statement::{Admitted, Statement};

#[cfg(test)]
pub(crate) mod tests;
