//! Attested connections between workloads.

pub mod wimse;

#[allow(dead_code, reason = "the proxies are built on it")]
mod body;
#[allow(dead_code, reason = "the proxies are built on it")]
mod listen;
#[allow(dead_code, reason = "the proxies are built on it")]
mod upstream;
