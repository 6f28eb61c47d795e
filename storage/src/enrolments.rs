//! Enrolments: credentials, and the state of each ECA bootstrap.

use keyvouch_protocol::{
    Bytes, Code, Digest, Error, Namespace, Result, Timestamp,
    appraisal::{Facts, Matched},
    eca::EnrolmentId,
    json,
};
use serde::{Deserialize, Serialize};

use crate::{
    Batch, Store,
    sql::{Row, outage, raced, sql},
};

/// The states that a bootstrap rests in. ECA's others (`INIT`, `PROVING_TO_ATTESTER` and
/// `VALIDATING`) last only while a request runs, so a crash leaves none of them behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Phase 1 is due.
    AwaitingAttesterProof,
    /// Phase 3 is due.
    AwaitingEvidence,
    /// It yielded an identity.
    Success,
    /// A gate refused, or time ran out.
    Fail,
}

impl State {
    const ALL: [Self; 4] = [Self::AwaitingAttesterProof, Self::AwaitingEvidence, Self::Success, Self::Fail];

    fn as_str(self) -> &'static str {
        match self {
            Self::AwaitingAttesterProof => "AWAITING_ATTESTER_PROOF",
            Self::AwaitingEvidence => "AWAITING_EVIDENCE",
            Self::Success => "SUCCESS",
            Self::Fail => "FAIL",
        }
    }
}

/// How an instance came to be enrolled.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// Patterns B and C: a credential for a software reference, which is the whole enrolment.
    Software(Matched),
    /// A credential for a hardware reference. It accompanies Evidence, and cannot bootstrap.
    Voucher(Matched),
    /// The same as `Software`, for a Kubernetes pod, which is the running instance.
    Pod(Matched, Digest),
    /// Pattern A.
    Hardware {
        /// What the Evidence showed.
        facts: Box<Facts>,
        /// The names of the references that it matched.
        references: Vec<String>,
        /// The running instance.
        instance: Option<Digest>,
        /// The credential that came with it, and the id of that credential's reference.
        voucher: Option<(EnrolmentId, String)>,
    },
}

/// The answer to the latest message, kept so that a lost reply strands nobody.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    /// The hash of that message.
    pub request: Digest,
    /// Phase 2, or a result.
    pub artifact: Bytes,
    /// The refusal, if the result is a failure.
    pub refusal: Option<Error>,
}

/// One enrolment.
#[derive(Clone, Debug)]
pub struct Enrolment {
    /// Its id.
    pub id: EnrolmentId,
    /// The namespace that it joins.
    pub namespace: Namespace,
    /// Where it stands.
    pub state: State,
    /// From this time on the next message is too late.
    pub deadline: Timestamp,
    /// How it came about.
    pub origin: Origin,
    /// Its factors, under the state key.
    pub wrapped: Vec<u8>,
    /// The answer to its latest message.
    pub answer: Option<Answer>,
}

impl Store {
    /// The enrolment with this id.
    pub async fn enrolment(&self, id: EnrolmentId) -> Result<Option<Enrolment>> {
        let read = |row: &Row| {
            let state: String = row.get("state")?;
            Ok(Enrolment {
                id,
                namespace: row.parsed("namespace")?,
                state: State::ALL
                    .into_iter()
                    .find(|known| known.as_str() == state)
                    .ok_or_else(|| outage(&state))?,
                deadline: row.time("deadline")?,
                origin: row.json("origin")?,
                wrapped: row.get("wrapped")?,
                answer: row.nullable("answer", Row::json)?,
            })
        };
        sql!("SELECT * FROM enrolments WHERE id = $1", id.to_string()).one(&self.database, read).await
    }
}

impl Batch {
    /// Adds an enrolment.
    pub fn add_enrolment(self, enrolment: &Enrolment) -> Self {
        self.then(sql!(
            "INSERT INTO enrolments (id, namespace, state, deadline, origin, wrapped) VALUES ($1, $2, $3, $4, $5, $6)",
            enrolment.id.to_string(),
            &enrolment.namespace,
            enrolment.state.as_str(),
            enrolment.deadline,
            json::encode(&enrolment.origin),
            &*enrolment.wrapped,
        ))
    }

    /// Moves an enrolment on, if it is still in the state `from`. Of two racing messages, one wins.
    pub fn advance_enrolment(self, from: State, next: &Enrolment) -> Self {
        let update = sql!(
            "UPDATE enrolments SET state = $3, deadline = $4, wrapped = $5, answer = $6 WHERE id = $1 AND state = $2",
            next.id.to_string(),
            from.as_str(),
            next.state.as_str(),
            next.deadline,
            &*next.wrapped,
            next.answer.as_ref().map(json::encode),
        );
        self.must(update, raced("the enrolment"))
    }

    /// Uses up a credential that accompanied hardware Evidence, or fails with `IDENTITY_REUSE`.
    pub fn spend_voucher(self, id: EnrolmentId) -> Self {
        let update = sql!(
            "UPDATE enrolments SET state = $3, wrapped = $4 WHERE id = $1 AND state = $2",
            id.to_string(),
            State::AwaitingAttesterProof.as_str(),
            State::Success.as_str(),
            &[][..],
        );
        self.must(update, Code::IdentityReuse.because("another instance has used the credential"))
    }
}
