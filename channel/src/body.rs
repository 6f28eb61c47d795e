//! HTTP bodies that stream, and errors as responses.

use bytes::Bytes;
use http_body_util::{BodyExt, Full, combinators::BoxBody};
use hyper::{
    Response, StatusCode,
    header::{CONTENT_TYPE, HeaderValue},
};
use keyvouch_protocol::{Code, Error, json, reply::Problem};

/// A body that passes on each chunk as it comes. An error aborts the message, so it never looks whole.
pub(crate) type Body = BoxBody<Bytes, Error>;

/// A body that is all there.
pub(crate) fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed()
}

/// A body from the network, whose failure has this code.
pub(crate) fn received<B>(body: B, code: Code) -> Body
where
    B: hyper::body::Body<Data = Bytes, Error: std::error::Error + 'static> + Send + Sync + 'static,
{
    body.map_err(move |error| failure(code, "the message broke off", &error)).boxed()
}

/// What went wrong inside an HTTP library: one of our own errors if a body raised it, else the innermost cause.
pub(crate) fn failure(code: Code, what: &str, error: &(dyn std::error::Error + 'static)) -> Error {
    let causes = || std::iter::successors(Some(error), |cause| (*cause).source());
    let ours = causes().find_map(|cause| cause.downcast_ref::<Error>()).cloned();
    ours.unwrap_or_else(|| code.because(format!("{what}: {}", causes().last().unwrap_or(error))))
}

/// An RFC 9457 problem document.
pub(crate) fn problem(error: &Error) -> Response<Body> {
    let status = StatusCode::from_u16(error.code.status()).unwrap_or(StatusCode::BAD_GATEWAY);
    let mut response = Response::new(full(json::encode(&Problem::from(error.clone()))));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    response
}
