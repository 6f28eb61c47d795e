//! The request that a task serves. Its id is also its trace's.

use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use keyvouch_protocol::{Timestamp, crypto};
use opentelemetry::{
    Context, KeyValue, SpanId, TraceId,
    trace::{Link, Span, SpanContext, SpanKind, Status, TraceContextExt, TraceFlags, TraceState, Tracer},
};
use opentelemetry_sdk::trace::{IdGenerator, SdkTracer};

use super::Telemetry;

tokio::task_local! {
    static ID: TraceId;
    static TRACE: Option<(SdkTracer, Context)>;
}

/// One request, from its first byte to its answer.
pub(crate) struct Request {
    id: TraceId,
    trace: Option<(SdkTracer, Context)>,
}

impl Request {
    /// The id is always ours, since audit records carry it. A caller's `traceparent` becomes a link.
    /// It starts with the time, as the ids of those records do, so they can be found without another index.
    pub(crate) fn begin(telemetry: &Telemetry, traceparent: Option<&str>, now: Timestamp) -> Self {
        let id = TraceId::from(u128::from(now.0) << 96 | u128::from_be_bytes(crypto::random()) >> 32);
        let trace = telemetry.traces.as_ref().map(|(_, tracer)| {
            let links = traceparent.and_then(caller).map(Link::with_context).into_iter().collect();
            let span = tracer.span_builder("request").with_kind(SpanKind::Server).with_links(links);
            (
                tracer.clone(),
                Context::new()
                    .with_span(ID.sync_scope(id, || span.start_with_context(tracer, &Context::new()))),
            )
        });
        Self { id, trace }
    }

    pub(crate) fn id(&self) -> String {
        text(self.id)
    }

    pub(crate) async fn serve<T>(&self, work: impl Future<Output = T>) -> T {
        ID.scope(self.id, TRACE.scope(self.trace.clone(), work)).await
    }

    pub(crate) fn end(self, route: &'static str, status: u16) {
        let Some((_, context)) = self.trace else { return };
        let span = context.span();
        span.update_name(route);
        span.set_attributes([
            KeyValue::new("http.route", route),
            KeyValue::new("http.response.status_code", i64::from(status)),
        ]);
        if status >= 500 {
            span.set_status(Status::error("unavailable"));
        }
        span.end();
    }
}

/// `None` in a chore.
pub(crate) fn request_id() -> Option<String> {
    ID.try_with(|id| text(*id)).ok()
}

/// Shows `work` as a span of the request's trace.
pub(crate) fn step<T>(name: &'static str, work: impl Future<Output = T>) -> impl Future<Output = T> {
    let span = TRACE
        .try_with(|trace| trace.as_ref().map(|(tracer, context)| tracer.start_with_context(name, context)));
    Box::pin(work).inspect(move |_| drop(span))
}

/// The same for work that has just ended.
pub(super) fn past_step(name: &'static str, took: Duration) {
    let record = |(tracer, context): &(SdkTracer, Context)| {
        tracer
            .span_builder(name)
            .with_start_time(SystemTime::now() - took)
            .start_with_context(tracer, context)
            .end();
    };
    // Outside a request there is no trace to add to.
    let _ = TRACE.try_with(|trace| trace.as_ref().map(record));
}

/// Gives a new trace the id of its request.
#[derive(Debug)]
pub(super) struct RequestIds;

impl IdGenerator for RequestIds {
    fn new_trace_id(&self) -> TraceId {
        ID.try_with(|id| *id).unwrap_or_else(|_| TraceId::from_bytes(crypto::random()))
    }

    fn new_span_id(&self) -> SpanId {
        SpanId::from_bytes(crypto::random())
    }
}

fn text(id: TraceId) -> String {
    hex::encode(id.to_bytes())
}

fn caller(traceparent: &str) -> Option<SpanContext> {
    let mut fields = traceparent.split('-').skip(1);
    let (trace, span) = (TraceId::from_hex(fields.next()?).ok()?, SpanId::from_hex(fields.next()?).ok()?);
    Some(SpanContext::new(trace, span, TraceFlags::default(), true, TraceState::NONE))
        .filter(SpanContext::is_valid)
}
