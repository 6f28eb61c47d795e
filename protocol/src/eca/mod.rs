//! Entity and Compute Attestation (draft-ritz-eca-01), profile ECA-VM-BOOTSTRAP-V1.

pub mod attester;
mod factors;
pub mod gates;
mod messages;
pub mod renewal;

pub use factors::{BindingFactor, EnrolmentId, Factors, ValidatorFactor};
pub use messages::{Phase1, Phase2Reply, Phase3, ResultReply};
