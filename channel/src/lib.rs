//! Attested connections between workloads. Like `keyvouch-client`, this interface stays stable.
//!
//! - [`agreement`] makes a channel to an attested server, over any transport.
//! - [`authenticator`] attests either end of a TLS connection.
//! - [`peer`] judges the other end, for both.
//! - [`front`] and [`connect`] are the two proxies that carry HTTP through such a channel.
//! - [`receipt`] signs and verifies a receipt for each inference.
//! - [`wimse`] puts a workload's identity and attestation on HTTP calls.

pub mod wimse;

pub mod agreement;
pub mod authenticator;
mod body;
pub mod connect;
pub mod front;
mod listen;
pub mod peer;
pub mod receipt;
mod tunnel;
mod upstream;

use std::sync::{Mutex, MutexGuard, PoisonError};

use keyvouch_protocol::Digest;
pub use tunnel::Mode;

/// Nothing here leaves a value half changed, so a panic elsewhere is no reason to stop.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The end of a running SHA-256.
fn finish(context: aws_lc_rs::digest::Context) -> Digest {
    let mut digest = Digest::default();
    digest.0.copy_from_slice(context.finish().as_ref());
    digest
}
