//! `/auth` and `/attest`. They establish what a guest is. Whether it is approved is asked for each resource.

use keyvouch_evidence::{Claims, Endorsements, sample, tpm, trustee::Tee};
use keyvouch_policy::{Witness, trustee::token_claims};
use keyvouch_protocol::{
    Bytes, Class, Digest, Namespace, Result, Timestamp,
    audit::{Outcome, Record},
    challenge::Evidence,
    crypto, ensure, json, jws,
    kbs::{Attestation, Handshake, LIFETIME, Request, SignedHandshake},
    session::Session,
};
use keyvouch_storage::Batch;
use serde_json::{Value, json};

use super::open_cookie;
use crate::{
    broker::Broker,
    endorsements::{self, Lists},
    load::Source,
    verifier::match_references,
};

/// The cookie, and the nonce. Nothing is stored.
pub(crate) fn challenge(broker: &Broker, body: &[u8], now: Timestamp) -> Result<(String, Bytes)> {
    let tee = Tee::named(&Request::parse(body)?.tee)?;
    let is_real = tee.platform() != sample::PLATFORM.name;
    ensure!(is_real || broker.config.dev, UntrustedRoot, "only `serve --dev` believes sample Evidence");
    let session = broker.keys.signing(now).session.issue(now.plus(LIFETIME));
    Ok((hex::encode([&[tee.number()], &session.id[..]].concat()), session.nonce))
}

/// The token. Whatever else than an outage becomes of an attempt, it spends the nonce.
pub(crate) async fn attest(
    broker: &Broker,
    cookie: Option<&str>,
    body: &[u8],
    now: Timestamp,
) -> Result<String> {
    let (tee, session) = open_cookie(broker, cookie, now)?;
    let spend = Batch::default().spend_session(&session);
    let (attestation, evidence, claims) = match verify(broker, tee, session.get(), body, now).await {
        Err(junk) if junk.code.class() != Class::Unavailable => {
            return broker.store.commit(spend).await.and(Err(junk));
        }
        outcome => outcome?,
    };

    // The Evidence is authentic, so a refusal is recorded.
    let (key, source) = (broker.keys.signing(now), Source::of(claims.instance(), claims.facts()));
    let signed = tee.bound(&claims, &evidence, &attestation).and_then(|annotated| {
        let handshake = Handshake {
            id: Digest::of(&session.get().id),
            issued_at: now,
            expires: now.plus(LIFETIME),
            facts: claims.facts().clone(),
            instance: claims.instance(),
            key: attestation.runtime_data.tee_pubkey,
            annotated,
        };
        handshake.sign(&key.session)
    });
    let (handshake, stored) = match signed {
        Ok(signed) => signed,
        Err(cause) => {
            let record = Record::new(now, None, "guest", "kbs-attest", Outcome::Denied).denied(&cause);
            return Err(broker.deny(Some(source), spend, record, cause).await);
        }
    };
    let claims = claims_of_token(broker, &handshake, now).await;
    broker.store.commit(spend.add_handshake(handshake.get().id, handshake.get().expires, &stored)).await?;
    broker.handshakes.keep(handshake, &stored);
    let jwk =
        json!({ "alg": "EdDSA", "kty": "OKP", "crv": "Ed25519", "x": crypto::b64u(&key.result.public().0) });
    Ok(jws::sign(&json!({ "alg": "EdDSA", "typ": "JWT", "jwk": jwk }), &claims, |message| {
        key.result.sign(message)
    }))
}

async fn verify(
    broker: &Broker,
    tee: Tee,
    session: &Session,
    body: &[u8],
    now: Timestamp,
) -> Result<(Attestation, Evidence, Claims)> {
    let attestation: Attestation = json::decode(body)?;
    ensure!(
        json!(session.nonce) == attestation.runtime_data.nonce,
        NonceMismatch,
        "the nonce is not this session's"
    );
    attestation.runtime_data.tee_pubkey.recipient()?;
    let (evidence, mut held) = (tee.evidence(&attestation)?, Endorsements::new());
    if let Some((anchor, key)) = tpm::pinnable_key(&evidence)
        && broker.store.is_anchored(&evidence.platform, &anchor).await?
    {
        held.insert(tpm::AK.into(), key);
    }
    let claims = endorsements::verify(broker, &evidence, held, Lists::Fetch, now).await?;
    Ok((attestation, evidence, claims))
}

/// A token only names its handshake, so what is long or identifies a chip stays out of it.
/// Its status is for the guest to read, and tells how the namespace `default` would appraise it now.
async fn claims_of_token(broker: &Broker, handshake: &SignedHandshake, now: Timestamp) -> Value {
    let matched =
        match_references(broker, &Namespace::default(), Witness::Handshake(handshake), None, now).await;
    let matched = matched.ok().and_then(Result::ok);
    let mut claims =
        token_claims(handshake.get(), matched.as_ref().map(|(appraised, _)| &appraised.get().vector), false);
    prune(&mut claims);
    claims
}

fn prune(value: &mut Value) {
    if let Value::Object(members) = value {
        members.retain(|name, _| {
            !["additional-evidence", "chip_id", "init_data_claims", "measurements", "uefi_event_logs"]
                .contains(&&**name)
        });
        members.values_mut().for_each(prune);
    }
}
