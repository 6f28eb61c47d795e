//! Verifiers that someone else runs, and the forms of the key-binding claim.

mod claims;
mod ear;
mod split;
mod vectors;
