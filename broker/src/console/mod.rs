//! The console: static files that call the administrative API. It has no state, session or authority of its own.
//!
//! The token stays in the tab and is sent only by the page's own script, so no other site can ride on it.
//! Trusted Types are required and none can be made, so text cannot become markup.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, header},
    web::{self, Data},
};
use keyvouch_protocol::Code;

use crate::{
    broker::Broker,
    http::{Content, Endpoint, refuse},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";
const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! assets {
    ($($name:literal: $media_type:expr),+ $(,)?) => {
        &[$(($name, $media_type, include_str!(concat!("assets/", $name)))),+]
    };
}

const ASSETS: &[(&str, &str, &str)] = assets![
    "console.css": "text/css; charset=utf-8",
    "icon.svg": "image/svg+xml",
    "access.js": SCRIPT,
    "api.js": SCRIPT,
    "audit.js": SCRIPT,
    "chart.js": SCRIPT,
    "keys.js": SCRIPT,
    "main.js": SCRIPT,
    "record.js": SCRIPT,
    "references.js": SCRIPT,
    "ui.js": SCRIPT,
];

pub(crate) fn endpoints() -> Vec<Endpoint> {
    let page = web::to(async || file(HTML, include_str!("assets/index.html")));
    // The page's links are relative, so that it works under a proxy's prefix.
    let up = web::to(async || {
        file(HTML, r#"<!doctype html><meta http-equiv="refresh" content="0; url=../console">"#)
    });
    vec![
        Endpoint::new(Method::GET, "/console", "The web console", page).gives(Content::Raw("text/html")),
        Endpoint::new(Method::GET, "/console/", "A pointer to the console", up)
            .gives(Content::Raw("text/html")),
        Endpoint::new(Method::GET, "/console/{file}", "A file of the console", web::to(asset))
            .gives(Content::Raw("*/*")),
    ]
}

async fn asset(broker: Data<Broker>, request: HttpRequest) -> HttpResponse {
    match ASSETS.iter().find(|(name, ..)| *name == request.match_info().query("file")) {
        Some((_, media_type, text)) => file(media_type, text),
        None => refuse(&broker, Code::NotFound.because("the console has no such file")),
    }
}

fn file(media_type: &'static str, text: &'static str) -> HttpResponse {
    HttpResponse::Ok()
        .content_type(media_type)
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::REFERRER_POLICY, "no-referrer"))
        .insert_header((header::CROSS_ORIGIN_OPENER_POLICY, "same-origin"))
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .body(text)
}
