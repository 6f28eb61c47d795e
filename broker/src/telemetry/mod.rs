//! Metrics, traces and the id of each request. No label or span names a key, a guest or a namespace.

mod metrics;
mod trace;

use std::{sync::Arc, time::Duration};

use keyvouch_protocol::{Code, Error, Result, audit::Outcome};
use keyvouch_storage::Observer;
pub(crate) use metrics::Metrics;
use opentelemetry::{KeyValue, trace::TracerProvider};
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithExportConfig};
use opentelemetry_sdk::{
    Resource,
    metrics::SdkMeterProvider,
    trace::{SdkTracer, SdkTracerProvider},
};
pub(crate) use trace::{Request, request_id, step};

/// How long one export may take, and how long a collector may hold up the end of the service.
const EXPORT_TIMEOUT: Duration = Duration::from_secs(5);
const LAST_EXPORT: Duration = Duration::from_secs(2);

pub(crate) struct Telemetry {
    pub(crate) metrics: Metrics,
    registry: prometheus::Registry,
    meters: SdkMeterProvider,
    /// Only with a collector. Exports run on threads of their own, and drop what does not fit their queue.
    traces: Option<(SdkTracerProvider, SdkTracer)>,
}

impl Telemetry {
    pub(crate) fn start(collector: Option<&str>, replica: &str) -> Result<Arc<Self>> {
        let about = [("service.version", env!("CARGO_PKG_VERSION")), ("service.instance.id", replica)];
        let resource = Resource::builder()
            .with_service_name("keyvouch")
            .with_attributes(about.map(|(name, value)| KeyValue::new(name, value.to_owned())))
            .build();
        let registry = prometheus::Registry::new();
        let scraped = opentelemetry_prometheus::exporter().with_registry(registry.clone());
        let scraped = scraped.without_target_info().scope_info_enabled(false).build().map_err(unusable)?;
        let (mut meters, mut traces) =
            (SdkMeterProvider::builder().with_resource(resource.clone()).with_reader(scraped), None);
        if let Some(url) = collector.map(|url| url.trim_end_matches('/')) {
            let metrics = MetricExporter::builder().with_http().with_endpoint(format!("{url}/v1/metrics"));
            meters = meters
                .with_periodic_exporter(metrics.with_timeout(EXPORT_TIMEOUT).build().map_err(unusable)?);
            let spans = SpanExporter::builder().with_http().with_endpoint(format!("{url}/v1/traces"));
            let spans = spans.with_timeout(EXPORT_TIMEOUT).build().map_err(unusable)?;
            let provider =
                SdkTracerProvider::builder().with_resource(resource).with_id_generator(trace::RequestIds);
            let provider = provider.with_batch_exporter(spans).build();
            traces = Some((provider.clone(), provider.tracer("keyvouch")));
        }
        let meters = meters.build();
        Ok(Arc::new(Self { metrics: Metrics::new(&meters), registry, meters, traces }))
    }

    /// Prometheus's text format.
    pub(crate) fn scrape(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    /// Sends what is left, unless the collector is slow to take it.
    pub(crate) async fn stop(self: Arc<Self>) {
        let (done, flushed) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || {
            let traces =
                self.traces.as_ref().map(|(provider, _)| provider.shutdown_with_timeout(LAST_EXPORT));
            done.send((traces, self.meters.shutdown())).is_ok()
        });
        if !matches!(tokio::time::timeout(LAST_EXPORT, flushed).await, Ok(Ok((None | Some(Ok(())), Ok(())))))
        {
            tracing::warn!("the collector did not take the last traces and metrics");
        }
    }
}

impl Observer for Telemetry {
    fn request_id(&self) -> Option<String> {
        request_id()
    }

    fn committed(&self, records: &[(Outcome, Option<Code>)], waited: Duration) {
        self.metrics.committed(records, waited);
        trace::past_step("commit", waited);
    }
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    Code::BadInput.because(format!("otlp_endpoint: {cause}"))
}
