//! Crashes, full disks, floods and slow clients. None may lose a record, or read as a denial.

mod bench;
mod clock;
mod crash;
mod disk;
mod overload;
mod quotas;

use std::{sync::Arc, time::Duration};

use keyvouch_client::{
    Admin, Endpoint, Guest, GuestOptions, Secret,
    attester::{Simulated, Simulation},
};

use crate::support::process::Dev;

/// A running instance that does not retry. Its state is in a directory of this name.
fn guest(dev: &Dev, url: &str, image: &str, instance: &str, state: &str) -> Guest {
    let mut simulation = Simulation::new(dev.operator.get("SIM_DIR"), image);
    simulation.instance = instance.into();
    let mut options = GuestOptions::new(vec![dev.serving.pin.parse().unwrap()]);
    options.attester = Some(Arc::new(Simulated::snp(simulation).unwrap()));
    (options.state_dir, options.timeout) = (dev.operator.path(state), Duration::ZERO);
    Guest::new(Endpoint::new(url).unwrap(), options).unwrap()
}

fn admin(dev: &Dev, url: &str) -> Admin {
    Admin::new(Endpoint::new(url).unwrap(), &Secret::new(dev.operator.get("TOKEN").into())).unwrap()
}
