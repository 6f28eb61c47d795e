//! Each metric. Every label takes its values from a fixed list.

use std::time::Duration;

use keyvouch_protocol::{Code, Timestamp, audit::Outcome};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Gauge, Histogram, MeterProvider},
};

const SECONDS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

pub(crate) struct Metrics {
    requests: Counter<u64>,
    request_time: Histogram<f64>,
    records: Counter<u64>,
    unrecorded: Counter<u64>,
    commit_time: Histogram<f64>,
    root_key_up: Gauge<u64>,
    database_up: Gauge<u64>,
    endorsement_expiry: Gauge<f64>,
}

impl Metrics {
    pub(super) fn new(provider: &impl MeterProvider) -> Self {
        let meter = provider.meter("keyvouch");
        let counter = |name, help| meter.u64_counter(name).with_description(help).build();
        let gauge = |name, help| meter.u64_gauge(name).with_description(help);
        let timer = |name, help| {
            meter
                .f64_histogram(name)
                .with_description(help)
                .with_unit("s")
                .with_boundaries(SECONDS.into())
                .build()
        };
        gauge("keyvouch.build.info", "Always 1.")
            .build()
            .record(1, &[KeyValue::new("version", env!("CARGO_PKG_VERSION"))]);
        Self {
            requests: counter("keyvouch.http.requests", "Requests that were answered."),
            request_time: timer("keyvouch.http.request.duration", "The time to an answer."),
            records: counter("keyvouch.audit.records", "Audit records that were committed."),
            unrecorded: counter(
                "keyvouch.unrecorded.refusals",
                "Refusals and failures that left no audit record.",
            ),
            commit_time: timer(
                "keyvouch.audit.commit.duration",
                "The time until a commit was durable, queueing included.",
            ),
            root_key_up: gauge("keyvouch.root_key.up", "Whether the root key works.").build(),
            database_up: gauge("keyvouch.database.up", "Whether the database answers.").build(),
            endorsement_expiry: meter
                .f64_gauge("keyvouch.endorsement.expiry.timestamp")
                .with_description("When a vendor's first stored endorsement expires.")
                .with_unit("s")
                .build(),
        }
    }

    pub(crate) fn answered(&self, route: &'static str, status: u16, took: Duration) {
        let labels = [KeyValue::new("route", route), KeyValue::new("status", i64::from(status))];
        self.requests.add(1, &labels);
        self.request_time.record(took.as_secs_f64(), &labels[..1]);
    }

    pub(crate) fn refused_unrecorded(&self, code: Code) {
        self.unrecorded.add(1, &[KeyValue::new("code", code.as_str())]);
    }

    /// Without the database, nothing is known of the root key.
    pub(crate) fn probed(&self, database: bool, root_key: bool) {
        self.database_up.record(database.into(), &[]);
        if database {
            self.root_key_up.record(root_key.into(), &[]);
        }
    }

    pub(crate) fn endorsements_expire(&self, vendor: &'static str, at: Option<Timestamp>) {
        self.endorsement_expiry
            .record(at.map_or(f64::INFINITY, |at| at.0 as f64), &[KeyValue::new("vendor", vendor)]);
    }

    pub(super) fn committed(&self, records: &[(Outcome, Option<Code>)], waited: Duration) {
        self.commit_time.record(waited.as_secs_f64(), &[]);
        for (outcome, code) in records {
            self.records.add(
                1,
                &[
                    KeyValue::new("outcome", outcome.to_string()),
                    KeyValue::new("code", code.map_or("", Code::as_str)),
                ],
            );
        }
    }
}
