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
    middleware::{Next, from_fn},
    web::{self, Data, ServiceConfig},
};
pub use guard::{AdminRoute, Over};
use keyvouch_protocol::admin::PREFIX;
pub use table::admin_routes;

use super::{bearer, no_route, refuse, resource};
use crate::{admin::access::authenticate, broker::Broker};

pub(super) fn routes(config: &mut ServiceConfig) {
    let (mut scope, mut rows) = (web::scope(PREFIX), admin_routes());
    while let Some(path) = rows.first().map(|row| row.path) {
        let methods = rows.extract_if(.., |row| row.path == path);
        scope = scope.service(methods.fold(resource(path), |resource, row| resource.route(row.into_route())));
    }
    config.service(scope.default_service(web::to(no_route)).wrap(from_fn(require_administrator)));
}

/// Runs before routing within the scope and before any body is read, so a new route is closed by default.
async fn require_administrator(
    broker: Data<Broker>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    match authenticate(&broker, bearer(request.headers())).await {
        Ok(caller) => {
            request.extensions_mut().insert(caller);
            next.call(request).await
        }
        Err(error) => Ok(request.into_response(refuse(&broker, error))),
    }
}
