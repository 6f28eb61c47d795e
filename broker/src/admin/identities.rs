//! Letting guests in with a credential, and putting them out.

use keyvouch_protocol::{
    Code, Result,
    admin::{IdentityInfo, IssuedCredential, NewCredential, SecretText},
    appraisal::{Matched, SOFTWARE},
    eca::Factors,
    enrol::Credential,
    ensure,
};
use keyvouch_storage::{Batch, Enrolment, Origin, State};

use super::Admin;

const DEFAULT_TTL: u64 = 3600;
const LONGEST_TTL: u64 = 30 * 86_400;

impl Admin {
    /// Patterns B and C.
    pub(crate) async fn issue_credential(&self, request: NewCredential) -> Result<IssuedCredential> {
        let ttl = request.ttl.unwrap_or(DEFAULT_TTL);
        ensure!((1..=LONGEST_TTL).contains(&ttl), BadInput, "a credential lasts from 1 second to 30 days");
        let reference = self.active_reference(&request.reference).await?;
        let (namespace, expires) = (reference.name.namespace(), self.now.plus(ttl));
        let credential = Credential {
            namespace: namespace.clone(),
            factors: Factors::generate(),
            with_hardware: reference.expects.platform != SOFTWARE,
            with_artifact: request.artifact.is_some(),
        };
        let factors = credential.factors(request.artifact.as_ref())?;
        let matched = Matched { id: reference.id.clone(), name: reference.name.local().into() };
        let mut record = self.record(namespace, "credential-issue").detailed(format!("for {ttl} seconds"));
        record.references = vec![matched.name.clone()];
        let enrolment = Enrolment {
            id: factors.id,
            namespace: namespace.clone(),
            state: State::AwaitingAttesterProof,
            deadline: expires,
            origin: if credential.with_hardware {
                Origin::Voucher(matched)
            } else {
                Origin::Software(matched)
            },
            wrapped: self.broker.keys.state.wrap(namespace, &factors.id.to_string(), &factors, None),
            answer: None,
        };
        self.widen(Batch::default().add_enrolment(&enrolment), record).await?;
        Ok(IssuedCredential::builder()
            .credential(SecretText(credential.to_text()))
            .reference(reference.name)
            .expires(expires)
            .build())
    }

    /// Also bars the running instance and those of its guests, which could otherwise just enrol again.
    pub(crate) async fn revoke_identity(&self, id: &str) -> Result<IdentityInfo> {
        let wanted = id.trim().trim_start_matches("identity:").to_ascii_lowercase();
        let identity = self.broker.store.identity(&wanted).await?;
        let identity =
            identity.ok_or_else(|| Code::NotFound.because(format!("no identity has the id {id:.80?}")))?;
        let mut info = identity.info;
        let mut batch = Batch::default();
        for (id, instance) in self.broker.store.dependants(&info.id).await? {
            batch = batch.revoke_identity(&id, self.now);
            if let Some(instance) = instance {
                batch = batch.bar_instance(&info.namespace, instance, self.now);
            }
        }
        let record =
            self.record(&info.namespace, "identity-revoke").detailed(format!("identity:{}", info.id));
        self.narrow(batch, record).await?;
        info.revoked.get_or_insert(self.now);
        Ok(info)
    }
}
