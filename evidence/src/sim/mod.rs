//! Simulators: Evidence in the real formats, under roots that are made for one data directory.
//!
//! What they produce goes through the production verifiers, which trust it only when given its root.

mod der;
pub mod snp;

use keyvouch_protocol::Secret;

/// The file in a simulator directory that a verifier is given, to trust its simulators.
pub const ROOTS: &str = "root.pem";

/// The files of a new simulator directory. [`ROOTS`] comes last, so that it marks a whole one.
pub fn generate() -> Vec<(&'static str, Secret)> {
    let snp = snp::Simulator::generate();
    vec![(snp::FILE, snp.save()), (ROOTS, Secret::new(snp.root()))]
}

/// How a simulated guest was launched.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    /// The launch measurement is the SHA-384 of this text.
    pub image: String,
    /// Whether debugging is allowed.
    pub debug: bool,
    /// What the host passed in at launch, padded with zeros.
    pub host_data: Vec<u8>,
    /// What tells one running instance from another.
    pub instance: Vec<u8>,
    /// How many firmware updates the host is behind.
    pub updates_behind: u8,
    /// Whether the vendor has revoked a certificate that the host depends on.
    pub revoked: bool,
    /// Whether the host leaves out all that the vendor's service could supply.
    pub no_certificates: bool,
}
