//! Administration, the lifecycle of keys, root keys, databases, audit and the agent.

mod access;
mod agent;
mod approvals;
mod audit;
mod backup;
mod bao;
mod key_pairs;
mod lifecycle;
mod oidc;
pub(crate) mod postgres;
pub(crate) mod rig;
mod roots;
mod vault;
