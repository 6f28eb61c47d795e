//! A guard inside an actix-web application.
//!
//! ```no_run
//! use actix_web::{App, middleware::from_fn, web};
//! use keyvouch_channel::wimse::{Guard, Workload, actix::attested};
//!
//! # fn example(guard: Guard) {
//! // One for all the workers, or each would accept a proof once.
//! let guard = web::Data::new(guard);
//! let app = App::new()
//!     .app_data(guard.clone())
//!     .wrap(from_fn(attested))
//!     .route("/", web::get().to(async |caller: web::ReqData<Workload>| caller.id.clone()));
//! # }
//! ```

use actix_web::{
    FromRequest, HttpMessage, HttpResponse,
    body::{EitherBody, MessageBody},
    dev::{ServiceRequest, ServiceResponse},
    error::ErrorInternalServerError,
    http::{StatusCode, header},
    middleware::Next,
    web::{Data, Payload},
};
use bytes::Bytes;
use keyvouch_protocol::{Result, json, wimse::wpt};

use super::{
    Guard,
    guard::refusal,
    serve::{BODY_TIMEOUT, SIGNED_BODY, cut_short, too_large},
    workload::is_reserved,
};

/// The middleware. It takes the application's `Data<Guard>`, and gives handlers a `ReqData<Workload>`.
pub async fn attested<B: MessageBody>(
    mut request: ServiceRequest,
    next: Next<B>,
) -> actix_web::Result<ServiceResponse<EitherBody<B>>> {
    let guard = request.app_data::<Data<Guard>>().cloned();
    let guard = guard.ok_or_else(|| ErrorInternalServerError("the application has no Data<Guard>"))?;
    let fields = request.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let target =
        request.uri().path_and_query().map(|target| target.as_str()).filter(|target| target.starts_with('/'));
    let target =
        target.ok_or_else(|| actix_web::error::ErrorBadRequest("the request's target is not a path"))?;
    let message = guard.request(request.method().as_str(), target, fields);
    match guard.check(&message, buffer(&mut request)).await {
        Ok(workload) => {
            request.headers_mut().retain(|name, _| !is_reserved(name.as_str()));
            request.extensions_mut().insert(workload);
            Ok(next.call(request).await?.map_into_left_body())
        }
        Err(error) => {
            let (problem, challenges) = refusal(error, &message);
            let mut response =
                HttpResponse::build(StatusCode::from_u16(problem.status).unwrap_or(StatusCode::FORBIDDEN));
            if challenges {
                response.insert_header((header::WWW_AUTHENTICATE, wpt::SCHEME));
            }
            let response = response.content_type("application/problem+json").body(json::encode(&problem));
            Ok(request.into_response(response).map_into_right_body())
        }
    }
}

/// Reads all of a body, and leaves it in place.
async fn buffer(request: &mut ServiceRequest) -> Result<Bytes> {
    let (head, payload) = request.parts_mut();
    let payload = Payload::from_request(head, payload).await.map_err(|_| cut_short())?;
    let bytes = match tokio::time::timeout(BODY_TIMEOUT, payload.to_bytes_limited(SIGNED_BODY)).await {
        Ok(Ok(Ok(bytes))) => bytes,
        Ok(Err(_)) => return Err(too_large()),
        _ => return Err(cut_short()),
    };
    request.set_payload(bytes.clone().into());
    Ok(bytes)
}
