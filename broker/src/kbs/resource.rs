//! A resource. References are matched afresh for each, so that revoking one stops live cookies and tokens.

use std::{collections::BTreeMap, sync::Arc};

use keyvouch_policy::{
    Witness,
    trustee::{Governance, Kind, Values},
};
use keyvouch_protocol::{
    Bytes, Name, Namespace, Result, Timestamp,
    audit::{Outcome, Record},
    bind::{Origin, bind_kbs},
    kbs::SignedHandshake,
};
use keyvouch_storage::Batch;

use super::{Credentials, attested};
use crate::{
    broker::Broker,
    load::Source,
    release::{self, Known},
    verifier::match_references,
};

/// The JWE of a secret.
pub(crate) async fn fetch(
    broker: &Broker,
    credentials: &Credentials<'_>,
    name: Name,
    query: BTreeMap<String, String>,
    now: Timestamp,
) -> Result<Bytes> {
    let (signed, namespace) = (attested(broker, credentials, now).await?, name.namespace());
    let handshake = signed.get();
    let (record, public) =
        match match_references(broker, namespace, Witness::Handshake(&signed), None, now).await? {
            Ok((appraised, references)) => {
                let active = !broker.store.is_barred(namespace, handshake.instance).await?;
                let trustee = Some(governance(broker, namespace, Arc::clone(&signed), query).await?);
                let known = Some(Known { references, credential: None, active, trustee });
                let bound = bind_kbs(&signed, appraised.get(), name.clone(), now)?;
                match release::serve(broker, bound, known, &[], Batch::default(), now).await? {
                    Ok(mut delivery) => return Ok(delivery.sealed.ciphertexts.pop().unwrap_or_default()),
                    Err(refusal) => *refusal,
                }
            }
            Err(denial) => {
                let mut record = Record::new(
                    now,
                    Some(namespace),
                    &Origin::Kbs.actor(&handshake.identity()),
                    "fetch-secret",
                    Outcome::Denied,
                );
                (record.key, record.facts) = (Some(name.clone()), Some(handshake.facts.clone()));
                (denial.explain(record), denial.public)
            }
        };
    // A cookie can be replayed, so the same denial is recorded once for it.
    let source = Some(Source::of(handshake.instance, &handshake.facts));
    Err(broker
        .deny_once(source, &(handshake.id, &name, record.code), handshake.expires, record, public)
        .await)
}

async fn governance(
    broker: &Broker,
    namespace: &Namespace,
    handshake: Arc<SignedHandshake>,
    query: BTreeMap<String, String>,
) -> Result<Governance> {
    let mut policies = Vec::new();
    for (scope, id, source) in broker.store.kbs_policies(namespace).await? {
        let kind = Kind::with_id(&id)?;
        // A policy reads the values of whoever set it. Those of the whole deployment are in `default`.
        let values = match kind {
            Kind::Resource => Values::new(),
            _ => broker.store.kbs_values(&scope.unwrap_or_default()).await?.0,
        };
        policies.push((kind, broker.policies.compile_as(Some(kind), &source).await?, values));
    }
    Ok(Governance { handshake, policies, query })
}
