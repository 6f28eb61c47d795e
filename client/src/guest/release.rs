//! Renewal and release: a fresh key, bound to a fresh session by fresh Evidence.

use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Bytes, Clock, Result, cbor,
    eca::{
        ResultReply,
        renewal::{Format, Proof, RenewRequest, Renewal, Terms},
    },
    ensure,
    hpke::PrivateKey,
    key_binding::KeyBinding,
    release::{Attestation, Operation, ReleaseReply, ReleaseRequest},
    reply::{Exchange, route},
    session::Session,
    trust::deployment_name,
};

use super::{Guest, Link, Model, Released, state::Identity};

impl Guest {
    pub(super) async fn release(
        &self,
        link: &mut Link<'_>,
        identity: &mut Identity,
        operations: &[Operation],
    ) -> Result<Vec<Released>> {
        let (session, key) = (link.session().await?, PrivateKey::generate(self.options.suite));
        let binding = KeyBinding::for_distribution(key.public(), &session.id);
        let recipient = binding.key_hash()?;
        let evidence = self.renewal_evidence(link, identity, &session, binding).await?;
        let attestation = match self.options.model {
            Model::BackgroundCheck if !operations.is_empty() => Attestation::Evidence(evidence),
            Model::BackgroundCheck | Model::Passport => {
                let reply: ResultReply = link
                    .post(route::RENEW, &cbor::encode(&RenewRequest { evidence, format: Format::Cwt }))
                    .await?;
                renewed(link, identity, reply.result.clone())?;
                Attestation::Result(reply.result)
            }
        };
        if operations.is_empty() {
            return Ok(Vec::new());
        }
        let request = ReleaseRequest {
            session_id: session.id.clone(),
            attestation,
            recipient,
            operations: operations.to_vec(),
        };
        let body = request.sign(&identity.cnf);
        let reply: ReleaseReply = link.post(route::RELEASE, &body).await?;
        if let Some(result) = reply.result {
            renewed(link, identity, result)?;
        }
        link.next_session = Some(reply.next_session);
        let released = Released::open(
            reply.delivery,
            &key,
            &Exchange::new(route::RELEASE, &body).hpke_info(&session.id),
        )?;
        ensure!(
            released.len() == operations.len(),
            ReplyInvalid,
            "the reply does not answer each operation once"
        );
        Ok(released)
    }

    async fn renewal_evidence(
        &self,
        link: &Link<'_>,
        identity: &Identity,
        session: &Session,
        binding: KeyBinding,
    ) -> Result<Bytes> {
        let pin = link.trust().pin();
        let terms = Terms {
            namespace: self.options.namespace.clone(),
            audience: deployment_name(&pin),
            binding_factor: identity.public.binding_factor,
            renewal_factor: identity.public.renewal_factor.clone(),
            session_id: session.id.clone(),
            nonce: session.nonce.clone(),
            cnf: identity.cnf.public(),
            key_bindings: vec![binding],
        };
        let challenge = terms.challenge(&pin);
        let proof = match &identity.factors {
            Some(factors) => Proof::Software(factors.prove(&challenge.procedure_id(&[])).to_vec().into()),
            None => Proof::Hardware(self.attest(challenge.report_data(&[])).await?),
        };
        Ok(Renewal { terms, proof, timestamp: SystemClock.now(), handover: identity.public.handover.clone() }
            .sign(&identity.cnf))
    }
}

/// Takes a new result as the next Renewal Factor.
fn renewed(link: &Link<'_>, identity: &mut Identity, result: Bytes) -> Result<()> {
    link.check_result(&result, &identity.public.id)?;
    (identity.public.renewal_factor, identity.public.handover) = (result, None);
    Ok(())
}
