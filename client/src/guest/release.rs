//! Renewal and release: a fresh key, bound to a fresh session by fresh Evidence.

use keyvouch_protocol::{
    Bytes, Result,
    crypto::SigningKey,
    eca::renewal::Format,
    ensure,
    hpke::PrivateKey,
    key_binding::KeyBinding,
    release::{Attestation, Operation, ReleaseReply, ReleaseRequest},
    reply::{Exchange, route},
    trust::deployment_name,
};

use super::{Guest, Link, Model, Occasion, Released, state::Identity};

impl Guest {
    pub(super) async fn release(
        &self,
        link: &mut Link<'_>,
        identity: &mut Identity,
        operations: &[Operation],
    ) -> Result<Vec<Released>> {
        // `link` leads to the Verifier, which may not be the broker.
        let mut apart = None;
        if self.verifier.is_some() && !operations.is_empty() {
            apart = Some(Link::open(&self.connection, &self.options.pins, None, link.patience).await?);
        }
        let (session, pin) = match &mut apart {
            Some(broker) => (broker.session().await?, broker.trust().pin()),
            None => (link.session().await?, link.trust().pin()),
        };
        let key = PrivateKey::generate(self.options.suite);
        let binding = KeyBinding::for_distribution(key.public(), &session.id);
        let recipient = binding.key_hash()?;
        let mut occasion =
            Occasion::new(&deployment_name(&pin), &session.id, &session.nonce).binding(binding);
        for operation in operations {
            if let Operation::Issue { form, .. } = operation
                && let Some(key) = form.key()?
            {
                occasion = occasion.binding(key.binding(&session.id));
            }
        }
        let evidence = self.renewal_evidence(link, identity, &occasion).await?;
        let attestation = match self.options.model {
            Model::BackgroundCheck if !operations.is_empty() => Attestation::Evidence(evidence),
            Model::BackgroundCheck | Model::Passport => {
                Attestation::Result(renew(link, identity, evidence).await?)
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
        let (released, result) = match &mut apart {
            Some(broker) => exchange(broker, &request, &identity.cnf, &key).await,
            None => exchange(link, &request, &identity.cnf, &key).await,
        }?;
        if let Some(result) = result {
            renewed(link, identity, result)?;
        }
        Ok(released)
    }
}

/// Sends a request, and opens the reply. In the background-check model that also brings a result.
pub(super) async fn exchange(
    broker: &mut Link<'_>,
    request: &ReleaseRequest,
    signer: &SigningKey,
    key: &PrivateKey,
) -> Result<(Vec<Released>, Option<Bytes>)> {
    let body = request.sign(signer);
    let reply: ReleaseReply = broker.post(route::RELEASE, &body).await?;
    broker.next_session = Some(reply.next_session);
    let info = Exchange::new(route::RELEASE, &body).hpke_info(&request.session_id);
    let released = Released::open(reply.delivery, key, &info)?;
    ensure!(
        released.len() == request.operations.len(),
        ReplyInvalid,
        "the reply does not answer each operation once"
    );
    Ok((released, reply.result))
}

/// Has `evidence` appraised, and keeps the result.
pub(super) async fn renew(link: &Link<'_>, identity: &mut Identity, evidence: Bytes) -> Result<Bytes> {
    let result = link.submit(evidence, Format::Cwt).await?;
    renewed(link, identity, result.clone())?;
    Ok(result)
}

/// Takes a new result as the next Renewal Factor.
fn renewed(link: &Link<'_>, identity: &mut Identity, result: Bytes) -> Result<()> {
    link.check_result(&result, &identity.public.id)?;
    (identity.public.renewal_factor, identity.public.handover) = (result, None);
    Ok(())
}
