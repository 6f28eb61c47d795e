//! The administrator's token.

use std::{path::Path, sync::Arc};

use keyvouch_host::write_private;
use keyvouch_protocol::{
    Code, Digest, Result, Secret,
    audit::{Outcome, Record},
    crypto,
};
use keyvouch_storage::Batch;

use super::Admin;
use crate::broker::Broker;

const FIRST: &str = "admin";

/// Finds who holds a bearer token.
pub(crate) async fn authenticate(broker: Arc<Broker>, token: Option<&[u8]>) -> Result<Admin> {
    let token = token.ok_or_else(|| Code::Unauthenticated.because("the request has no bearer token"))?;
    let name = broker.store.token_name(&Digest::of(token)).await?;
    let name = name.ok_or_else(|| Code::Unauthenticated.because("the token is not one of this broker's"))?;
    Ok(Admin { actor: format!("admin:{name}"), now: broker.clock.now(), broker, _authenticated: () })
}

/// Makes the first token if there is none, or on request. It goes to a file, never to the log.
pub(crate) async fn provide_first(broker: &Broker, file: &Path, reset: bool) -> Result<()> {
    let dev_needs_it = broker.config.dev && !file.exists();
    if broker.store.has_token().await? && !reset && !dev_needs_it {
        return Ok(());
    }
    let random = Secret::new(crypto::b64u(Secret::random(crypto::KEY_LEN).expose()).into_bytes());
    let (token, now) = (Secret::joined(&[b"kvt1.", random.expose()]), broker.clock.now());
    // The file first: a crash between the two then leaves a useless file, not a token that nobody has.
    write_private(file, Secret::joined(&[token.expose(), b"\n"]).expose())?;
    let record = Record::new(now, None, "broker", "token-create", Outcome::Changed).detailed(FIRST);
    broker
        .store
        .commit(Batch::default().set_token(FIRST, &Digest::of(token.expose()), now).record(record))
        .await
}
