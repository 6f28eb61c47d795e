//! The Keyvouch service.
//!
//! Key material leaves through one function, `release::deliver::release`, which takes a `Grant`.
//! `release/mod.rs` lists the steps that lead to one.
//!
//! This crate is a part of Keyvouch, not an interface to it: run the service with `keyvouch serve`.

mod admin;
mod broker;
mod console;
mod data_dir;
mod doctor;
mod endorsements;
mod host;
mod http;
mod issuers;
mod kbs;
mod keys;
mod load;
mod maintenance;
mod release;
mod server;
mod settings;
mod telemetry;
mod tls;
mod verifier;
mod watch;
mod working_keys;
mod workloads;

pub use admin::access::Need;
pub use doctor::examine;
pub use endorsements::EndorsementSettings;
pub use host::Host;
pub use http::admin::{AdminRoute, Over, admin_routes};
pub use keyvouch_storage::BackupSummary;
pub use server::Server;
pub use settings::{LogFormat, ServiceRole, Settings};
pub use workloads::WorkloadSettings;
