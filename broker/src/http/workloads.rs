//! The keys that verify workloads' credentials, for software that knows nothing of Keyvouch.

use actix_web::{
    HttpResponse,
    http::{Method, header},
    web::{self, Data},
};
use keyvouch_protocol::{Result, json, wimse};
use serde_json::{Value, json};

use super::{Content, Endpoint, refuse};
use crate::{broker::Broker, release};

/// Seconds for which a copy may be kept.
const REFRESH: u64 = 300;

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        published(
            "/.well-known/jwks.json",
            "The keys of WITs and JWT-SVIDs",
            "application/jwk-set+json",
            jwks,
        ),
        published("/v1/spiffe/bundle", "The SPIFFE trust bundle", "application/json", spiffe_bundle),
        published(
            "/v1/spiffe/bundle.pem",
            "The roots of X.509-SVIDs",
            "application/pem-certificate-chain",
            roots,
        ),
    ]
}

fn jwks(broker: &Broker) -> Result<String> {
    let keys: Vec<_> = broker.keys.each(|keys| keys.issuer.token_jwk("sig"));
    Ok(json::encode(&json!({ "keys": keys })))
}

fn spiffe_bundle(broker: &Broker) -> Result<String> {
    let roots: Result<Vec<Value>> = broker.keys.each(|keys| keys.issuer.authority_jwk(&broker.trust_domain));
    let keys = [roots?, broker.keys.each(|keys| keys.issuer.token_jwk("jwt-svid"))].concat();
    Ok(json::encode(&json!({ "keys": keys, "spiffe_refresh_hint": REFRESH })))
}

fn roots(broker: &Broker) -> Result<String> {
    Ok(release::trust_bundle(broker)?.iter().map(|root| wimse::to_pem("CERTIFICATE", root)).collect())
}

fn published(
    path: &'static str,
    summary: &str,
    media_type: &'static str,
    render: fn(&Broker) -> Result<String>,
) -> Endpoint {
    let route = web::to(move |broker: Data<Broker>| async move {
        match broker.begin().await.and_then(|_| render(&broker)) {
            Ok(body) => HttpResponse::Ok()
                .content_type(media_type)
                .insert_header((header::CACHE_CONTROL, format!("max-age={REFRESH}")))
                .body(body),
            Err(outage) => refuse(&broker, outage),
        }
    });
    Endpoint::new(Method::GET, path, summary, route).gives(Content::Raw(media_type))
}
