//! Do we accept it? Reference values, the built-in gates and Rego. It decides and explains, and does no I/O.
//!
//! This crate is a part of Keyvouch, not an interface to it.

mod admit;
mod appraise;
mod authorize;
mod corim;
mod gates;
pub mod reference;
mod rego;
pub mod trustee;

pub use admit::{Admission, Peer};
pub use appraise::{Appraised, Witness, appraise};
pub use authorize::{Ask, Grant, Permit, Standing, authorize, authorize_rewrap, authorize_sealing};
pub use corim::from_corim;
use keyvouch_protocol::{
    Error,
    audit::{Check, Record},
};
pub use rego::{Policy, replay};

/// A refusal, with the comparisons that led to it.
#[derive(Debug)]
pub struct Denial {
    /// The true cause, for the operator.
    pub cause: Error,
    /// What the caller is told.
    pub public: Error,
    /// Expected beside seen, in the order that they were compared.
    pub checks: Vec<Check>,
    /// Which operation of the request it was, from 0.
    pub operation: usize,
}

impl Denial {
    /// `record`, as the record of this denial.
    pub fn explain(&self, mut record: Record) -> Record {
        record.checks.clone_from(&self.checks);
        record.denied(&self.cause)
    }
}

#[cfg(test)]
mod tests;
