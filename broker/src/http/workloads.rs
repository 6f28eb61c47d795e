//! The keys that verify workloads' credentials, for software that knows nothing of Keyvouch.

use actix_web::{
    HttpResponse, Resource,
    http::header,
    web::{Data, ServiceConfig},
};
use keyvouch_protocol::{Result, json, wimse};
use serde_json::{Value, json};

use super::{refuse, resource};
use crate::{broker::Broker, release};

/// Seconds for which a copy may be kept.
const REFRESH: u64 = 300;

pub(super) fn routes(config: &mut ServiceConfig) {
    config
        .service(published("/.well-known/jwks.json", "application/jwk-set+json", jwks))
        .service(published("/v1/spiffe/bundle", "application/json", spiffe_bundle))
        .service(published("/v1/spiffe/bundle.pem", "application/pem-certificate-chain", roots));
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

fn published(path: &str, media_type: &'static str, render: fn(&Broker) -> Result<String>) -> Resource {
    resource(path).get(move |broker: Data<Broker>| async move {
        match broker.begin().await.and_then(|_| render(&broker)) {
            Ok(body) => HttpResponse::Ok()
                .content_type(media_type)
                .insert_header((header::CACHE_CONTROL, format!("max-age={REFRESH}")))
                .body(body),
            Err(outage) => refuse(&broker, outage),
        }
    })
}
