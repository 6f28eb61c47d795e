//! Enrolment and bootstrap: from nothing to an identity.

use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Clock, Code, Result, Secret, cbor,
    crypto::KEY_LEN,
    eca::{Factors, Phase2Reply, ResultReply, attester, renewal::Handover},
    enrol::{self, CredentialProof, EnrolReply, EnrolRequest},
    hpke::PrivateKey,
    reply::{Exchange, route},
};

use super::{
    Guest, Link,
    state::{Identity, Public, Slot},
};

impl Guest {
    /// An identity other than `refused`. Processes that share a state directory enrol once between them.
    pub(super) async fn enrol(
        &self,
        link: &mut Link<'_>,
        slot: &Slot,
        refused: Option<Identity>,
    ) -> Result<Identity> {
        let _lock = slot.lock().await?;
        let is_new =
            |found: &Identity| refused.as_ref().is_none_or(|refused| refused.public.id != found.public.id);
        if let Some(found) = slot.load()?.filter(is_new) {
            return Ok(found);
        }
        let identity = match &self.options.credential {
            Some(credential) if !credential.with_hardware => {
                bootstrap(link, credential.factors(self.options.artifact.as_ref())?, true).await?
            }
            _ => {
                let factors = self.enrol_hardware(link).await?;
                bootstrap(link, factors, false).await?
            }
        };
        // Before its first use: once a renewal has pinned the key, no other can take its place.
        slot.save(&identity)?;
        Ok(identity)
    }

    /// Pattern A.
    async fn enrol_hardware(&self, link: &mut Link<'_>) -> Result<Factors> {
        let options = &self.options;
        let voucher = options
            .credential
            .as_ref()
            .map(|credential| credential.factors(options.artifact.as_ref()))
            .transpose()?;
        let (session, one_time) = (link.session().await?, PrivateKey::generate(options.suite));
        let key = one_time.public().to_cose();
        let voucher_id = voucher.as_ref().map(|voucher| voucher.id);
        let challenge = enrol::challenge(&link.trust().pin(), &options.namespace, &session, &key, voucher_id);
        let evidence = self.attest(&challenge).await?;
        let procedure_id = challenge.procedure_id(&evidence.devices);
        let credential = voucher.map(|voucher| CredentialProof {
            id: voucher.id,
            mac: voucher.prove(&procedure_id).to_vec().into(),
        });
        let request = EnrolRequest {
            namespace: options.namespace.clone(),
            session_id: session.id.clone(),
            key,
            evidence,
            credential,
        };

        let body = cbor::encode(&request);
        let reply: EnrolReply = link.post(route::ENROL, &body).await?;
        link.next_session = Some(reply.next_session);
        let opened = one_time.open(
            &Exchange::new(route::ENROL, &body).hpke_info(&session.id),
            &reply.sealed,
            |_| Vec::new(),
        )?;
        let factors = opened.first().and_then(|factors| Factors::from_bytes(factors.expose()));
        factors.ok_or_else(|| Code::ReplyInvalid.because("the enrolment reply holds no factors"))
    }
}

/// ECA's three phases. Only a guest without hardware needs the IF afterwards.
async fn bootstrap(link: &Link<'_>, factors: Factors, keep_factors: bool) -> Result<Identity> {
    // Whatever can fail here comes first, while a one-use credential is still unused.
    let cnf = Identity::locked_key(Secret::random(KEY_LEN))?;
    let factors = Factors { instance: factors.instance.locked()?, ..factors };

    let reply: Phase2Reply =
        link.post_until_answered(route::PHASE1, &cbor::encode(&attester::phase1(&factors))).await?;
    let validator = attester::open_phase2(&factors, &reply.phase2)?;
    let (phase3, bootstrap_key) = attester::phase3(&factors, &validator, SystemClock.now());
    let reply: ResultReply = link.post_until_answered(route::PHASE3, &cbor::encode(&phase3)).await?;

    let id = bootstrap_key.public().id().to_string();
    link.check_result(&reply.result, &id)?;
    let handover = Some(Handover::new(bootstrap_key, &cnf.public()));
    let public = Public { id, binding_factor: factors.binding, renewal_factor: reply.result, handover };
    Ok(Identity { cnf, factors: keep_factors.then_some(factors), public })
}
