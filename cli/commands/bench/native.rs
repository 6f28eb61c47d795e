//! The native protocol, through the client that guests use. It checks each reply's signature and opens its seal.

use std::{path::PathBuf, sync::Arc, time::Duration};

use clap::Args;
use keyvouch_client::{
    Digest, Endpoint, Guest, GuestOptions, Model, Namespace, Result, Suite,
    attester::{Simulated, Simulation},
};
use keyvouch_host::{cannot, private_dir};
use tempfile::TempDir;

use super::load::{Load, Report};
use crate::arguments::parse;

#[derive(Args)]
pub(crate) struct Native {
    #[command(flatten)]
    load: Load,
    /// The broker's pin
    #[arg(long, value_name = "HEX", value_parser = parse::<Digest>)]
    pin: Digest,
    /// The guests' namespace
    #[arg(long, default_value = "default", value_parser = parse::<Namespace>)]
    namespace: Namespace,
    /// The simulator's directory, which dev.env names
    #[arg(long, value_name = "DIR")]
    sim_dir: PathBuf,
    /// The simulated launch measurement is the SHA-384 of this text
    #[arg(long, value_name = "TEXT", default_value = "keyvouch")]
    sim_image: String,
    /// How replies are sealed: hybrid, x25519 or p384
    #[arg(long, default_value = "hybrid", value_parser = parse::<Suite>)]
    suite: Suite,
    /// background-check or passport
    #[arg(long, value_name = "MODEL", default_value = "background-check", value_parser = parse::<Model>)]
    rats_model: Model,
}

impl Native {
    pub(super) async fn release(self) -> Result<Report> {
        self.load
            .run(async |number| self.guest(number), async |(guest, _), name| guest.fetch_secret(name).await)
            .await
    }

    pub(super) async fn cold_start(self) -> Result<Report> {
        self.load
            .run(
                async |number| Ok(number),
                async |number, name| self.guest(*number)?.0.fetch_secret(name).await,
            )
            .await
    }

    /// A running instance of its own, which does not retry, and its state.
    fn guest(&self, connection: u64) -> Result<(Guest, TempDir)> {
        let parent = GuestOptions::default_state_dir();
        private_dir(&parent)?;
        let state = tempfile::tempdir_in(&parent).map_err(cannot("write to", &parent))?;
        let mut simulation = Simulation::new(&self.sim_dir, &self.sim_image);
        simulation.instance = state.path().display().to_string();
        let mut options = GuestOptions::new(vec![self.pin]);
        options.attester = Some(Arc::new(Simulated::snp(simulation)?));
        (options.namespace, options.state_dir) = (self.namespace.clone(), state.path().into());
        (options.suite, options.model, options.timeout) = (self.suite, self.rats_model, Duration::ZERO);
        let endpoint = Endpoint::new(self.load.url(connection))?;
        let endpoint =
            self.load.ca_cert.iter().try_fold(endpoint, |endpoint, file| endpoint.trusting(file))?;
        Ok((Guest::new(endpoint, options)?, state))
    }
}
