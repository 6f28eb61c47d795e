use std::{fmt, path::PathBuf};

use keyvouch_evidence::sim::{Launch, snp};
use keyvouch_host::read_secret;
use keyvouch_protocol::{Digest, Result, challenge::Evidence, limits};

use super::{Attester, padded};

/// A simulated guest.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulation {
    /// The simulator's directory, which `serve --dev` made.
    pub dir: PathBuf,
    /// The launch measurement is the SHA-384 of this text.
    pub image: String,
    /// Whether it is a debug guest.
    pub debug: bool,
    /// What the host passed in at launch.
    pub host_data: Vec<u8>,
    /// What tells this running instance from others.
    pub instance: String,
    /// How many firmware updates its host is behind.
    pub updates_behind: u8,
    /// Whether the vendor has revoked a certificate that its host depends on.
    pub revoked: bool,
    /// Whether its host leaves out all that the vendor's service could supply.
    pub no_certificates: bool,
}

impl Simulation {
    /// An up-to-date guest that booted `image`.
    pub fn new(dir: impl Into<PathBuf>, image: &str) -> Self {
        Self {
            dir: dir.into(),
            image: image.into(),
            debug: false,
            host_data: Vec::new(),
            instance: String::new(),
            updates_behind: 0,
            revoked: false,
            no_certificates: false,
        }
    }
}

/// An attester whose Evidence only its own dev broker trusts.
pub struct Simulated {
    simulator: snp::Simulator,
    launch: Launch,
}

impl Simulated {
    /// The `sim-snp` attester.
    pub fn snp(simulation: Simulation) -> Result<Self> {
        let Simulation { dir, image, debug, host_data, instance, updates_behind, revoked, no_certificates } =
            simulation;
        let path = dir.join(snp::FILE);
        let simulator = snp::Simulator::load(read_secret(&path, limits::BODY)?.expose())
            .map_err(|error| error.about(path.display()))?;
        // No running instance changes its image, so another image is another instance.
        let instance = [instance.as_bytes(), &[0], image.as_bytes()].concat();
        Ok(Self {
            simulator,
            launch: Launch { image, debug, host_data, instance, updates_behind, revoked, no_certificates },
        })
    }
}

impl Attester for Simulated {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        Ok(self.simulator.attest(&self.launch, &padded(report_data)))
    }
}

impl fmt::Debug for Simulated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Simulated").field(&self.launch).finish()
    }
}
