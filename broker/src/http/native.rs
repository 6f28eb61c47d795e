//! The native protocol: CBOR in, signed CBOR out.

use actix_web::{
    HttpRequest, HttpResponse, Resource,
    http::header,
    web::{Data, Payload, ServiceConfig},
};
use keyvouch_protocol::{
    Code, Result, Timestamp, cbor, limits,
    reply::{Exchange, Problem, route},
    session::SessionRequest,
};
use serde::Serialize;

use super::{problem, read_body, refuse, resource};
use crate::{
    ServiceRole,
    broker::Broker,
    release,
    verifier::{self, Refusal},
    watch,
};

pub(super) fn routes(config: &mut ServiceConfig, role: ServiceRole) {
    config.service(resource(route::TRUST).get(trust)).service(signed(
        route::SESSION,
        async |broker, _, body, now| {
            cbor::decode::<SessionRequest>(body)?;
            Ok(broker.new_session(now))
        },
    ));
    if role != ServiceRole::Broker {
        verifier_routes(config);
    }
    if role != ServiceRole::Verifier {
        broker_routes(config);
    }
}

fn verifier_routes(config: &mut ServiceConfig) {
    config
        .service(signed(route::ENROL, async |broker, exchange, body, now| {
            Ok(verifier::enrol(broker, exchange, body, now).await?)
        }))
        .service(signed(route::ENROL_POD, async |broker, exchange, body, now| {
            Ok(verifier::enrol_pod(broker, exchange, body, now).await?)
        }))
        .service(signed(route::WORKLOAD_EVIDENCE, async |broker, _, body, now| {
            Ok(verifier::appraise_caller(broker, body, now).await?)
        }))
        .service(signed(route::PHASE1, async |broker, _, body, now| {
            verifier::phase1(broker, body, now).await
        }))
        .service(signed(route::PHASE3, async |broker, _, body, now| {
            verifier::phase3(broker, body, now).await
        }))
        .service(signed(route::RENEW, async |broker, _, body, now| {
            Ok(verifier::renew(broker, body, now).await?)
        }));
}

fn broker_routes(config: &mut ServiceConfig) {
    config
        .service(signed(route::RELEASE, async |broker, exchange, body, now| {
            Ok(release::request(broker, exchange, body, now).await?)
        }))
        .service(signed(route::WATCH, async |broker, _, body, now| {
            Ok(watch::request(broker, body, now).await?)
        }));
}

async fn trust(broker: Data<Broker>, request: HttpRequest) -> HttpResponse {
    let nonce = request.query_string().strip_prefix("nonce=").and_then(|digits| hex::decode(digits).ok());
    match nonce.filter(|nonce| (16..=limits::OPAQUE).contains(&nonce.len())) {
        Some(nonce) => match broker.begin().await {
            Ok(now) => cose(broker.key_set(nonce.into(), now)),
            Err(outage) => refuse(&broker, outage),
        },
        None => refuse(
            &broker,
            Code::Malformed.because("the query must be nonce= and 16 or more random bytes in hex"),
        ),
    }
}

/// A POST route whose reply or refusal is signed for the request.
fn signed<T: Serialize>(
    path: &'static str,
    handle: impl AsyncFn(&Broker, &Exchange, &[u8], Timestamp) -> Result<T, Refusal> + Copy + 'static,
) -> Resource {
    resource(path).post(move |broker: Data<Broker>, request: HttpRequest, payload: Payload| async move {
        let body = match read_body(&request, payload).await {
            Ok(body) => body,
            Err(error) => return refuse(&broker, error),
        };
        let exchange = Exchange::new(path, &body);
        let outcome = async { handle(&broker, &exchange, &body, broker.begin().await?).await }.await;
        let key = &broker.keys.signing(broker.clock.now()).reply;
        match outcome {
            Ok(reply) => cose(exchange.sign_reply(key, &reply)),
            Err(Refusal { error, result }) => {
                let refusal = Some(exchange.sign_refusal(key, &error).into());
                problem(&broker, &Problem { refusal, result, ..error.into() })
            }
        }
    })
}

fn cose(body: Vec<u8>) -> HttpResponse {
    HttpResponse::Ok()
        .content_type("application/cose")
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .body(body)
}
