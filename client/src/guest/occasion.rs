//! Attesting to any Relying Party, for a session that it chose.

use keyvouch_evidence::encoding;
use keyvouch_host::{SystemClock, read};
use keyvouch_protocol::{
    Bytes, Clock, Result, chain,
    challenge::Extensions,
    eca::renewal::{Format, Proof, Renewal, Terms},
    key_binding::KeyBinding,
    limits,
    result::SignedResult,
};

use super::{Errand, Guest, Link, state::Identity};

/// What one Relying Party wants the hardware to vouch for. `keyvouch-channel` is built on this.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Occasion {
    audience: String,
    session_id: Bytes,
    nonce: Bytes,
    key_bindings: Vec<KeyBinding>,
    extensions: Extensions,
}

impl Occasion {
    /// An occasion that binds no key yet.
    pub fn new(audience: &str, session_id: &[u8], nonce: &[u8]) -> Self {
        let (audience, session_id, nonce) = (audience.into(), session_id.into(), nonce.into());
        Self { audience, session_id, nonce, key_bindings: Vec::new(), extensions: Extensions::new() }
    }

    /// Also binds a key.
    #[must_use]
    pub fn binding(mut self, key: KeyBinding) -> Self {
        self.key_bindings.push(key);
        self
    }

    /// Also binds a named value.
    #[must_use]
    pub fn extension(mut self, name: &str, value: &[u8]) -> Self {
        self.extensions.insert(name.into(), value.into());
        self
    }
}

impl Guest {
    /// The background-check model: signed renewal Evidence, for the Relying Party to submit.
    #[doc(hidden)]
    pub async fn evidence_for(&self, occasion: &Occasion) -> Result<Bytes> {
        Ok(self.persist(Errand::Evidence(occasion)).await?.attestation)
    }

    /// The passport model: a result to hand to the Relying Party.
    #[doc(hidden)]
    pub async fn result_for(&self, occasion: &Occasion, format: Format) -> Result<Bytes> {
        Ok(self.persist(Errand::Result(occasion, format)).await?.attestation)
    }

    /// Evidence whose result will not come back as a Renewal Factor. So one that is half spent is replaced first.
    pub(super) async fn stay_renewed_and_attest(
        &self,
        link: &mut Link<'_>,
        identity: &mut Identity,
        occasion: &Occasion,
    ) -> Result<Bytes> {
        let factor = SignedResult::verify(&identity.public.renewal_factor, &link.trust().keys().result_keys);
        let is_young = factor.is_ok_and(|factor| {
            SystemClock.now().0 < factor.claims().issued_at.0.midpoint(factor.claims().expires.0)
        });
        if !is_young || identity.public.handover.is_some() {
            self.release(link, identity, &[]).await?;
        }
        self.renewal_evidence(link, identity, occasion).await
    }

    pub(super) async fn renewal_evidence(
        &self,
        link: &Link<'_>,
        identity: &Identity,
        occasion: &Occasion,
    ) -> Result<Bytes> {
        let Occasion { audience, session_id, nonce, key_bindings, mut extensions } = occasion.clone();
        if let Some(file) = &self.options.host_result {
            extensions.insert(chain::HOST.into(), encoding::binary(read(file, limits::EXTENSIONS)?).into());
        }
        let terms = Terms {
            namespace: self.options.namespace.clone(),
            audience,
            binding_factor: identity.public.binding_factor,
            renewal_factor: identity.public.renewal_factor.clone(),
            session_id,
            nonce,
            cnf: identity.cnf.public(),
            key_bindings,
            extensions,
        };
        let challenge = terms.challenge(&link.trust().pin());
        let proof = match &identity.factors {
            Some(factors) => Proof::Software(factors.prove(&challenge.procedure_id(&[])).to_vec().into()),
            None => Proof::Hardware(self.attest(&challenge).await?),
        };
        Ok(Renewal { terms, proof, timestamp: SystemClock.now(), handover: identity.public.handover.clone() }
            .sign(&identity.cnf))
    }
}
