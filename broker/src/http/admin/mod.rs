//! The administrative API: JSON, behind one gate that covers the whole scope.
//!
//! Every route is a row of `table.rs`, and a row cannot be written without the role that it needs and
//! the place where its namespace is found. `guard.rs` checks both before the handler runs.

mod guard;
mod table;

use actix_web::{
    HttpMessage,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    middleware::Next,
    web::Data,
};
pub use guard::{AdminRoute, Over};
use keyvouch_protocol::Code;
pub use table::admin_routes;

use super::{Endpoint, bearer, refuse};
use crate::{admin::access::authenticate, broker::Broker};

pub(super) fn endpoints() -> Vec<Endpoint> {
    admin_routes().into_iter().map(AdminRoute::into_endpoint).collect()
}

/// Runs before routing within the scope and before any body is read, so a new route is closed by default.
pub(super) async fn require_administrator(
    broker: Data<Broker>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    // A token is never sent by a browser unasked, so no other site can forge a request. This is a second line.
    if request.headers().get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none") {
        return Ok(request
            .into_response(refuse(&broker, Code::Forbidden.because("the request comes from another site"))));
    }
    match authenticate(&broker, bearer(request.headers())).await {
        Ok(caller) => {
            request.extensions_mut().insert(caller);
            next.call(request).await
        }
        Err(error) => Ok(request.into_response(refuse(&broker, error))),
    }
}
