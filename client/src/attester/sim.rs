use std::{fmt, path::PathBuf};

use keyvouch_evidence::sim::{Launch, nvidia, snp, tdx};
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
    /// Its GPUs: for each, the text that its firmware's measurements follow from.
    pub gpus: Vec<String>,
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
            gpus: Vec::new(),
        }
    }

    fn load<T>(&self, file: &str, restore: fn(&[u8]) -> Result<T>) -> Result<T> {
        let path = self.dir.join(file);
        restore(read_secret(&path, limits::BODY)?.expose()).map_err(|error| error.about(path.display()))
    }
}

/// An attester whose Evidence only its own dev broker trusts.
pub struct Simulated {
    cpu: Cpu,
    gpus: Vec<nvidia::Gpu>,
    launch: Launch,
}

enum Cpu {
    Snp(Box<snp::Simulator>),
    Tdx(Box<tdx::Simulator>),
}

impl Simulated {
    /// The `sim-snp` attester.
    pub fn snp(simulation: Simulation) -> Result<Self> {
        Self::new(Cpu::Snp(simulation.load(snp::FILE, snp::Simulator::load)?.into()), simulation)
    }

    /// The `sim-tdx` attester.
    pub fn tdx(simulation: Simulation) -> Result<Self> {
        Self::new(Cpu::Tdx(simulation.load(tdx::FILE, tdx::Simulator::load)?.into()), simulation)
    }

    fn new(cpu: Cpu, simulation: Simulation) -> Result<Self> {
        let mut gpus = Vec::new();
        if !simulation.gpus.is_empty() {
            let vendor = simulation.load(nvidia::FILE, nvidia::Simulator::load)?;
            gpus.extend(simulation.gpus.iter().map(|firmware| vendor.gpu(firmware)));
        }
        let Simulation {
            image, debug, host_data, instance, updates_behind, revoked, no_certificates, ..
        } = simulation;
        // No running instance changes its image, so another image is another instance.
        let instance = [instance.as_bytes(), &[0], image.as_bytes()].concat();
        Ok(Self {
            cpu,
            gpus,
            launch: Launch { image, debug, host_data, instance, updates_behind, revoked, no_certificates },
        })
    }
}

impl Attester for Simulated {
    fn attest(&self, report_data: &Digest) -> Result<Evidence> {
        Ok(match &self.cpu {
            Cpu::Snp(simulator) => simulator.attest(&self.launch, &padded(report_data)),
            Cpu::Tdx(simulator) => simulator.attest(&self.launch, &padded(report_data)),
        })
    }

    fn attest_devices(&self, nonce: &Digest) -> Result<Vec<Evidence>> {
        Ok(self.gpus.iter().map(|gpu| gpu.attest(nonce)).collect())
    }
}

impl fmt::Debug for Simulated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Simulated").field(&self.launch).finish()
    }
}
