//! Administrators' tokens.
//!
//! Whoever asks for a token sees it, so one that is made through the API belongs to the person who
//! asked. Only the identity provider and the broker's host, which has the root key, bring in a new person.

use std::{fs, path::Path};

use keyvouch_host::{cannot, write_private};
use keyvouch_protocol::{
    Code, Digest, Namespace, Result, Secret, Timestamp,
    admin::{Assignment, IssuedToken, NewToken, Role, SecretText, TokenInfo},
    audit::{Outcome, Record},
    crypto, ensure,
};
use keyvouch_storage::Batch;

use super::Admin;
use crate::broker::Broker;

pub(super) const PREFIX: &[u8] = b"kvt1.";
const FIRST: &str = "admin";
const LONGEST_TTL: u64 = 366 * 86_400;
const MOST_ROLES: usize = 64;

impl Admin {
    /// The router has checked that the caller is an admin wherever the new token has a role.
    pub(crate) async fn create_token(&self, request: NewToken) -> Result<IssuedToken> {
        let (mut info, record) = draft(request, &self.caller.actor, self.now)?;
        info.person.clone_from(&self.caller.person);
        if let Some(parent) = &self.caller.token {
            info.parent = Some(parent.name.clone());
            info.expires = info.expires.min(parent.expires.or(info.expires));
        }
        let (token, hash) = generate();
        self.widen(Batch::default().add_token(&info, &hash), record).await?;
        Ok(IssuedToken::builder().token(SecretText(token)).info(info).build())
    }

    pub(crate) async fn revoke_token(&self, name: &str) -> Result<TokenInfo> {
        let token = self.broker.store.token(name).await?;
        let mut token =
            token.ok_or_else(|| Code::NotFound.because(format!("there is no token {name:.40?}")))?;
        let record = record(&token, &self.caller.actor, "token-revoke", self.now).detailed(name);
        self.narrow(Batch::default().revoke_token(name, self.now), record).await?;
        token.revoked.get_or_insert(self.now);
        Ok(token)
    }
}

/// A token for a new person.
pub(crate) async fn add_person(broker: &Broker, request: NewToken) -> Result<IssuedToken> {
    let ((info, record), (token, hash)) = (draft(request, "host", broker.clock.now())?, generate());
    ensure!(info.name != FIRST, AlreadyExists, "the name {FIRST} belongs to the first token");
    broker.store.commit(Batch::default().add_token(&info, &hash).record(record)).await?;
    Ok(IssuedToken::builder().token(SecretText(token)).info(info).build())
}

/// Makes the first token if there is none, or on request. It goes to a file, never to the log.
pub(crate) async fn provide_first(broker: &Broker, file: &Path, reset: bool) -> Result<()> {
    let exists = broker.store.token(FIRST).await?.is_some();
    let dev_needs_it = broker.config.dev && !file.exists();
    if exists && !reset && !dev_needs_it {
        return Ok(());
    }
    let ((token, hash), now) = (generate(), broker.clock.now());
    let info = new_person(FIRST.into(), vec![Assignment { role: Role::Admin, namespace: None }], now);
    // The file first: a crash between the two then leaves a useless file, not a token that nobody has.
    write_private(file, Secret::joined(&[token.expose(), b"\n"]).expose())?;
    let batch = Batch::default().record(record(&info, "broker", "token-create", now).detailed(FIRST));
    let batch = if exists { batch.reset_token(FIRST, &hash) } else { batch.add_token(&info, &hash) };
    match broker.store.commit(batch).await {
        // A replica that started at the same moment has it.
        Err(lost) if lost.code == Code::AlreadyExists => {
            fs::remove_file(file).map_err(cannot("remove", file))
        }
        outcome => outcome,
    }
}

fn draft(request: NewToken, actor: &str, now: Timestamp) -> Result<(TokenInfo, Record)> {
    let NewToken { name, roles, ttl, .. } = request;
    name.parse::<Namespace>().map_err(|error| error.about("the token's name"))?;
    ensure!((1..=MOST_ROLES).contains(&roles.len()), BadInput, "a token has from 1 to {MOST_ROLES} roles");
    ensure!((1..=LONGEST_TTL).contains(&ttl), BadInput, "a token lasts from 1 second to 366 days");
    let listed: Vec<_> = roles.iter().map(Assignment::to_string).collect();
    let detail = format!("{name}, as [{}], for {ttl} seconds", listed.join(", "));
    let mut info = new_person(name, roles, now);
    info.expires = Some(now.plus(ttl));
    let record = record(&info, actor, "token-create", now).detailed(detail);
    Ok((info, record))
}

fn new_person(name: String, roles: Vec<Assignment>, now: Timestamp) -> TokenInfo {
    TokenInfo::builder().person(format!("admin:{name}")).name(name).roles(roles).created(now).build()
}

fn record(token: &TokenInfo, actor: &str, action: &str, now: Timestamp) -> Record {
    Record::new(now, token.namespace(), actor, action, Outcome::Changed)
}

fn generate() -> (Secret, Digest) {
    let random = Secret::new(crypto::b64u(Secret::random(crypto::KEY_LEN).expose()).into_bytes());
    let token = Secret::joined(&[PREFIX, random.expose()]);
    let hash = Digest::of(token.expose());
    (token, hash)
}
