//! Administration, the lifecycle of keys, root keys, databases, audit and the agent.

mod access;
mod approvals;
mod oidc;
mod rig;
