//! AIR v1 receipts, at two levels.
//!
//! [`verify`] runs AIR's four layers, which show only that a key signed the claims.
//! [`Provenance::check`] goes on to the Evidence, which shows that a genuine guest held that key.

mod issuer;
mod model;
mod provenance;
mod terms;

pub(crate) use issuer::{Inference, Issuer};
pub use keyvouch_protocol::{
    air::{
        Claims, Expected, Failure, HashScheme, Measurements, Platform, Reason, SecurityMode, Verified, sign,
        verify,
    },
    crypto::{SigningKey, VerifyingKey},
};
pub use model::ModelInfo;
pub use provenance::{Provenance, ProvenanceOptions};
pub(crate) use terms::Terms;

/// The extension that binds the hash of the model, with receipts or without.
pub(crate) const MODEL: &str = "model";
/// The extension that binds the `attestation_doc_hash` of a channel's receipts.
const DOCUMENT: &str = "air-document";

#[cfg(test)]
mod tests;
