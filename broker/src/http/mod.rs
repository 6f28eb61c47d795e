//! HTTP: handlers parse, call and render. One module for each protocol.

pub(crate) mod admin;
mod endpoint;
mod intake;
mod kbs;
mod native;
mod observe;
mod openapi;
mod service;
mod workloads;

use actix_web::{
    HttpRequest, HttpResponse, HttpResponseBuilder,
    http::{
        StatusCode,
        header::{self, HeaderMap},
    },
    middleware::from_fn,
    web::{self, Data, ServiceConfig},
};
pub(crate) use endpoint::{Content, Endpoint};
use intake::{for_guest, read_body};
pub(crate) use intake::{limit_connections, limit_rate, limit_stalls};
use keyvouch_protocol::{Class, Code, Digest, Error, cbor, json, reply::Problem};
pub(crate) use observe::observe;

use crate::{ServiceRole, broker::Broker, console, telemetry};

const ADMIN: &str = keyvouch_protocol::admin::PREFIX;
const KBS: &str = keyvouch_protocol::kbs::PREFIX;

/// Every endpoint, in groups with a name and the prefix of their paths.
fn groups(role: ServiceRole) -> Vec<(&'static str, &'static str, Vec<Endpoint>)> {
    vec![
        ("guests", "", native::endpoints(role)),
        ("trustee", KBS, if role == ServiceRole::Both { kbs::endpoints() } else { Vec::new() }),
        ("administration", ADMIN, admin::endpoints()),
        ("workloads", "", workloads::endpoints()),
        ("service", "", service::endpoints()),
        ("console", "", console::endpoints()),
    ]
}

pub(crate) fn routes(config: &mut ServiceConfig, role: ServiceRole) {
    for (_, prefix, endpoints) in groups(role) {
        let (scope, resources) = (web::scope(prefix), endpoint::resources(endpoints));
        match prefix {
            ADMIN => config.service(
                scope
                    .service(resources)
                    .default_service(web::to(no_route))
                    .wrap(from_fn(admin::require_administrator)),
            ),
            KBS => config.service(scope.service(resources).default_service(web::to(kbs::no_plugin))),
            _ => config.service(resources),
        };
    }
    config.default_service(web::to(no_route));
}

async fn no_route(broker: Data<Broker>) -> HttpResponse {
    refuse(&broker, Code::NotFound.because("there is no such route"))
}

/// `error`, as the answer to the request that this task serves.
fn stamped(mut error: Error) -> Error {
    error.request_id = telemetry::request_id();
    error
}

pub(crate) fn refuse(broker: &Broker, error: Error) -> HttpResponse {
    problem(broker, &stamped(error).into())
}

fn problem(broker: &Broker, problem: &Problem) -> HttpResponse {
    refusal(broker, &problem.error, problem.status)
        .content_type("application/problem+json")
        .body(json::encode(problem))
}

/// Counts or logs an error, and starts its response.
fn refusal(broker: &Broker, error: &Error, status: u16) -> HttpResponseBuilder {
    broker.note(error);
    let mut response = HttpResponse::build(StatusCode::from_u16(status).unwrap_or(StatusCode::FORBIDDEN));
    if error.code.class() == Class::Unavailable {
        response.insert_header((header::RETRY_AFTER, "1"));
    }
    if error.code == Code::Unauthenticated {
        response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
    }
    response
}

fn bearer(fields: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = fields.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

/// What an approval is tied to.
fn request_digest(request: &HttpRequest, query: &str, body: &[u8]) -> Digest {
    Digest::of(&cbor::encode(&(request.method().as_str(), request.path(), query, Digest::of(body))))
}
