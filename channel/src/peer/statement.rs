//! What the hardware is to vouch for. Both ends build the same statement: one attests it, the other checks it.

use std::collections::BTreeMap;

use keyvouch_client::{Guest, Model, Occasion};
use keyvouch_policy::Peer;
use keyvouch_protocol::{
    Bytes, Code, Digest, Result, Timestamp,
    appraisal::{Facts, Matched},
    challenge::Extensions,
    eca::renewal::Format,
    ensure,
    key_binding::{KeyBinding, RAW_PUBLIC_KEY, Usage},
    result::{Outcome, Renewed},
};

use super::{Appraised, Attestation, Policy, Refusal};

/// A session, a nonce, and the keys and values that belong to them.
#[derive(Clone, Debug)]
pub struct Statement {
    /// Never the peer's choice, or a client could have a result made that some broker would take.
    pub(super) audience: &'static str,
    pub(super) session_id: Bytes,
    pub(super) nonce: Bytes,
    pub(super) keys: Vec<KeyBinding>,
    pub(super) extensions: Extensions,
}

/// A peer whose fresh result bound a [`Statement`] and passed a [`Policy`].
#[derive(Clone, Debug)]
pub struct Admitted {
    identity: String,
    renewed: Renewed,
    result: Bytes,
    pin: Digest,
}

impl Statement {
    /// The Attester's side: has the hardware vouch for this.
    pub async fn attest(&self, guest: &Guest, model: Model) -> Result<Attestation> {
        let occasion = Occasion::new(self.audience, &self.session_id, &self.nonce);
        let occasion = self.keys.iter().cloned().fold(occasion, Occasion::binding);
        let occasion = self.extensions.iter().fold(occasion, |all, (name, value)| all.extension(name, value));
        match model {
            Model::Passport => guest.result_for(&occasion, Format::Cwt).await.map(Attestation::Result),
            _ => guest.evidence_for(&occasion).await.map(Attestation::Evidence),
        }
    }

    /// The Relying Party's side: checks that the result is current and says all of this, then runs the policy.
    pub fn admit(&self, appraised: Appraised, policy: &Policy, now: Timestamp) -> Result<Admitted, Refusal> {
        let claims = appraised.result.claims();
        claims.check_current(now)?;
        let Outcome::Renewed(renewed) = &claims.outcome else {
            return Err(Code::RenewalRequired.because("a bootstrap result binds nothing").into());
        };
        self.is_bound_in(renewed)?;
        // A binding says nothing about trustworthiness.
        let (identity, namespace, appraisal) = (&*claims.subject, &renewed.namespace, &renewed.appraisal);
        policy
            .0
            .admit(
                Peer { identity, namespace, appraisal, dev: appraised.dev },
                "connect",
                &BTreeMap::new(),
                now,
            )
            .map_err(|denial| Refusal { error: denial.cause, checks: denial.checks })?;
        let (renewed, result) = ((**renewed).clone(), appraised.result.bytes().clone());
        Ok(Admitted { identity: identity.into(), renewed, result, pin: appraised.pin })
    }

    /// Also binds a named value, which the other end reads with [`Admitted::extension`].
    #[must_use]
    pub fn with_extension(mut self, name: &str, value: &[u8]) -> Self {
        self.extensions.insert(name.into(), value.into());
        self
    }

    pub(crate) fn new(audience: &'static str, session_id: &[u8], nonce: &[u8]) -> Self {
        let (session_id, nonce) = (session_id.into(), nonce.into());
        Self { audience, session_id, nonce, keys: Vec::new(), extensions: Extensions::new() }
    }

    pub(crate) fn with_key(mut self, cose_key: Bytes, usage: Usage) -> Self {
        self.keys.push(KeyBinding::raw(cose_key, &self.session_id, usage));
        self
    }

    pub(crate) fn with_nonce(self, nonce: &[u8]) -> Self {
        Self { nonce: nonce.into(), ..self }
    }

    fn is_bound_in(&self, renewed: &Renewed) -> Result<()> {
        ensure!(renewed.audience == self.audience, AudienceMismatch, "the result is for another purpose");

        // Replay: a good result from another time.
        let ours = renewed.key_bindings.iter().all(|claim| claim.session_id == self.session_id);
        ensure!(ours, SessionMismatch, "the result is from another session");
        ensure!(renewed.nonce == self.nonce, NonceMismatch, "the result does not echo this challenge");

        // Key diversion: a key that the hardware did not vouch for, or vouched for to another end.
        for claim in &renewed.key_bindings {
            claim.key_hash()?;
        }
        for key in &self.keys {
            let same = |claim: &&KeyBinding| claim.key_type == RAW_PUBLIC_KEY && claim.value == key.value;
            let usages: Vec<_> = renewed.key_bindings.iter().filter(same).map(|claim| claim.usage).collect();
            ensure!(!usages.is_empty(), KeyMismatch, "the result does not bind the key that the peer sent");
            ensure!(usages == [key.usage], UsageMismatch, "the peer's key is bound for another use");
        }
        for (name, value) in &self.extensions {
            let same = renewed.extensions.get(name) == Some(value);
            ensure!(same, BindingInvalid, "the result does not bind this exchange's {name}");
        }
        Ok(())
    }
}

impl Admitted {
    /// Its ECA identity.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// What its Evidence showed.
    pub fn facts(&self) -> &Facts {
        &self.renewed.appraisal.facts
    }

    /// The references that it matched.
    pub fn references(&self) -> &[Matched] {
        &self.renewed.appraisal.references
    }

    /// A value that it bound.
    pub fn extension(&self, name: &str) -> Option<&[u8]> {
        self.renewed.extensions.get(name).map(|value| &value[..])
    }

    /// The Attestation Result, as the Verifier signed it.
    pub fn result(&self) -> &Bytes {
        &self.result
    }

    pub(crate) fn key_bindings(&self) -> &[KeyBinding] {
        &self.renewed.key_bindings
    }

    pub(crate) fn pin(&self) -> Digest {
        self.pin
    }
}
