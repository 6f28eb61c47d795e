//! The bootstrap's states, timeouts and stored gates (2 and 11). The other nine are in `eca::gates`.

use keyvouch_protocol::{
    Bytes, Class, Code, Digest, Error, Result, Timestamp,
    admin::IdentityInfo,
    appraisal::{Basis, Facts, SOFTWARE},
    audit::{self, Record},
    cbor,
    eca::{EnrolmentId, Factors, Phase1, Phase2Reply, Phase3, ResultReply, gates},
    result::Outcome,
};
use keyvouch_storage::{Answer, Batch, Enrolment, Identity, Origin, State};

use super::{barred, result};
use crate::broker::Broker;

/// Seconds that the Verifier waits for an instance's next message.
pub(super) const PHASE_TIMEOUT: u64 = 60;

/// An error, with ECA's signed failure result if a gate gave it.
pub(crate) struct Refusal {
    pub(crate) error: Error,
    pub(crate) result: Option<Bytes>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, result: None }
    }
}

pub(crate) async fn phase1(broker: &Broker, body: &[u8], now: Timestamp) -> Result<Phase2Reply, Refusal> {
    let message: Phase1 = cbor::decode(body)?;
    let step = Step { broker, id: message.id, request: Digest::of(body), now };
    let phase2 = step
        .run(State::AwaitingAttesterProof, async |enrolment| step.pass_phase1(enrolment, &message).await)
        .await?;
    Ok(Phase2Reply { phase2 })
}

pub(crate) async fn phase3(broker: &Broker, body: &[u8], now: Timestamp) -> Result<ResultReply, Refusal> {
    let message: Phase3 = cbor::decode(body)?;
    let step = Step { broker, id: message.id, request: Digest::of(body), now };
    let result = step
        .run(State::AwaitingEvidence, async |enrolment| step.pass_phase3(enrolment, &message).await)
        .await?;
    Ok(ResultReply { result })
}

/// One message of one bootstrap.
struct Step<'a> {
    broker: &'a Broker,
    id: EnrolmentId,
    request: Digest,
    now: Timestamp,
}

