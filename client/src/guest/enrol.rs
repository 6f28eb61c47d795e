//! Enrolment and bootstrap: from nothing to an identity.

use keyvouch_host::{SystemClock, read_token};
use keyvouch_protocol::{
    Clock, Code, Error, Name, Result, Secret, cbor,
    crypto::KEY_LEN,
    eca::{Factors, Phase2Reply, ResultReply, attester, renewal::Handover},
    enrol::{self, Credential, CredentialProof, EnrolReply, EnrolRequest},
    hpke::PrivateKey,
    kubernetes::PodRequest,
    reply::{Exchange, route},
    session::Session,
};

use super::{
    Guest, Link, Pod,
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
        let traded = match &self.options.pod {
            Some(pod) => Some(self.trade_token(link, pod).await?),
            None => None,
        };
        let identity = match traded.as_ref().or(self.options.credential.as_ref()) {
            Some(credential) if !credential.with_hardware => {
                bootstrap(link, credential.factors(self.options.artifact.as_ref())?, true).await?
            }
            credential => {
                let factors = self.enrol_hardware(link, credential).await?;
                bootstrap(link, factors, false).await?
            }
        };
        // Before its first use: once a renewal has pinned the key, no other can take its place.
        slot.save(&identity)?;
        Ok(identity)
    }

    /// Pattern B for a pod: its token for a credential.
    async fn trade_token(&self, link: &mut Link<'_>, pod: &Pod) -> Result<Credential> {
        let (reference, token) =
            (Name::new(self.options.namespace.clone(), &pod.reference)?, read_token(&pod.token_file)?);
        let broker = link.trust().keys().enrolment_key.clone();
        let broker =
            broker.ok_or_else(|| Code::ServiceAccountInvalid.because("the broker trusts no cluster"))?;
        let (session, one_time) = (link.session().await?, PrivateKey::generate(self.options.suite));
        let request =
            PodRequest::new(reference, session.id.clone(), one_time.public().to_cose(), &token, &broker)?;
        let text = receive(link, route::ENROL_POD, &cbor::encode(&request), &session, &one_time).await?;
        str::from_utf8(text.expose())
            .unwrap_or_default()
            .parse()
            .map_err(|error: Error| error.as_code(Code::ReplyInvalid))
    }

    /// Pattern A.
    async fn enrol_hardware(&self, link: &mut Link<'_>, credential: Option<&Credential>) -> Result<Factors> {
        let options = &self.options;
        let voucher =
            credential.map(|credential| credential.factors(options.artifact.as_ref())).transpose()?;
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

        let factors = receive(link, route::ENROL, &cbor::encode(&request), &session, &one_time).await?;
        Factors::from_bytes(factors.expose())
            .ok_or_else(|| Code::ReplyInvalid.because("the enrolment reply holds no factors"))
    }
}

/// Sends an enrolment, and opens what its reply seals.
async fn receive(
    link: &mut Link<'_>,
    route: &'static str,
    body: &[u8],
    session: &Session,
    key: &PrivateKey,
) -> Result<Secret> {
    let reply: EnrolReply = link.post(route, body).await?;
    link.next_session = Some(reply.next_session);
    let mut opened =
        key.open(&Exchange::new(route, body).hpke_info(&session.id), &reply.sealed, |_| Vec::new())?;
    opened.pop().ok_or_else(|| Code::ReplyInvalid.because("the enrolment reply is empty"))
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
