//! The flags that choose a source of Evidence.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use keyvouch_client::{
    Digest, GuestOptions, Result,
    attester::{self, Attester, Simulation},
};

use crate::{arguments::parse, connect::missing};

#[derive(Args)]
#[command(next_help_heading = "Attester")]
pub(crate) struct AttesterFlags {
    /// snp or sim-snp [default: detected from this machine's devices]
    #[arg(long, global = true, value_name = "NAME")]
    attester: Option<String>,
    /// A directory with this machine's certificates, if its host supplies none
    #[arg(long, global = true, value_name = "DIR")]
    certificates: Option<PathBuf>,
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
}

impl AttesterFlags {
    /// The attester that the flags choose. `None` leaves it to be detected when it is needed.
    pub(crate) fn chosen(&self) -> Result<Option<Arc<dyn Attester>>> {
        let named =
            self.attester.as_deref().map(|name| attester::named(name, || self.simulation())).transpose()?;
        let Some(dir) = &self.certificates else { return Ok(named) };
        attester::with_certificates(named.map_or_else(attester::detect, Ok)?, dir).map(Some)
    }

    pub(crate) fn open(&self) -> Result<Arc<dyn Attester>> {
        self.chosen()?.map_or_else(attester::detect, Ok)
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(GuestOptions::default_state_dir)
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
        // Each state directory stands for one running instance.
        simulation.instance =
            std::path::absolute(self.state_dir()).unwrap_or_default().to_string_lossy().into();
        Ok(simulation)
    }
}
