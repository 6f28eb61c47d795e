//! Pattern A: a guest whose Evidence matches a reference gets fresh factors, with no operator involved.

use keyvouch_policy::Witness;
use keyvouch_protocol::{
    Code, Digest, Error, Namespace, Result, Timestamp,
    audit::{Outcome, Record},
    cbor, crypto,
    eca::{EnrolmentId, Factors},
    enrol::{self, CredentialProof, EnrolReply, EnrolRequest},
    ensure, hpke,
    reply::Exchange,
};
use keyvouch_storage::{Batch, Enrolment, Origin, State};

use super::{barred, bootstrap::PHASE_TIMEOUT, match_references, verify_bound};
use crate::{broker::Broker, load::Source};

pub(crate) async fn enrol(
    broker: &Broker,
    exchange: &Exchange,
    body: &[u8],
    now: Timestamp,
) -> Result<EnrolReply> {
    let request: EnrolRequest = cbor::decode(body)?;
    let (namespace, evidence) = (&request.namespace, &request.evidence);
    let session = broker.keys.open_session(&request.session_id, now)?;
    let key = hpke::PublicKey::from_cose(&request.key)?;
    let credential_id = request.credential.as_ref().map(|proof| proof.id);
    let challenge = enrol::challenge(&broker.pin, namespace, session.get(), &request.key, credential_id);
    let claims = match verify_bound(broker, namespace, evidence, &challenge, now).await {
        Err(cause) if matches!(cause.code, Code::CertRevoked | Code::TcbRevoked | Code::TcbUnmatched) => {
            return Err(deny_platform(broker, namespace, &evidence.platform, cause, now).await?);
        }
        outcome => outcome?,
    };

    // Up to here the sender could be anyone with a captured report, so nothing was recorded.
    let (spend, source) =
        (Batch::default().spend_session(&session), Source::of(claims.instance(), claims.facts()));
    let mut record = Record::new(now, Some(namespace), "guest", "enrol", Outcome::Attested);
    record.facts = Some(claims.facts().clone());
    let voucher = match &request.credential {
        Some(proof) => {
            check_voucher(broker, namespace, proof, &challenge.procedure_id(&evidence.devices), now)
                .await?
                .map(Some)
        }
        None => Ok(None),
    };
    let voucher =
        if broker.store.is_barred(namespace, claims.instance()).await? { Err(barred()) } else { voucher };
    let voucher = match voucher {
        Ok(voucher) => voucher,
        Err(cause) => return Err(broker.deny(Some(source), spend, record.denied(&cause), cause).await),
    };
    let credential = voucher.as_ref().map(|(_, reference)| reference.as_str());
    let appraised =
        match match_references(broker, namespace, Witness::Hardware(&claims), credential, now).await? {
            Ok((appraised, _)) => appraised,
            Err(denial) => {
                return Err(broker.deny(Some(source), spend, denial.explain(record), denial.public).await);
            }
        };

    broker.config.load.guests.admit_enrolment(source)?;
    let (factors, record) = (Factors::generate(), record.appraised(appraised.get()));
    let sealed = key.seal(&exchange.hpke_info(&request.session_id), [(&factors.to_secret(), &[][..])])?;
    let enrolment = Enrolment {
        id: factors.id,
        namespace: namespace.clone(),
        state: State::AwaitingAttesterProof,
        deadline: now.plus(PHASE_TIMEOUT),
        origin: Origin::Hardware {
            facts: claims.facts().clone().into(),
            references: record.references.clone(),
            instance: claims.instance(),
            voucher,
        },
        wrapped: broker.keys.state.wrap(namespace, &factors.id.to_string(), &factors, None),
        answer: None,
    };
    broker.store.commit(spend.add_enrolment(&enrolment).record(record)).await?;
    Ok(EnrolReply { sealed, next_session: broker.new_session(now) })
}

/// A vendor's update can shut out a whole fleet, which its operator has to see. Nothing shows such Evidence
/// to be fresh, so it is recorded once a minute, and only in a namespace that uses the platform.
async fn deny_platform(
    broker: &Broker,
    namespace: &Namespace,
    platform: &str,
    cause: Error,
    now: Timestamp,
) -> Result<Error> {
    if broker.store.newest_references(namespace, platform).await?.is_empty() {
        return Ok(cause);
    }
    let minute = Timestamp(now.0 - now.0 % 60);
    let record = Record::new(now, Some(namespace), "guest", "enrol", Outcome::Denied).denied(&cause);
    Ok(broker
        .deny_once(None, &(namespace, platform, cause.code, minute), minute.plus(60), record, cause)
        .await)
}

/// The credential's id and its reference's. It is used up only when the bootstrap succeeds, so that
/// a lost reply does not waste it. The outer error is an outage.
async fn check_voucher(
    broker: &Broker,
    namespace: &Namespace,
    proof: &CredentialProof,
    procedure_id: &Digest,
    now: Timestamp,
) -> Result<Result<(EnrolmentId, String)>> {
    let stored = broker.store.enrolment(proof.id).await?.filter(|stored| stored.namespace == *namespace);
    let Some(Enrolment { origin: Origin::Voucher(reference), state, deadline, wrapped, .. }) = stored else {
        return Ok(Err(
            Code::IdMismatch.because("this namespace has no such credential for a hardware reference")
        ));
    };
    if state != State::AwaitingAttesterProof {
        return Ok(Err(Code::IdentityReuse.because("the credential has been used")));
    }
    let (factors, _) = broker.keys.state.unwrap(namespace, &proof.id.to_string(), &wrapped)?;
    let check = || {
        ensure!(
            crypto::same(&factors.prove(procedure_id), &proof.mac),
            MacInvalid,
            "the credential or its artifact is wrong"
        );
        ensure!(now < deadline, TimeoutPhase1, "the credential expired at {deadline}");
        Ok((proof.id, reference.id))
    };
    Ok(check())
}
