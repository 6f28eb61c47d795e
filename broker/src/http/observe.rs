//! Around every request: its id, its trace, its metrics and its line in the log.

use std::{sync::LazyLock, time::Instant};

use actix_web::{
    body::MessageBody,
    dev::{ResourceDef, ServiceRequest, ServiceResponse},
    http::header::{HeaderName, HeaderValue},
    middleware::Next,
    web::Data,
};
use tracing::Instrument;

use super::groups;
use crate::{ServiceRole, broker::Broker, telemetry::Request};

/// Each route's fixed start, its pattern and its label. A path is never a label, as it may name a key.
static ROUTES: LazyLock<Vec<(String, ResourceDef, String)>> = LazyLock::new(|| {
    let paths = groups(ServiceRole::Both).into_iter().flat_map(|(_, prefix, endpoints)| {
        endpoints.into_iter().map(move |endpoint| format!("{prefix}{}", endpoint.path))
    });
    let start = |path: &str| path.split('{').next().unwrap_or_default().to_owned();
    paths.map(|path| (start(&path), ResourceDef::new(path.as_str()), path.replace(":.+", ""))).collect()
});

pub(crate) async fn observe(
    broker: Data<Broker>,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>, actix_web::Error> {
    let route = ROUTES
        .iter()
        .find(|(start, pattern, _)| request.path().starts_with(start) && pattern.is_match(request.path()))
        .map_or("other", |(.., label)| label);
    let traceparent = request.headers().get("traceparent").and_then(|value| value.to_str().ok());
    let (started, serving) =
        (Instant::now(), Request::begin(&broker.telemetry, traceparent, broker.clock.now()));
    let request_id = serving.id();
    // At this level every line has it, whatever the log's level is.
    let span = tracing::error_span!("request", request_id);
    let mut response = serving.serve(next.call(request)).instrument(span.clone()).await?;

    let status = response.status().as_u16();
    span.in_scope(|| tracing::debug!(route, status, "answered"));
    broker.telemetry.metrics.answered(route, status, started.elapsed());
    serving.end(route, status);
    if let Ok(value) = HeaderValue::try_from(request_id) {
        response.headers_mut().insert(HeaderName::from_static("x-request-id"), value);
    }
    Ok(response)
}
