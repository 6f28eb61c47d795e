//! What a backend is told about its caller.

use keyvouch_protocol::{Namespace, appraisal::Facts, wimse::Attested};

/// Beginnings of the names of fields that speak of a caller's identity.
const RESERVED: [&str; 5] =
    ["keyvouch-", "x-keyvouch-", "workload-", "x-workload-", "x-forwarded-client-cert"];

/// A caller that passed every check. Only a [`Guard`](super::Guard) makes one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Workload {
    /// Its SPIFFE ID, from its WIT.
    pub id: String,
    /// Its ECA identity, which is one running instance's.
    pub identity: String,
    /// Its namespace.
    pub namespace: Namespace,
    /// The names of the references that it matches.
    pub references: Vec<String>,
    /// What its Evidence showed.
    pub facts: Facts,
}

impl Workload {
    pub(super) fn new(caller: &Attested) -> Self {
        Self {
            id: caller.subject().into(),
            identity: caller.identity().into(),
            namespace: caller.namespace().clone(),
            references: caller.appraisal().references.iter().map(|matched| matched.name.clone()).collect(),
            facts: caller.appraisal().facts.clone(),
        }
    }

    pub(super) fn fields(&self) -> [(&'static str, String); 4] {
        [
            ("keyvouch-workload", self.id.clone()),
            ("keyvouch-identity", self.identity.clone()),
            ("keyvouch-references", self.references.join(",")),
            ("keyvouch-platform", self.facts.platform.clone()),
        ]
    }
}

/// Whether a backend could take this field, named in lower case, for ours. CGI and its heirs read `_`, or `.`, as `-`.
pub(super) fn is_reserved(name: &str) -> bool {
    let name = name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
    RESERVED.iter().any(|start| name.starts_with(start))
}
