//! Simulators: Evidence in the real formats, under roots that are made for one data directory.
//!
//! What they produce goes through the production verifiers, which trust it only when given its root.

pub(crate) mod ecdsa;
pub(crate) mod issuer;
pub mod nvidia;
pub mod snp;
pub mod tdx;

use keyvouch_protocol::{Result, Secret, cbor, ensure};
use serde::{Serialize, de::DeserializeOwned};

/// The file in a simulator directory that a verifier is given, to trust its simulators.
pub const ROOTS: &str = "root.pem";
const FORMAT_VERSION: u8 = 1;
const INFALLIBLE: &str = "the simulator's own keys always work";

/// The files of a new simulator directory. [`ROOTS`] comes last, so that it marks a whole one.
pub fn generate() -> Vec<(&'static str, Secret)> {
    let (snp, tdx, nvidia) =
        (snp::Simulator::generate(), tdx::Simulator::generate(), nvidia::Simulator::generate());
    let roots = [snp.root(), tdx.root(), nvidia.root()].concat();
    vec![
        (snp::FILE, snp.save()),
        (tdx::FILE, tdx.save()),
        (nvidia::FILE, nvidia.save()),
        (ROOTS, Secret::new(roots)),
    ]
}

fn save(simulator: &impl Serialize) -> Secret {
    Secret::new(cbor::encode(&(FORMAT_VERSION, simulator)))
}

fn load<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (version, _): (u8, cbor::Value) = cbor::decode(bytes)?;
    ensure!(version == FORMAT_VERSION, UnsupportedVersion, "the simulator has format version {version}");
    cbor::decode(bytes).map(|(_, simulator): (u8, T)| simulator)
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
