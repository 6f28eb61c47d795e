//! The gate for a guest that renews with its host's result.

use keyvouch_policy::reference::{compare, failures};
use keyvouch_protocol::{
    Code, Name, Result, Timestamp,
    chain::{self, Host},
    eca::renewal::Terms,
    ensure,
    result::SignedResult,
};

use crate::broker::Broker;

/// The guest's hosts as they stand now, which may be otherwise than when their results were signed.
pub(super) async fn hosts(broker: &Broker, guest: &str, terms: &Terms, now: Timestamp) -> Result<Vec<Host>> {
    let Some(result) = terms.extensions.get(chain::HOST) else { return Ok(Vec::new()) };
    let mut hosts = SignedResult::verify(result, &broker.keys.result_keys())
        .and_then(|result| chain::extend(&result, guest, &terms.namespace, now))
        .map_err(|error| error.as_code(Code::HostInvalid).about("the host's result"))?;
    for host in &mut hosts {
        let (id, stored) = (&host.identity, broker.store.identity(&host.identity).await?);
        let stored = stored.filter(|stored| stored.info.revoked.is_none() && now < stored.info.expires);
        let stored = stored
            .ok_or_else(|| Code::HostInvalid.because(format!("the host {id} is revoked or expired")))?;
        for name in std::mem::take(&mut host.references) {
            let reference = broker.store.reference(&Name::new(terms.namespace.clone(), &name)?).await?;
            let checks =
                reference.map(|found| compare(&found, &stored.info.facts, stored.credential.as_deref(), now));
            if checks.is_some_and(|checks| failures(&checks).next().is_none()) {
                host.references.push(name);
            }
        }
        ensure!(!host.references.is_empty(), HostInvalid, "the host {id} matches no active reference");
    }
    Ok(hosts)
}
