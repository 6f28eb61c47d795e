//! Whom to deal with: the broker's own gates and Rego, run by the Relying Party.

use keyvouch_policy::Admission;
use keyvouch_protocol::{Error, Name, Namespace, Result, admin::Accept, audit::Check, ensure};
use serde::Serialize;

/// Which peers are acceptable. It denies by default.
#[derive(Debug)]
pub struct Policy(pub(super) Admission);

impl Policy {
    /// Admits guests that pass every built-in gate and match one of the references in `allow`.
    /// A bare name is in `home`, and all must be in one namespace.
    pub fn new(home: &Namespace, allow: &[impl AsRef<str>]) -> Result<Self> {
        let names =
            allow.iter().map(|name| Name::resolve(name.as_ref(), home)).collect::<Result<Vec<_>>>()?;
        ensure!(!names.is_empty(), BadInput, "allow at least one reference");
        let namespace = names[0].namespace().clone();
        let together = names.iter().all(|name| *name.namespace() == namespace);
        ensure!(together, BadInput, "the allowed references must all be in one namespace");
        let allow = names.iter().map(|name| name.local().into()).collect();
        Ok(Self(Admission { namespace, allow, ..Admission::default() }))
    }

    /// Makes exceptions to the built-in gates.
    #[must_use]
    pub fn accepting(mut self, exceptions: impl IntoIterator<Item = Accept>) -> Self {
        self.0.accept.extend(exceptions);
        self
    }

    /// Narrows it with a Rego policy, which sees the operation `connect`.
    pub fn narrowed_by(mut self, rego: &str) -> Result<Self> {
        self.0.policy = Some(keyvouch_policy::Policy::compile(rego)?);
        Ok(self)
    }
}

/// Why a peer was not admitted.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Refusal {
    /// The cause.
    #[serde(flatten)]
    pub error: Error,
    /// Expected beside seen, if it got as far as the policy.
    pub checks: Vec<Check>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, checks: Vec::new() }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        refusal.error
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Refusal {}
