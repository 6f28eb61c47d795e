//! Pattern B with no operator: a pod gets the credential that `keyvouch enrol` would have printed.

use keyvouch_protocol::{
    Class, Code, Digest, Result, Timestamp,
    appraisal::{Matched, SOFTWARE},
    audit::{Outcome, Record},
    cbor,
    eca::Factors,
    enrol::{Credential, EnrolReply},
    hpke,
    kubernetes::{PodRequest, ServiceAccount},
    reply::Exchange,
};
use keyvouch_storage::{Batch, Enrolment, Origin, State};

use super::{barred, bootstrap::PHASE_TIMEOUT};
use crate::broker::Broker;
use crate::load::Source;

/// `POST /v1/enrol/kubernetes`.
pub(crate) async fn enrol_pod(
    broker: &Broker,
    exchange: &Exchange,
    body: &[u8],
    now: Timestamp,
) -> Result<EnrolReply> {
    let request: PodRequest = cbor::decode(body)?;
    let (namespace, key) = (request.reference.namespace(), hpke::PublicKey::from_cose(&request.key)?);
    let session = broker.keys.open_session(&request.session_id, now)?;
    let (account, pod) = authenticate(broker, &request, now).await?;

    // The sender is a pod of the cluster, so from here on denials are recorded.
    let (spend, instance) =
        (Batch::default().spend_session(&session), Digest::of(&cbor::encode(&("pod", &pod))));
    let mut record =
        Record::new(now, Some(namespace), &format!("kubernetes:{account}"), "enrol", Outcome::Attested);
    record.context.insert("pod".into(), pod);
    let reference = broker.store.reference(&request.reference).await?;
    let Some(reference) = reference
        .filter(|found| found.revoked.is_none() && found.expects.service_account.as_ref() == Some(&account))
    else {
        let cause = Code::ServiceAccountInvalid.because(format!(
            "{} is no active reference for the service account {account}",
            request.reference
        ));
        return Err(broker.deny(Some(Source::Guest(instance)), spend, record.denied(&cause), cause).await);
    };
    if broker.store.is_barred(namespace, Some(instance)).await? {
        return Err(broker
            .deny(Some(Source::Guest(instance)), spend, record.denied(&barred()), barred())
            .await);
    }

    broker.config.load.guests.admit_enrolment(Source::Guest(instance))?;
    let (factors, with_hardware) = (Factors::generate(), reference.expects.platform != SOFTWARE);
    let matched = Matched { id: reference.id, name: reference.name.local().into() };
    record.references = vec![matched.name.clone()];
    let enrolment = Enrolment {
        id: factors.id,
        namespace: namespace.clone(),
        state: State::AwaitingAttesterProof,
        deadline: now.plus(PHASE_TIMEOUT),
        origin: if with_hardware { Origin::Voucher(matched) } else { Origin::Pod(matched, instance) },
        wrapped: broker.keys.state.wrap(namespace, &factors.id.to_string(), &factors, None),
        answer: None,
    };
    let credential =
        Credential { namespace: namespace.clone(), factors, with_hardware, with_artifact: false };
    let sealed = key.seal(&exchange.hpke_info(&request.session_id), [(&credential.to_text(), &[][..])])?;
    broker.store.commit(spend.add_enrolment(&enrolment).record(record)).await?;
    Ok(EnrolReply { sealed, next_session: broker.new_session(now) })
}

/// The service account and the pod's UID. A token that is bound to no pod could not be barred.
async fn authenticate(
    broker: &Broker,
    request: &PodRequest,
    now: Timestamp,
) -> Result<(ServiceAccount, String)> {
    let refused = |why: &str| Code::ServiceAccountInvalid.because(why);
    let cluster = broker.cluster.as_ref().ok_or_else(|| refused("this broker trusts no cluster"))?;
    let opened: Vec<_> = broker.keys.each(|keys| request.open(&keys.enrolment));
    let token = opened.into_iter().flatten().next();
    let token = token.ok_or_else(|| refused("the token was not sealed for this request"))?;
    let claims = cluster.claims(token.expose(), now).await.map_err(|error| match error.code.class() {
        Class::Unavailable => error,
        _ => error.as_code(Code::ServiceAccountInvalid),
    })?;
    let pod = claims.others.get("kubernetes.io").and_then(|bound| bound["pod"]["uid"].as_str());
    let pod = pod
        .filter(|uid| (1..=128).contains(&uid.len()))
        .ok_or_else(|| refused("the token is bound to no pod"))?;
    Ok((ServiceAccount::of_subject(&claims.sub)?, pod.into()))
}
