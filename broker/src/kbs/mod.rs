//! The adapter for guests that speak Trustee's protocol. It has no verifier, gate or key of its own.

mod handshake;
mod resource;

use std::sync::Arc;

pub(crate) use handshake::{attest, challenge};
use keyvouch_evidence::trustee::Tee;
use keyvouch_protocol::{
    Code, Digest, Result, Timestamp, ensure, foreign::ForeignKey, json, jws::Jws, kbs::SignedHandshake,
    session::OpenSession,
};
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
pub(crate) use resource::fetch;

use crate::broker::Broker;

/// Bytes of stored handshakes whose parsed form a replica keeps, which takes several times as much.
const CACHED_BYTES: u64 = 512 << 10;

/// What a request for a resource presents.
pub(crate) struct Credentials<'a> {
    pub(crate) cookie: Option<&'a str>,
    pub(crate) bearer: Option<&'a [u8]>,
}

/// Recent handshakes. One never changes, so no replica can have a stale one.
pub(crate) struct Handshakes(Cache<Digest, (Arc<SignedHandshake>, u64), BySize>);

#[derive(Clone)]
struct BySize;

impl<K, V> Weighter<K, (V, u64)> for BySize {
    fn weight(&self, _: &K, (_, size): &(V, u64)) -> u64 {
        *size
    }
}

impl Default for Handshakes {
    fn default() -> Self {
        // A handshake is mostly used once, just after it is made, so newcomers get half the room.
        let options = OptionsBuilder::new()
            .estimated_items_capacity(512)
            .weight_capacity(CACHED_BYTES)
            .hot_allocation(0.5)
            .build();
        let options = options.expect("both capacities are set");
        Self(Cache::with_options(options, BySize, Default::default(), Default::default()))
    }
}

impl Handshakes {
    fn keep(&self, handshake: SignedHandshake, stored: &[u8]) -> Arc<SignedHandshake> {
        let handshake = Arc::new(handshake);
        self.0.insert(handshake.get().id, (Arc::clone(&handshake), stored.len() as u64));
        handshake
    }
}

/// A cookie is the kind of TEE, and then one of the broker's sessions.
fn open_cookie(broker: &Broker, cookie: Option<&str>, now: Timestamp) -> Result<(Tee, OpenSession)> {
    let missing = || Code::SessionInvalid.because("the request has no cookie from /auth");
    let bytes = cookie.and_then(|digits| hex::decode(digits).ok()).unwrap_or_default();
    let (tee, session) = bytes.split_first().ok_or_else(missing)?;
    Ok((Tee::numbered(*tee).ok_or_else(missing)?, broker.keys.open_session(session, now)?))
}

/// The handshake behind a cookie, or failing that behind a token.
async fn attested(
    broker: &Broker,
    credentials: &Credentials<'_>,
    now: Timestamp,
) -> Result<Arc<SignedHandshake>> {
    let by_cookie = async {
        find(broker, Digest::of(&open_cookie(broker, credentials.cookie, now)?.1.get().id), now).await
    };
    match (by_cookie.await, credentials.bearer) {
        (Err(_), Some(token)) => find(broker, named_by_token(broker, token)?, now).await,
        (outcome, _) => outcome,
    }
}

fn named_by_token(broker: &Broker, token: &[u8]) -> Result<Digest> {
    #[derive(serde::Deserialize)]
    struct Claims {
        jti: Digest,
    }
    let keys: Vec<_> = broker.keys.result_keys().into_iter().map(ForeignKey::from).collect();
    let token = str::from_utf8(token).ok().and_then(|text| Jws::parse(text).ok());
    let claims = token.and_then(|token| json::decode::<Claims>(token.payload_signed_by(&keys)?).ok());
    Ok(claims
        .ok_or_else(|| Code::ResultInvalid.because("the token is not from this deployment's /attest"))?
        .jti)
}

async fn find(broker: &Broker, id: Digest, now: Timestamp) -> Result<Arc<SignedHandshake>> {
    let handshake = match broker.handshakes.0.get(&id) {
        Some((handshake, _)) => handshake,
        None => {
            let stored = broker.store.handshake(id).await?;
            let stored = stored.ok_or_else(|| Code::SessionInvalid.because("the session is not attested"))?;
            broker.handshakes.keep(broker.keys.open_handshake(&stored)?, &stored)
        }
    };
    ensure!(
        handshake.get().id == id && now < handshake.get().expires,
        ResultExpired,
        "the attestation has expired"
    );
    Ok(handshake)
}
