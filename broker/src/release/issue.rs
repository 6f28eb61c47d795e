//! Workloads' credentials. An identity is a key of that type: its rules say who may have its name.

use keyvouch_policy::Permit;
use keyvouch_protocol::{
    Bytes, Name, Result, Secret, Timestamp,
    admin::{Accept, KeyInfo, KeyType, Rules, VersionInfo},
    bind::Holder,
    wimse::{Form, Issue},
};

use crate::broker::Broker;

/// Called by `release` alone.
pub(super) fn issue(broker: &Broker, permit: &Permit, form: &Form) -> Result<Secret> {
    let (record, domain) = (permit.record(), &broker.trust_domain);
    let expires = record.time.plus(broker.config.workloads.lifetime());
    let issue =
        Issue { form, domain, name: &permit.uses().key, id: &record.id, issued_at: record.time, expires };
    broker.keys.issuing(expires).issuer.issue(&issue, &trust_bundle(broker)?)
}

/// The roots of X.509-SVIDs, in DER.
pub(crate) fn trust_bundle(broker: &Broker) -> Result<Vec<Bytes>> {
    broker.keys.each(|keys| keys.issuer.authority(&broker.trust_domain))
}

/// In a dev deployment each reference has an identity of its own name, unless an operator has made that one.
pub(super) fn dev_identity(holder: &Holder, name: &Name, now: Timestamp) -> (KeyInfo, Vec<VersionInfo>) {
    let mut rules = Rules::default();
    rules
        .allow
        .extend(holder.appraisal().references.iter().filter(|matched| matched.name == name.local()).cloned());
    rules.accept = [Accept::Software, Accept::Debug].into();
    let key = KeyInfo::builder().name(name.clone()).kind(KeyType::Identity).rules(rules).created(now).build();
    (key, vec![VersionInfo::builder().version(1).created(now).build()])
}
