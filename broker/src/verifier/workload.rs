//! Evidence for one call between workloads.

use keyvouch_protocol::{
    Result, Timestamp, cbor,
    eca::{
        ResultReply,
        renewal::{Format, ReceivedRenewal, RenewRequest, Terms},
    },
    wimse::{EvidenceRequest, KeyStatement},
};

use super::renew;
use crate::broker::Broker;

/// `POST /v1/workload-evidence`.
pub(crate) async fn appraise_caller(broker: &Broker, body: &[u8], now: Timestamp) -> Result<ResultReply> {
    let request: EvidenceRequest = cbor::decode(body)?;
    request.check(&ReceivedRenewal::parse(&request.evidence)?.renewal.terms)?;
    renew::answer(broker, RenewRequest { evidence: request.evidence, format: Format::Ear }, now).await
}

/// A gate for renewals that confirm a workload's key.
///
/// The caller picks the nonce and writes the timestamp, so it could have had the hardware sign long ago.
/// It cannot foresee a session of ours, so the report is no older than that. The session is not spent.
pub(super) fn key_is_confirmed(broker: &Broker, terms: &Terms, now: Timestamp) -> Result<()> {
    let Some(statement) = KeyStatement::among(&terms.extensions)? else { return Ok(()) };
    broker.keys.open_session(&terms.session_id, now)?;
    statement.check(terms)
}
