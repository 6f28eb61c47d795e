//! References: making them, and matching them as a whole.

mod compare;
mod make;

pub(crate) use compare::{CREDENTIAL, REVOCATION, TCB};
pub use compare::{anchor, compare, failures};
pub use make::{from_facts, raise_floors, validate};

#[cfg(test)]
mod tests;
