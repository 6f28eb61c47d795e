//! Those whom an OpenID Connect provider vouches for: administrators, or the pods of a Kubernetes cluster.

use std::{path::PathBuf, sync::Arc, time::Duration};

use jsonwebtoken::{
    AlgorithmFamily, DecodingKey, Validation,
    jwk::{Jwk, PublicKeyUse},
};
use keyvouch_host::{read_text, read_token};
use keyvouch_protocol::{Code, Error, Result, Timestamp, admin::Assignment, ensure, json, limits};
use keyvouch_storage::Remote;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;

/// Seconds for which the provider's keys are kept, so that one that it withdraws stops working.
const KEYS_LIFETIME: u64 = 300;
/// Seconds between fetches, however many tokens name a key that is unknown.
const FETCH_PAUSE: u64 = 5;
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const SUBJECT_LIMIT: usize = 255;

pub(crate) struct OidcConfig {
    pub(crate) issuer: String,
    pub(crate) audience: String,
    /// A URL, or a file.
    pub(crate) jwks: String,
    pub(crate) ca_cert: Option<PathBuf>,
    /// A file with the token that fetching the keys takes.
    pub(crate) bearer: Option<PathBuf>,
    pub(crate) roles_claim: String,
}

pub(crate) struct Provider {
    config: OidcConfig,
    /// `None` if the keys are in a file.
    remote: Option<Remote>,
    keys: Mutex<Keys>,
}

#[derive(Default)]
struct Keys {
    set: Vec<Arc<Jwk>>,
    fetched: Option<Timestamp>,
    /// The latest attempt, and whether it failed.
    tried: Option<(Timestamp, bool)>,
}

#[derive(Deserialize)]
pub(crate) struct Claims {
    pub(crate) sub: String,
    exp: f64,
    #[serde(default)]
    nbf: f64,
    #[serde(flatten)]
    pub(crate) others: serde_json::Map<String, Value>,
}

impl Provider {
    pub(crate) fn new(config: OidcConfig) -> Result<Self> {
        let remote = config
            .jwks
            .contains("://")
            .then(|| Remote::new(&config.jwks, config.ca_cert.as_deref(), FETCH_TIMEOUT));
        let remote = remote.transpose().map_err(|error| error.about("the JWK set"))?;
        if remote.is_none() {
            parse(read_text(config.jwks.as_ref())?.as_bytes()).map_err(|error| error.about(&config.jwks))?;
        }
        Ok(Self { config, remote, keys: Mutex::default() })
    }

    /// The subject of a JWT, and its roles.
    pub(super) async fn verify(&self, token: &[u8], now: Timestamp) -> Result<(String, Vec<Assignment>)> {
        let claims = self.claims(token, now).await?;
        // The claim may be shared with other applications, whose values are not ours to judge.
        let listed: Vec<&str> = match claims.others.get(&self.config.roles_claim) {
            Some(Value::Array(items)) => items.iter().filter_map(Value::as_str).collect(),
            Some(Value::String(text)) => text.split(' ').collect(),
            _ => Vec::new(),
        };
        Ok((claims.sub, listed.into_iter().filter_map(|role| role.parse().ok()).collect()))
    }

