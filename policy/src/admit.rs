//! The same gates, for a Relying Party that holds no keys: a client that judges a server, or a backend its caller.

use std::collections::{BTreeMap, BTreeSet};

use keyvouch_protocol::{
    Namespace, Result, Timestamp, admin::Accept, appraisal::Appraisal, audit::Check, ensure,
};
use serde_json::json;

use crate::{
    Denial, Policy, Standing,
    gates::{guest_passes, note},
    rego,
};

/// Whom a Relying Party deals with.
#[derive(Debug, Default)]
pub struct Admission {
    /// The namespace that the names in `allow` belong to.
    pub namespace: Namespace,
    /// A peer must have matched one of the references with these names. Empty, it admits nobody.
    pub allow: Vec<String>,
    /// Exceptions to the built-in gates.
    pub accept: BTreeSet<Accept>,
    /// Narrows it further. Evaluating it blocks.
    pub policy: Option<Policy>,
}

/// What a result says about a peer. The caller has found that result authentic and fresh,
/// and only freshness tells it that neither the identity nor a reference has been revoked.
#[derive(Clone, Copy, Debug)]
pub struct Peer<'a> {
    /// Its ECA identity.
    pub identity: &'a str,
    /// Its namespace.
    pub namespace: &'a Namespace,
    /// What the Verifier found.
    pub appraisal: &'a Appraisal,
    /// Whether the Verifier's key set says that it is a dev deployment.
    pub dev: bool,
}

impl Admission {
    /// Runs every gate. Rego sees `operation` and `context` as it does for a key.
    pub fn admit(
        &self,
        peer: Peer<'_>,
        operation: &str,
        context: &BTreeMap<String, String>,
        now: Timestamp,
    ) -> Result<(), Box<Denial>> {
        let mut checks = Vec::new();
        let names: Vec<_> = peer.appraisal.references.iter().map(|matched| &*matched.name).collect();
        let outcome = self.gates(peer, &names, now, &mut checks).and_then(|()| {
            let Some(policy) = &self.policy else { return Ok(()) };
            let input = json!({
                "operation": operation,
                "context": context,
                "namespace": peer.namespace,
                "identity": peer.identity,
                "references": names,
                "guest": peer.appraisal.facts,
                "time": now.0,
            });
            rego::judge(policy.evaluate(&input), "this Relying Party", &mut checks)
        });
        outcome.map_err(|cause| Box::new(Denial { public: cause.clone(), cause, checks, operation: 0 }))
    }

    fn gates(&self, peer: Peer<'_>, names: &[&str], now: Timestamp, checks: &mut Vec<Check>) -> Result<()> {
        let (ours, theirs) = (&self.namespace, peer.namespace);
        let check = Check::new("namespace", "namespace", ours, theirs, ours == theirs);
        ensure!(note(checks, check), NamespaceMismatch, "the peer is in the namespace {theirs}, not {ours}");
        let standing =
            Standing { references: &[], credential: None, active: true, dev: peer.dev, trustee: None };
        guest_passes(peer.appraisal, &standing, &self.accept, now, checks)?;
        let (allowed, seen) = (self.allow.join(", "), names.join(", "));
        let passed = self.allow.iter().any(|name| names.contains(&name.as_str()));
        let check = Check::new("reference", "name", format!("one of [{allowed}]"), &seen, passed);
        ensure!(
            note(checks, check),
            ReferenceNotAllowed,
            "the peer matches [{seen}], and only [{allowed}] is allowed"
        );
        Ok(())
    }
}
