//! Workload identity, and the ways of enrolling and renewing that go with it.

mod binding;
mod calls;
mod chain;
mod credentials;
mod kubernetes;
mod nginx;
mod repository;
mod rig;
mod vectors;
