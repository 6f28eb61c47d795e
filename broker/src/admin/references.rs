//! Approving builds, and withdrawing approval.

use keyvouch_policy::{from_corim, reference};
use keyvouch_protocol::{
    Code, Name, Result, Timestamp,
    admin::{NewReference, ReferenceSource},
    audit::Outcome,
    crypto, ensure, json,
    reference::{Expectation, Reference},
};
use keyvouch_storage::Batch;

use super::Admin;
use crate::verifier;

impl Admin {
    pub(crate) async fn reference(&self, name: &Name) -> Result<Reference> {
        let missing = || {
            Code::NotFound
                .because(format!("there is no reference {name}; `keyvouch reference add` makes one"))
        };
        self.broker.store.reference(name).await?.ok_or_else(missing)
    }

    pub(crate) async fn active_reference(&self, name: &Name) -> Result<Reference> {
        let reference = self.reference(name).await?;
        ensure!(reference.revoked.is_none(), BadInput, "the reference {name} is revoked");
        Ok(reference)
    }

    pub(crate) async fn add_reference(&self, request: NewReference) -> Result<Reference> {
        let mut expects = match request.from {
            ReferenceSource::Values(expects) => expects,
            ReferenceSource::Corim(corim) => from_corim(&corim, request.at.unwrap_or(self.now))?,
            ReferenceSource::Denial(id) => self.denied_build(&id, &request.name).await?,
            ReferenceSource::Evidence(evidence) => reference::from_facts(
                verifier::verify_presented(&self.broker, &evidence, request.at.unwrap_or(self.now))
                    .await?
                    .facts(),
            )?,
            _ => return Err(Code::Malformed.because("the reference's source is unknown")),
        };
        expects.require_credential |= request.require_credential;
        expects.service_account = request.service_account.or(expects.service_account);
        expects.require_revocation_check |= request.require_revocation_check;
        expects.not_after = request.not_after.into_iter().chain(expects.not_after).min();
        let expects = reference::validate(expects)?;

        let (batch, added) = new_reference(Batch::default(), request.name, expects, self.now);
        let mut record =
            self.record(added.name.namespace(), "reference-add").detailed(json::encode(&added.expects));
        record.references = vec![added.name.local().into()];
        self.widen(batch, record).await?;
        Ok(added)
    }

    pub(crate) async fn revoke_reference(&self, name: &Name) -> Result<Reference> {
        let mut reference = self.reference(name).await?;
        if reference.revoked.is_none() {
            let mut record = self.record(name.namespace(), "reference-revoke");
            record.references = vec![name.local().into()];
            self.narrow(Batch::default().revoke_reference(&reference, self.now), record).await?;
            reference.revoked = Some(self.now);
        }
        Ok(reference)
    }

    async fn denied_build(&self, id: &str, name: &Name) -> Result<Expectation> {
        let record = self.audit_record(id).await?;
        ensure!(record.outcome == Outcome::Denied, BadInput, "record {} is not a denial", record.id);
        let namespace = record.namespace.unwrap_or_default();
        ensure!(
            namespace == *name.namespace(),
            BadInput,
            "that guest asked in the namespace {namespace}, so name the reference {namespace}/{}",
            name.local()
        );
        let unproven =
            || Code::BadInput.because(format!("denial {} rests on no fresh, authentic Evidence", record.id));
        reference::from_facts(record.facts.as_ref().ok_or_else(unproven)?)
    }
}

/// Adds a reference with a fresh id to `batch`.
pub(super) fn new_reference(
    batch: Batch,
    name: Name,
    expects: Expectation,
    now: Timestamp,
) -> (Batch, Reference) {
    let id = hex::encode(crypto::random::<12>());
    let added = Reference::builder().id(id).name(name).expects(expects).created(now).build();
    let anchor = reference::anchor(&added.expects.platform, &added.expects.measurements);
    (batch.add_reference(&added, anchor), added)
}
