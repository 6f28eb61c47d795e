//! Chaining: a host's result for one of its guests.
//!
//! Any other result of the host is public, and says nothing about who presents it. So the host renews
//! with the guest's identity in its terms, which its `cnf` key signs and its hardware vouches for.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Code, Namespace, Result, Timestamp,
    appraisal::Basis,
    ensure,
    result::{Outcome, SignedResult},
};

/// The audience of such a result, which no Relying Party has.
pub const AUDIENCE: &str = "urn:keyvouch:chain";
/// The extension in which the host names its guest.
pub const GUEST: &str = "guest";
/// The extension in which the guest presents that result. Its own result has the chain instead.
pub const HOST: &str = "host";
/// Hosts above one guest.
pub const DEPTH: usize = 4;

/// One host in a guest's chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Host {
    /// Its ECA identity.
    pub identity: String,
    /// Its platform.
    pub platform: String,
    /// What stands behind its claims.
    pub basis: Basis,
    /// Whether it allows debugging.
    pub debug: bool,
    /// The names of the references that it matches.
    pub references: Vec<String>,
}

/// The chain that a host's result gives to `guest`, nearest host first. Storage knows whether each still stands.
pub fn extend(
    result: &SignedResult,
    guest: &str,
    namespace: &Namespace,
    now: Timestamp,
) -> Result<Vec<Host>> {
    let result = result.claims();
    result.check_current(now)?;
    let Outcome::Renewed(host) = &result.outcome else {
        return Err(Code::HostInvalid.because("it comes from no renewal"));
    };
    let names_it = host.extensions.get(GUEST).is_some_and(|named| **named == *guest.as_bytes());
    ensure!(host.audience == AUDIENCE && names_it, HostInvalid, "the host did not make it for {guest}");
    // References have names only within a namespace, and another tenant chooses its own.
    ensure!(host.namespace == *namespace, HostInvalid, "the host is in another namespace");

    let facts = &host.appraisal.facts;
    let nearest = Host {
        identity: result.subject.clone(),
        platform: facts.platform.clone(),
        basis: facts.basis,
        debug: facts.debug,
        references: host.appraisal.references.iter().map(|matched| matched.name.clone()).collect(),
    };
    let chain = [&[nearest], &facts.hosts[..]].concat();
    ensure!(chain.len() <= DEPTH, HostInvalid, "a chain has at most {DEPTH} hosts");
    ensure!(chain.iter().all(|host| host.identity != guest), HostInvalid, "a guest cannot be its own host");
    Ok(chain)
}
