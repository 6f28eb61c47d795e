//! The native protocol: CBOR in, signed CBOR out.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, header},
    web::{self, Data, Payload, Query},
};
use keyvouch_protocol::{
    Code, Result, Timestamp, cbor, limits,
    reply::{Exchange, Problem, route},
    session::SessionRequest,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Content, Endpoint, for_guest, problem, read_body, refuse, stamped};
use crate::{
    ServiceRole,
    broker::Broker,
    release,
    verifier::{self, Refusal},
    watch,
};

const COSE: &str = "application/cose";

#[rustfmt::skip]
pub(super) fn endpoints(role: ServiceRole) -> Vec<Endpoint> {
    let mut endpoints = vec![
        Endpoint::new(Method::GET, route::TRUST, "The working keys, signed under the pin", web::to(trust))
            .takes(Content::query::<TrustQuery>()).gives(Content::Raw(COSE)),
        signed(route::SESSION, "Start a session", async |broker, _, body, now| {
            cbor::decode::<SessionRequest>(body)?;
            Ok(broker.new_session(now))
        }),
    ];
    let broker = [
        signed(route::RELEASE, "Release keys to an attested guest",
            async |broker, exchange, body, now| Ok(release::request(broker, exchange, body, now).await?)),
        signed(route::WATCH, "Wait to hear that a key has changed",
            async |broker, _, body, now| Ok(watch::request(broker, body, now).await?)),
    ];
    let verifier = [
        signed(route::RENEW, "Appraise renewal Evidence",
            async |broker, _, body, now| Ok(verifier::renew(broker, body, now).await?)),
        signed(route::ENROL, "Enrol with hardware Evidence",
            async |broker, exchange, body, now| Ok(verifier::enrol(broker, exchange, body, now).await?)),
        signed(route::ENROL_POD, "Enrol with a Kubernetes service-account token",
            async |broker, exchange, body, now| Ok(verifier::enrol_pod(broker, exchange, body, now).await?)),
        signed(route::PHASE1, "ECA Phase 1 in, Phase 2 out",
            async |broker, _, body, now| verifier::phase1(broker, body, now).await),
        signed(route::PHASE3, "ECA Phase 3 in, the first result out",
            async |broker, _, body, now| verifier::phase3(broker, body, now).await),
        signed(route::WORKLOAD_EVIDENCE, "Appraise a WIMSE caller's Evidence",
            async |broker, _, body, now| Ok(verifier::appraise_caller(broker, body, now).await?)),
    ];
    endpoints.extend(broker.into_iter().filter(|_| role != ServiceRole::Verifier));
    endpoints.extend(verifier.into_iter().filter(|_| role != ServiceRole::Broker));
    endpoints
}

#[derive(Deserialize, JsonSchema)]
struct TrustQuery {
    /// 16 or more random bytes, in hex.
    #[schemars(regex(pattern = "^([0-9a-f]{2}){16,256}$"))]
    nonce: String,
}

async fn trust(broker: Data<Broker>, request: HttpRequest) -> HttpResponse {
    let nonce = Query::<TrustQuery>::from_query(request.query_string())
        .ok()
        .and_then(|query| hex::decode(&query.nonce).ok());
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
    summary: &str,
    handle: impl AsyncFn(&Broker, &Exchange, &[u8], Timestamp) -> Result<T, Refusal> + Copy + 'static,
) -> Endpoint {
    let route = web::to(move |broker: Data<Broker>, request: HttpRequest, payload: Payload| async move {
        let body = match read_body(&broker, &request, payload).await {
            Ok(body) => body,
            Err(error) => return refuse(&broker, error),
        };
        let exchange = Exchange::new(path, &body);
        let work = async |now| handle(&broker, &exchange, &body, now).await;
        // A watch lasts, and has to see what changes meanwhile.
        let watch = async || {
            let _place = broker.config.load.watches.take(1)?;
            work(broker.begin().await?).await
        };
        let outcome = if path == route::WATCH { watch().await } else { for_guest(&broker, &work).await };
        let key = &broker.keys.signing(broker.clock.now()).reply;
        match outcome {
            Ok(reply) => cose(exchange.sign_reply(key, &reply)),
            Err(Refusal { error, result }) => {
                let error = stamped(error);
                let refusal = Some(exchange.sign_refusal(key, &error).into());
                problem(&broker, &Problem { refusal, result, ..error.into() })
            }
        }
    });
    Endpoint::new(Method::POST, path, summary, route)
        .takes(Content::Raw("application/cbor"))
        .gives(Content::Raw(COSE))
}

fn cose(body: Vec<u8>) -> HttpResponse {
    HttpResponse::Ok().content_type(COSE).insert_header((header::CACHE_CONTROL, "no-store")).body(body)
}
