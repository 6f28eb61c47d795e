//! Renewal and release: a fresh key, bound to a fresh session by fresh Evidence.

use keyvouch_protocol::{
    Bytes, Result,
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
        let (session, key) = (link.session().await?, PrivateKey::generate(self.options.suite));
        let binding = KeyBinding::for_distribution(key.public(), &session.id);
        let recipient = binding.key_hash()?;
        let mut occasion = Occasion::new(&deployment_name(&link.trust().pin()), &session.id, &session.nonce)
            .binding(binding);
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
