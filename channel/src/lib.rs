//! Attested connections between workloads.

pub mod wimse;
