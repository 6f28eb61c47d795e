//! Attested Inference Receipts.