    /// The claims of a current JWT from this issuer, for this audience.
    pub(crate) async fn claims(&self, token: &[u8], now: Timestamp) -> Result<Claims> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| refused("it is no token of this broker's, and no JWT"))?;
        let jwk = self.key(header.kid.as_deref(), now).await?;
        let key = DecodingKey::from_jwk(&jwk).map_err(|_| refused("its key is unusable"))?;
        // A key set is public, so anyone could make a MAC with a key in it.
        ensure!(
            key.family() != AlgorithmFamily::Hmac,
            Unauthenticated,
            "a JWT must be signed with a private key"
        );
        let named = jwk.common.key_algorithm.map(|algorithm| algorithm.to_string().parse().ok());
        ensure!(
            named.is_none_or(|algorithm| algorithm == Some(header.alg)),
            Unauthenticated,
            "the JWT's algorithm is not its key's"
        );

        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.config.issuer]);
        validation.set_audience(&[&self.config.audience]);
        validation.set_required_spec_claims(&["iss", "aud", "sub", "exp"]);
        // Times are compared below, with the request's own reading of the clock.
        (validation.validate_exp, validation.validate_nbf) = (false, false);
        let claims: Claims = jsonwebtoken::decode(token, &key, &validation)
            .map_err(|_| refused("its signature, issuer or audience is wrong, or it lacks sub or exp"))?
            .claims;
        let [from, until] = [claims.nbf, claims.exp].map(|seconds| Timestamp(seconds as u64));
        ensure!(now < until, Unauthenticated, "the JWT expired at {until}");
        ensure!(from <= now.plus(limits::CLOCK_SKEW), Unauthenticated, "the JWT is not valid yet");
        ensure!(
            (1..=SUBJECT_LIMIT).contains(&claims.sub.len()),
            Unauthenticated,
            "the JWT's subject is unusable"
        );
        Ok(claims)
    }

    async fn key(&self, id: Option<&str>, now: Timestamp) -> Result<Arc<Jwk>> {
        let mut keys = self.keys.lock().await;
        let find = |keys: &Keys| {
            let fresh = keys.fetched.is_some_and(|at| now.is_within(KEYS_LIFETIME, at));
            let is_meant =
                |key: &&Arc<Jwk>| id.map_or(keys.set.len() == 1, |_| key.common.key_id.as_deref() == id);
            keys.set.iter().find(is_meant).filter(|_| fresh).cloned()
        };
        if find(&keys).is_none() && keys.tried.is_none_or(|(at, _)| !now.is_within(FETCH_PAUSE, at)) {
            let fetched =
                self.fetch().await.inspect_err(|cause| tracing::error!(%cause, "cannot get the OIDC keys"));
            keys.tried = Some((now, fetched.is_err()));
            if let Ok(set) = fetched {
                (keys.set, keys.fetched) = (set, Some(now));
            }
        }
        find(&keys).ok_or_else(|| match keys.tried {
            Some((_, true)) => Code::Unavailable.because("the identity provider's keys are unavailable"),
            _ => refused("the identity provider has no such key"),
        })
    }

    async fn fetch(&self) -> Result<Vec<Arc<Jwk>>> {
        let Some(remote) = &self.remote else {
            return parse(read_text(self.config.jwks.as_ref())?.as_bytes());
        };
        let failed = |error: reqwest::Error| Code::Unavailable.because(Remote::cause(&error));
        let mut request = remote.client.get(remote.url.clone());
        if let Some(file) = &self.config.bearer {
            request = request.bearer_auth(String::from_utf8_lossy(read_token(file)?.expose()));
        }
        let response = request.send().await;
        let (mut response, mut body) =
            (response.and_then(reqwest::Response::error_for_status).map_err(failed)?, Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
            ensure!(body.len() <= limits::BODY, LimitExceeded, "the key set is too large");
        }
        parse(&body)
    }
}

/// The signing keys in a JWK set. One of a kind that is unknown here does not spoil the others.
fn parse(bytes: &[u8]) -> Result<Vec<Arc<Jwk>>> {
    let set: Value = json::decode(bytes)?;
    let keys = set["keys"].as_array().into_iter().flatten().filter_map(|key| Jwk::deserialize(key).ok());
    let signs = |key: &Jwk| matches!(key.common.public_key_use, None | Some(PublicKeyUse::Signature));
    let keys: Vec<_> = keys.filter(signs).map(Arc::new).collect();
    ensure!(!keys.is_empty(), BadInput, "this is not a JWK set with a signing key");
    Ok(keys)
}

fn refused(why: &str) -> Error {
    Code::Unauthenticated.because(format!("the bearer token is refused: {why}"))
}
