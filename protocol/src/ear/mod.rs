//! EAT Attestation Results: ours going out, and anyone's coming in.

mod labels;
mod read;
mod write;

pub use read::{Ear, SignedEar, Submod};
pub use write::{LIFETIME, sign};
