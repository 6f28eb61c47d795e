//! Attestation-bound key agreement.
