//! The flags that choose a source of Evidence.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use keyvouch_client::{
    Digest, GuestOptions, Result,
    attester::{self, Attester, Hardware, Simulation},
};

use crate::{arguments::parse, connect::missing};

#[derive(Args)]
#[command(next_help_heading = "Attester")]
pub(crate) struct AttesterFlags {
    /// snp, tdx, azure, nitro, tpm, sim-snp or sim-tdx [default: detected from this machine's devices]
    #[arg(long, global = true, value_name = "NAME")]
    attester: Option<String>,
    /// A directory with this machine's certificates, if its host supplies none
    #[arg(long, global = true, value_name = "DIR")]
    certificates: Option<PathBuf>,
    /// Also send this event log from the firmware, which then has to replay to the signed registers
    #[arg(long, global = true, value_name = "FILE")]
    event_log: Option<PathBuf>,
    /// The TPM: a device, or swtpm's Unix socket or loopback address [default: /dev/tpmrm0]
    #[arg(long, global = true, value_name = "PATH|ADDR")]
    tpm: Option<String>,
    /// A persistent attestation key, such as 0x81010002 [default: derived from the endorsement seed]
    #[arg(long, global = true, value_name = "HANDLE", value_parser = handle)]
    tpm_key: Option<u32>,
    /// The PCR bank: sha256, sha384 or sha512 [default: the first that is active]
    #[arg(long, global = true, value_name = "HASH")]
    tpm_bank: Option<String>,
    /// Azure's instance metadata service [default: its link-local address]
    #[arg(long, global = true, value_name = "URL")]
    azure_metadata_url: Option<String>,
    /// NVIDIA's management library, whose GPUs then have to attest [default: the driver's, if it has any that can]
    #[arg(long, global = true, value_name = "FILE")]
    nvml: Option<PathBuf>,
    /// Where the identity is kept [default: in tmpfs]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The simulator's directory, which dev.env names
    #[arg(long, global = true, value_name = "DIR", help_heading = "Simulator")]
    sim_dir: Option<PathBuf>,
    /// The simulated launch measurement is the SHA-384 of this text
    #[arg(long, global = true, value_name = "TEXT", default_value = "keyvouch", help_heading = "Simulator")]
    sim_image: String,
    /// Simulate a debug guest
    #[arg(long, global = true, help_heading = "Simulator")]
    sim_debug: bool,
    /// What the simulated host passed in at launch
    #[arg(long, global = true, value_name = "HEX", value_parser = parse::<Digest>, help_heading = "Simulator")]
    sim_host_data: Option<Digest>,
    /// How many firmware updates the simulated host is behind
    #[arg(long, global = true, value_name = "COUNT", default_value_t = 0, help_heading = "Simulator")]
    sim_updates_behind: u8,
    /// Simulate a host with a revoked certificate
    #[arg(long, global = true, help_heading = "Simulator")]
    sim_revoked: bool,
    /// Simulate a host that supplies no certificates or collateral
    #[arg(long, global = true, help_heading = "Simulator")]
    sim_no_certificates: bool,
    /// How many simulated GPUs attest beside the simulated CPU
    #[arg(long, global = true, value_name = "COUNT", default_value_t = 0, help_heading = "Simulator")]
    sim_gpus: u8,
    /// The simulated GPUs' measurements follow from this text; with commas, they take turns
    #[arg(long, global = true, value_name = "TEXT", default_value = "keyvouch", help_heading = "Simulator")]
    sim_gpu_firmware: String,
}

impl AttesterFlags {
    /// The attester that the flags choose. `None` leaves it to be detected when it is needed.
    pub(crate) fn chosen(&self) -> Result<Option<Arc<dyn Attester>>> {
        let has_files = self.certificates.is_some() || self.event_log.is_some();
        let says_something = self.attester.is_some() || has_files || self.hardware() != Hardware::default();
        says_something.then(|| self.open()).transpose()
    }

    pub(crate) fn open(&self) -> Result<Arc<dyn Attester>> {
        let mut attester = match &self.attester {
            Some(name) => attester::named(name, &self.hardware(), || self.simulation())?,
            None => self.hardware().detect()?,
        };
        if let Some(dir) = &self.certificates {
            attester = attester::with_certificates(attester, dir)?;
        }
        if let Some(log) = &self.event_log {
            attester = attester::with_event_log(attester, log)?;
        }
        Ok(attester)
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(GuestOptions::default_state_dir)
    }

    fn hardware(&self) -> Hardware {
        let mut hardware = Hardware::default();
        hardware.tpm.clone_from(&self.tpm);
        hardware.tpm_key = self.tpm_key;
        hardware.tpm_bank.clone_from(&self.tpm_bank);
        hardware.metadata_url.clone_from(&self.azure_metadata_url);
        hardware.nvml.clone_from(&self.nvml);
        hardware
    }

    fn simulation(&self) -> Result<Simulation> {
        let dir =
            self.sim_dir.as_ref().ok_or_else(|| missing("the simulator's directory", "KEYVOUCH_SIM_DIR"))?;
        let mut simulation = Simulation::new(dir, &self.sim_image);
        simulation.debug = self.sim_debug;
        simulation.host_data = self.sim_host_data.map(|digest| digest.0.into()).unwrap_or_default();
        simulation.updates_behind = self.sim_updates_behind;
        simulation.revoked = self.sim_revoked;
        simulation.no_certificates = self.sim_no_certificates;
        simulation.gpus =
            self.sim_gpu_firmware.split(',').cycle().take(self.sim_gpus.into()).map(Into::into).collect();
        // Each state directory stands for one running instance.
        simulation.instance =
            std::path::absolute(self.state_dir()).unwrap_or_default().to_string_lossy().into();
        Ok(simulation)
    }
}

fn handle(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text.trim_start_matches("0x"), 16)
        .map_err(|_| "expected a handle, such as 0x81010002")
}
