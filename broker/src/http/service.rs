//! What the service says about itself.

use std::sync::{OnceLock, atomic::Ordering};

use actix_web::{
    HttpResponse,
    http::Method,
    web::{self, Data},
};
use keyvouch_protocol::Code;

use super::{Content, Endpoint, groups, openapi, refuse};
use crate::broker::Broker;

const TEXT: &str = "text/plain";

pub(super) fn endpoints() -> Vec<Endpoint> {
    let get = |path, summary, route, media_type| {
        Endpoint::new(Method::GET, path, summary, route).gives(Content::Raw(media_type))
    };
    vec![
        get("/healthz", "Whether the process serves", web::to(async || "ok\n"), TEXT),
        get("/readyz", "Whether the database and the root key work, and if not, why", web::to(ready), TEXT),
        get("/metrics", "Metrics for Prometheus", web::to(metrics), TEXT),
        get("/openapi.json", "This document", web::to(document), "application/json"),
    ]
}

async fn ready(broker: Data<Broker>) -> HttpResponse {
    if broker.draining.load(Ordering::Relaxed) {
        return refuse(&broker, Code::Unavailable.because("the broker is stopping"));
    }
    match broker.ready().await {
        Ok(()) => HttpResponse::Ok().content_type(TEXT).body("ok\n"),
        Err(outage) => refuse(&broker, outage),
    }
}

async fn metrics(broker: Data<Broker>) -> HttpResponse {
    HttpResponse::Ok().content_type(prometheus::TEXT_FORMAT).body(broker.telemetry.scrape())
}

async fn document(broker: Data<Broker>) -> HttpResponse {
    static BY_ROLE: [OnceLock<String>; 3] = [const { OnceLock::new() }; 3];
    let role = broker.config.role;
    let text = BY_ROLE[role as usize].get_or_init(|| openapi::document(groups(role)).to_string());
    HttpResponse::Ok().content_type("application/json").body(text.as_str())
}
