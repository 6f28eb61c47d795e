//! What `kbs-client config` sets: policies and reference values. They reach only where their author is an admin.

use keyvouch_policy::trustee::{Kind, Values, expectations};
use keyvouch_protocol::{
    Code, Digest, Name, Namespace, Result,
    audit::{Outcome, Record},
    crypto, ensure, json, limits,
};
use keyvouch_storage::Batch;
use serde_json::Value;

use super::{Admin, references::new_reference};

/// The references that stand for reference values have names under this.
const DERIVED: &str = "trustee/";

impl Admin {
    pub(crate) async fn set_kbs_policy(&self, kind: Kind, source: &str) -> Result<()> {
        self.broker.policies.compile_as(Some(kind), source).await?;
        let set =
            |batch: Batch, scope: &Option<Namespace>| batch.set_kbs_policy(scope.as_ref(), kind.id(), source);
        let batch = self.scopes.iter().fold(Batch::default(), set);
        let scopes: Vec<_> =
            self.scopes.iter().map(|scope| scope.as_ref().map_or("*", Namespace::as_str)).collect();
        let detail =
            format!("{} in [{}]: sha256:{}", kind.id(), scopes.join(", "), Digest::of(source.as_bytes()));
        let only = self.scopes.first().filter(|_| scopes.len() == 1).cloned().flatten();
        let mut record =
            Record::new(self.now, only.as_ref(), self.actor(), "kbs-policy-set", Outcome::Changed)
                .detailed(detail);
        let approvals = self.approvals_for(&mut record, Some(source)).await?;
        self.broker.store.commit(approvals.and(batch).record(record)).await
    }

    /// The ids of the policies of this kind that govern the caller's namespace.
    pub(crate) async fn kbs_policy_ids(&self, kind: Kind) -> Result<Vec<&'static str>> {
        let policies = self.broker.store.kbs_policies(&self.home()?).await?;
        Ok(policies.iter().any(|(_, id, _)| id == kind.id()).then(|| kind.id()).into_iter().collect())
    }

    pub(crate) async fn kbs_value(&self, name: &str) -> Result<Value> {
        let value = self.broker.store.kbs_values(&self.home()?).await?.0.remove(name);
        value.ok_or_else(|| Code::NotFound.because(format!("there is no reference value {name:.60?}")))
    }

    /// Sets values, and in the same commit makes the namespace's derived references say what they all say.
    pub(crate) async fn set_kbs_values(&self, new: Values) -> Result<()> {
        let (namespace, store) = (self.home()?, &self.broker.store);
        let record = self.record(&namespace, "kbs-values-set").detailed(json::encode(&new));
        let (mut values, revision) = store.kbs_values(&namespace).await?;
        let before = expectations(&values)?;
        values.extend(new);
        ensure!(
            json::encode(&values).len() <= limits::POLICY,
            LimitExceeded,
            "a namespace's reference values have at most {} bytes",
            limits::POLICY
        );

        let (wanted, existing) = (expectations(&values)?, store.references_under(&namespace, DERIVED).await?);
        let mut batch = Batch::default().set_kbs_values(&namespace, &values, revision);
        for outdated in existing.iter().filter(|reference| !wanted.contains(&reference.expects)) {
            let mut record = self.record(&namespace, "reference-revoke");
            record.references = vec![outdated.name.local().into()];
            batch = batch.revoke_reference(outdated, self.now).record(record);
        }
        // One that followed from the values before is not made again, since an operator may have revoked it.
        for expects in wanted.into_iter().filter(|expects| !before.contains(expects)) {
            let local = format!("{DERIVED}{}-{}", expects.platform, hex::encode(crypto::random::<6>()));
            let mut record = self.record(&namespace, "reference-add").detailed(json::encode(&expects));
            let name = Name::new(namespace.clone(), &local)?;
            record.references = vec![local];
            batch = new_reference(batch, name, expects, self.now).0.record(record);
        }
        self.widen(batch, record).await
    }

    /// `kbs-client` names no namespace, so it is the caller's only one, or else `default`.
    fn home(&self) -> Result<Namespace> {
        let default = Namespace::default();
        match &self.scopes[..] {
            [Some(only)] => Ok(only.clone()),
            scopes if scopes.contains(&None) || scopes.contains(&Some(default.clone())) => Ok(default),
            _ => {
                Err(Code::BadInput.because("the caller has roles in several namespaces: use a token for one"))
            }
        }
    }
}