impl Step<'_> {
    /// Runs `gates` if the enrolment is in the state `due`. Any refusal by them ends it for good.
    async fn run(
        &self,
        due: State,
        gates: impl AsyncFnOnce(&Enrolment) -> Result<Bytes>,
    ) -> Result<Bytes, Refusal> {
        let stored = self.broker.store.enrolment(self.id).await?;
        // The host has seen a credential that goes with hardware Evidence, so it must not stand in for that.
        let Some(enrolment) = stored.filter(|stored| !matches!(stored.origin, Origin::Voucher(_))) else {
            return Err(self.refusal(Code::IdMismatch.because("no enrolment that can bootstrap has this id")));
        };
        match &enrolment.answer {
            Some(Answer { refusal: Some(error), artifact, .. }) => {
                return Err(Refusal { error: error.clone(), result: Some(artifact.clone()) });
            }
            Some(answer) if answer.request == self.request => return Ok(answer.artifact.clone()),
            _ => {}
        }
        // A message out of turn changes nothing, so it cannot undo a bootstrap that has moved on.
        match enrolment.state {
            state if state == due => {}
            State::AwaitingAttesterProof => {
                return Err(self.refusal(Code::IdMismatch.because("Phase 1 has not passed")));
            }
            _ => return Err(self.refusal(Code::IdentityReuse.because("this enrolment has been used"))),
        }
        let outcome = match due {
            _ if self.now < enrolment.deadline => gates(&enrolment).await,
            State::AwaitingEvidence => Err(Code::TimeoutPhase2.because("Phase 3 came too late")),
            _ => Err(Code::TimeoutPhase1.because(format!("the enrolment expired at {}", enrolment.deadline))),
        };
        match outcome {
            Err(error) if error.code.class() == Class::Refused => Err(self.fail(&enrolment, error).await?),
            outcome => Ok(outcome?),
        }
    }

    async fn pass_phase1(&self, enrolment: &Enrolment, message: &Phase1) -> Result<Bytes> {
        let (state, row) = (&self.broker.keys.state, self.id.to_string());
        let (factors, _) = state.unwrap(&enrolment.namespace, &row, &enrolment.wrapped)?;
        let authorized = self.still_authorized(enrolment).await?;
        let (validator, phase2) =
            gates::appraise_phase1(&factors, message, authorized)?.release_validator_factor()?;
        // Gate 11, first half: the id is taken, durably, before VF leaves.
        let next = Enrolment {
            deadline: self.now.plus(PHASE_TIMEOUT),
            wrapped: state.wrap(&enrolment.namespace, &row, &factors, Some(&validator)),
            ..self.answered(enrolment, State::AwaitingEvidence, &phase2, None)
        };
        self.broker.store.commit(Batch::default().advance_enrolment(enrolment.state, &next)).await?;
        Ok(phase2)
    }

    async fn pass_phase3(&self, enrolment: &Enrolment, message: &Phase3) -> Result<Bytes> {
        let broker = self.broker;
        let (factors, validator) =
            broker.keys.state.unwrap(&enrolment.namespace, &self.id.to_string(), &enrolment.wrapped)?;
        let validator = validator
            .ok_or_else(|| Code::Unavailable.because("the enrolment has lost its Validator Factor"))?;
        let id = gates::appraise_phase3(&factors, &validator, &message.evidence, self.now)?.to_string();

        let signed = result(broker, &id, self.id.to_string(), Outcome::Bootstrapped, self.now)
            .sign(&broker.keys.signing(self.now).result);
        let identity = self.identity(enrolment, &id, &factors, signed.claims().expires);
        let mut record = self.record(enrolment, &format!("identity:{id}"));
        record.references.clone_from(&identity.info.references);
        // Gate 11, second half: neither the identity nor its credential has been seen before.
        let next = self.answered(enrolment, State::Success, signed.bytes(), None);
        let mut batch =
            Batch::default().advance_enrolment(enrolment.state, &next).add_identity(&identity).record(record);
        if let Origin::Hardware { voucher: Some((voucher, _)), .. } = &enrolment.origin {
            batch = batch.spend_voucher(*voucher);
        }
        broker.store.commit(batch).await?;
        Ok(signed.bytes().clone())
    }

    /// Gate 2: what the enrolment rested on still stands. The outer error is an outage.
    async fn still_authorized(&self, enrolment: &Enrolment) -> Result<Result<()>> {
        let (store, namespace) = (&self.broker.store, &enrolment.namespace);
        Ok(match &enrolment.origin {
            Origin::Hardware { instance, .. } if store.is_barred(namespace, *instance).await? => {
                Err(barred().as_code(Code::IdMismatch))
            }
            Origin::Hardware { .. } => Ok(()),
            Origin::Software(reference) | Origin::Voucher(reference) | Origin::Pod(reference, _) => {
                match store.reference_by_id(namespace, &reference.id).await? {
                    Some(stored) if stored.revoked.is_none() => Ok(()),
                    _ => Err(Code::IdMismatch
                        .because(format!("the credential's reference, {}, is revoked", reference.name))),
                }
            }
        })
    }

    fn identity(&self, enrolment: &Enrolment, id: &str, factors: &Factors, expires: Timestamp) -> Identity {
        let namespace = &enrolment.namespace;
        let info = IdentityInfo::builder()
            .id(id.into())
            .namespace(namespace.clone())
            .created(self.now)
            .expires(expires);
        let (info, wrapped, credential, instance) = match enrolment.origin.clone() {
            // Its reports speak for it from now on, so the IF is not kept.
            Origin::Hardware { facts, references, instance, voucher } => (
                info.facts(*facts).references(references).build(),
                None,
                voucher.map(|(_, reference)| reference),
                instance,
            ),
            Origin::Software(reference) | Origin::Voucher(reference) | Origin::Pod(reference, _) => {
                let info = info
                    .facts(Facts::new(SOFTWARE, Basis::Software))
                    .references(vec![reference.name])
                    .build();
                (
                    info,
                    Some(self.broker.keys.state.wrap(namespace, id, factors, None)),
                    Some(reference.id),
                    if let Origin::Pod(_, pod) = enrolment.origin { Some(pod) } else { None },
                )
            }
        };
        Identity { info, binding_factor: factors.binding, wrapped, cnf: None, credential, instance }
    }

    /// Moves to `FAIL`. An enrolment fails once, which bounds these records.
    async fn fail(&self, enrolment: &Enrolment, error: Error) -> Result<Refusal> {
        let record = self.record(enrolment, "guest").denied(&error);
        let error = error.recorded_as(&record.id);
        let result = self.failure_result(error.code);
        let next = self.answered(enrolment, State::Fail, &result, Some(error.clone()));
        self.broker
            .store
            .commit(Batch::default().advance_enrolment(enrolment.state, &next).record(record))
            .await?;
        Ok(Refusal { error, result: Some(result) })
    }

    /// The enrolment in its next state, without its secrets.
    fn answered(
        &self,
        enrolment: &Enrolment,
        state: State,
        artifact: &Bytes,
        refusal: Option<Error>,
    ) -> Enrolment {
        let answer = Answer { request: self.request, artifact: artifact.clone(), refusal };
        Enrolment { state, wrapped: Vec::new(), answer: Some(answer), ..enrolment.clone() }
    }

    fn record(&self, enrolment: &Enrolment, actor: &str) -> Record {
        Record::new(self.now, Some(&enrolment.namespace), actor, "bootstrap", audit::Outcome::Attested)
    }

    fn refusal(&self, error: Error) -> Refusal {
        Refusal { result: Some(self.failure_result(error.code)), error }
    }

    fn failure_result(&self, code: Code) -> Bytes {
        let failure = result(self.broker, "", self.id.to_string(), Outcome::Failed(code), self.now);
        failure.sign(&self.broker.keys.signing(self.now).result).bytes().clone()
    }
}
