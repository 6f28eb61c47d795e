//! One method on one path. The router and the OpenAPI document are both made from these.

use actix_web::{
    Resource, Route, guard,
    http::{Method, header},
    web::{self, Data},
};
use keyvouch_protocol::Code;
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::refuse;
use crate::broker::Broker;

pub(crate) struct Endpoint {
    pub(super) method: Method,
    /// Within its scope, as actix-web writes patterns.
    pub(super) path: &'static str,
    pub(super) summary: String,
    pub(super) takes: Content,
    pub(super) gives: Content,
    pub(super) route: Route,
}

/// What a request or an answer carries.
#[derive(Clone, Copy)]
pub(crate) enum Content {
    Nothing,
    /// Bytes of this media type.
    Raw(&'static str),
    Json(fn(&mut SchemaGenerator) -> Schema),
    /// The members of this object, as the query.
    Query(fn(&mut SchemaGenerator) -> Schema),
}

impl Content {
    pub(super) fn json<T: JsonSchema>() -> Self {
        Self::Json(SchemaGenerator::subschema_for::<T>)
    }

    pub(super) fn query<T: JsonSchema>() -> Self {
        Self::Query(T::json_schema)
    }
}

impl Endpoint {
    /// `route` has no guard for the method yet.
    pub(crate) fn new(method: Method, path: &'static str, summary: &str, route: Route) -> Self {
        // Some monitors probe with HEAD, whose body actix-web leaves out.
        let route = match path {
            "/healthz" | "/readyz" => route.guard(guard::Any(guard::Get()).or(guard::Head())),
            _ => route.method(method.clone()),
        };
        Self {
            method,
            path,
            summary: summary.into(),
            takes: Content::Nothing,
            gives: Content::Nothing,
            route,
        }
    }

    pub(crate) fn takes(self, takes: Content) -> Self {
        Self { takes, ..self }
    }

    pub(crate) fn gives(self, gives: Content) -> Self {
        Self { gives, ..self }
    }
}

/// A resource for each path, whose other methods get a problem document.
pub(super) fn resources(mut endpoints: Vec<Endpoint>) -> Vec<Resource> {
    let mut resources = Vec::new();
    while let Some(path) = endpoints.first().map(|first| first.path) {
        let methods: Vec<_> = endpoints.extract_if(.., |endpoint| endpoint.path == path).collect();
        let allowed: Vec<_> = methods.iter().map(|endpoint| endpoint.method.as_str()).collect();
        let allowed = header::HeaderValue::try_from(allowed.join(", ")).ok();
        let otherwise = move |broker: Data<Broker>| {
            let mut response = refuse(&broker, Code::MethodNotAllowed.because("the route lacks this method"));
            allowed.clone().map(|allowed| response.headers_mut().insert(header::ALLOW, allowed));
            std::future::ready(response)
        };
        let resource = web::resource(path).default_service(web::to(otherwise));
        resources
            .push(methods.into_iter().fold(resource, |resource, endpoint| resource.route(endpoint.route)));
    }
    resources
}
