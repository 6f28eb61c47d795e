//! From a bearer token to an [`Admin`]: who is asking, and whether they may.

use std::sync::Arc;

use keyvouch_protocol::{
    Code, Digest, Namespace, Result, Timestamp,
    admin::{Assignment, Role, TokenInfo},
    ensure, json,
    jws::Jws,
    limits,
};

use super::tokens::PREFIX;
use crate::broker::Broker;

/// One namespace, or with `None` the whole deployment.
pub(crate) type Scope = Option<Namespace>;

/// The role that a route demands. An admin has every role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// An admin.
    Admin,
    /// A sealer.
    Sealer,
    /// An auditor.
    Auditor,
    /// Any of them.
    AnyRole,
}

impl Need {
    fn is_met_by(self, role: Role) -> bool {
        matches!(
            (self, role),
            (Self::AnyRole, _)
                | (_, Role::Admin)
                | (Self::Sealer, Role::Sealer)
                | (Self::Auditor, Role::Auditor)
        )
    }

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Admin => "the role admin",
            Self::Sealer => "the role sealer",
            Self::Auditor => "the role auditor",
            Self::AnyRole => "a role",
        }
    }
}

/// Someone whose credential is good. Only [`authenticate`] makes one.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(super) actor: String,
    pub(super) person: String,
    pub(super) roles: Vec<Assignment>,
    /// `None` for a caller from the identity provider.
    pub(super) token: Option<TokenInfo>,
    _authenticated: (),
}

/// One request that its caller's roles allow. Only [`Caller::admit`] makes one, and every handler takes one.
pub(crate) struct Admin {
    pub(crate) broker: Arc<Broker>,
    pub(crate) now: Timestamp,
    pub(super) caller: Caller,
    /// Where the request reaches.
    pub(super) scopes: Vec<Scope>,
    /// The hash of its method, path and body, which an approval is tied to.
    pub(super) request: Digest,
    _admitted: (),
}

/// Finds who holds a bearer token: one of the broker's own, or the identity provider's.
pub(crate) async fn authenticate(broker: &Broker, bearer: Option<&[u8]>) -> Result<Caller> {
    let bearer = bearer.ok_or_else(|| Code::Unauthenticated.because("the request has no bearer token"))?;
    let now = broker.clock.now();
    if let Some(provider) = broker.oidc.as_ref().filter(|_| !bearer.starts_with(PREFIX)) {
        let (subject, roles) = provider.verify(bearer, now).await?;
        let actor = format!("oidc:{subject}");
        return Ok(Caller { person: actor.clone(), actor, roles, token: None, _authenticated: () });
    }
    let token = broker.store.token_by_hash(&Digest::of(bearer)).await?;
    let token =
        token.ok_or_else(|| Code::Unauthenticated.because("the token is not one of this broker's"))?;
    ensure!(token.revoked.is_none(), Unauthenticated, "the token was revoked");
    if let Some(expires) = token.expires {
        ensure!(now < expires, Unauthenticated, "the token expired at {expires}");
    }
    Ok(Caller {
        actor: format!("admin:{}", token.name),
        person: token.person.clone(),
        roles: token.roles.clone(),
        token: Some(token),
        _authenticated: (),
    })
}

/// Like [`authenticate`], for Trustee's routes, where its administrators' own JWTs may count too.
pub(crate) async fn authenticate_for_kbs(broker: &Broker, bearer: Option<&[u8]>) -> Result<Caller> {
    let (keys, namespace) = &broker.config.kbs_admins;
    let token = bearer.and_then(|bearer| Jws::parse(str::from_utf8(bearer).ok()?).ok());
    let Some(claims) = token.as_ref().and_then(|token| token.payload_signed_by(keys)) else {
        return authenticate(broker, bearer).await;
    };
    let (claims, now): (serde_json::Value, _) = (json::decode(claims)?, broker.clock.now());
    let is_current = claims["exp"].as_u64().is_some_and(|expires| now.0 < expires)
        && claims["nbf"].as_u64().is_none_or(|from| from <= now.plus(limits::CLOCK_SKEW).0);
    ensure!(is_current, Unauthenticated, "the JWT has no exp, or is not valid now");
    // Trustee gives other roles a list of paths, which has no counterpart here.
    ensure!(claims["role"].is_null() || claims["role"] == "admin", Forbidden, "the JWT's role is not admin");
    let (actor, roles) =
        (String::from("kbs-admin"), vec![Assignment { role: Role::Admin, namespace: namespace.clone() }]);
    Ok(Caller { person: actor.clone(), actor, roles, token: None, _authenticated: () })
}

impl Caller {
    /// Lets a request in if the caller has the role in every scope that it reaches.
    ///
    /// The refusal names no scope, since that may have come from a row that the caller may not see.
    pub(crate) fn admit(
        self,
        broker: Arc<Broker>,
        need: Need,
        scopes: Vec<Scope>,
        request: Digest,
    ) -> Result<Admin> {
        ensure!(
            !scopes.is_empty() && scopes.iter().all(|scope| self.may(need, scope.as_ref())),
            Forbidden,
            "this needs {} in each namespace that it concerns, or in * if it names none that exists",
            need.as_str()
        );
        Ok(Admin { now: broker.clock.now(), broker, caller: self, scopes, request, _admitted: () })
    }

    pub(super) fn may(&self, need: Need, scope: Option<&Namespace>) -> bool {
        self.scopes(need).any(|held| held.is_none() || held.as_ref() == scope)
    }

    /// Where the caller has the role.
    pub(crate) fn scopes(&self, need: Need) -> impl Iterator<Item = &Scope> {
        self.roles.iter().filter(move |held| need.is_met_by(held.role)).map(|held| &held.namespace)
    }
}
