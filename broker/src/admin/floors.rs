//! Living with a reference: comparing Evidence to it, raising its floors, and seeing whom that would hit.

use std::collections::BTreeMap;

use keyvouch_policy::reference::{self, compare, failures};
use keyvouch_protocol::{
    Name, Result,
    admin::{Affected, Comparison, IdentityInfo, ImpactQuery, ListQuery, Page, RaiseFloors},
    audit::Check,
    json,
    reference::Reference,
};
use keyvouch_storage::Batch;

use super::Admin;
use crate::verifier;

impl Admin {
    /// A directory shows no credential, so the comparison takes the right one as given.
    pub(crate) async fn compare_evidence(&self, request: Comparison) -> Result<Vec<Check>> {
        let reference = self.reference(&request.reference).await?;
        let claims =
            verifier::verify_presented(&self.broker, &request.evidence, request.at.unwrap_or(self.now))
                .await?;
        Ok(compare(&reference, claims.facts(), Some(&reference.id), self.now))
    }

    pub(crate) async fn raise_floors(&self, name: &Name, request: RaiseFloors) -> Result<Reference> {
        let before = self.active_reference(name).await?;
        let mut after = before.clone();
        after.expects = reference::raise_floors(after.expects, &request.tcb, request.grace_until, self.now)?;
        let mut record =
            self.record(name.namespace(), "reference-raise").detailed(json::encode(&after.expects));
        record.references = vec![name.local().into()];
        let batch = Batch::default().change_reference(&before, &after);
        // Drawing out a grace period lets old firmware in for longer.
        let running =
            before.expects.grace.as_ref().map(|grace| grace.until).filter(|until| self.now <= *until);
        let draws_out = running.is_some_and(|until| request.grace_until > Some(until));
        if draws_out { self.widen(batch, record).await } else { self.narrow(batch, record).await }?;
        Ok(after)
    }

    /// Judged by each identity's latest accepted Evidence, and as if any grace period had ended.
    pub(crate) async fn impact(&self, query: ImpactQuery) -> Result<Page<Affected>> {
        let mut changed = self.active_reference(&query.reference).await?;
        if query.tcb.is_empty() {
            changed.revoked = Some(self.now);
        } else {
            changed.expects = reference::raise_floors(changed.expects, &query.tcb, None, self.now)?;
        }
        let mut listing = ListQuery::default();
        (listing.namespace, listing.after) = (Some(changed.name.namespace().clone()), query.after);
        let Page { items: identities, next } = self.broker.store.identities(&listing).await?;
        let (mut items, mut others) = (Vec::new(), BTreeMap::new());
        for identity in identities
            .into_iter()
            .filter(|identity| identity.revoked.is_none() && self.now < identity.expires)
        {
            let failing = self.failing(&changed, &identity);
            if failing.is_empty() || identity.references.iter().all(|name| name != changed.name.local()) {
                continue;
            }
            let mut still_matches = Vec::new();
            for name in identity.references.iter().filter(|name| *name != changed.name.local()) {
                if !others.contains_key(name) {
                    others.insert(
                        name.clone(),
                        self.reference(&Name::new(identity.namespace.clone(), name)?).await?,
                    );
                }
                still_matches.extend(self.failing(&others[name], &identity).is_empty().then(|| name.clone()));
            }
            items.push(
                Affected::builder().identity(identity).failing(failing).still_matches(still_matches).build(),
            );
        }
        Ok(Page { items, next })
    }

    /// For a reference that the identity has matched before, so that its credential was the right one.
    fn failing(&self, reference: &Reference, identity: &IdentityInfo) -> Vec<Check> {
        failures(&compare(reference, &identity.facts, Some(&reference.id), self.now)).cloned().collect()
    }
}
