//! The administrative API: JSON, behind one gate that covers the whole scope.

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse, Route,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    http::header,
    middleware::{Next, from_fn},
    web::{self, Data, Payload, Query, ReqData, ServiceConfig},
};
use keyvouch_protocol::{
    Code, Name, Result,
    admin::{PREFIX, VerifyAudit},
    json,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{no_route, read_body, refuse, resource};
use crate::{
    admin::{Admin, tokens},
    broker::Broker,
};

pub(super) fn routes(config: &mut ServiceConfig) {
    let (get, post, patch, delete) = (web::get, web::post, web::patch, web::delete);
    let scope = web::scope(PREFIX)
        .service(resource("/status").route(to(get(), async |admin, _| Ok(admin.status()))))
        .service(
            resource("/keys")
                .route(to(get(), async |admin, call| admin.broker.store.keys(&call.query()?).await))
                .route(to(post(), async |admin, call| admin.create_key(call.body()?).await)),
        )
        .service(
            resource("/keys/{namespace}/{name:.+}")
                .route(to(get(), async |admin, call| admin.key(&call.name()?).await))
                .route(to(patch(), async |admin, call| admin.update_key(&call.name()?, call.body()?).await)),
        )
        .service(
            resource("/secrets").route(to(post(), async |admin, call| admin.put_secret(call.body()?).await)),
        )
        .service(
            resource("/sealing-keys")
                .route(to(post(), async |admin, call| admin.sealing_key(call.body()?).await)),
        )
        .service(
            resource("/references")
                .route(to(get(), async |admin, call| admin.broker.store.references(&call.query()?).await))
                .route(to(post(), async |admin, call| admin.add_reference(call.body()?).await)),
        )
        .service(
            resource("/references/{namespace}/{name:.+}")
                .route(to(get(), async |admin, call| admin.reference(&call.name()?).await))
                .route(to(delete(), async |admin, call| admin.revoke_reference(&call.name()?).await)),
        )
        .service(
            resource("/credentials")
                .route(to(post(), async |admin, call| admin.issue_credential(call.body()?).await)),
        )
        .service(
            resource("/identities")
                .route(to(get(), async |admin, call| admin.broker.store.identities(&call.query()?).await)),
        )
        .service(
            resource("/identities/{id}")
                .route(to(delete(), async |admin, call| admin.revoke_identity(call.part("id")).await)),
        )
        .service(
            resource("/audit")
                .route(to(get(), async |admin, call| admin.broker.store.audit_records(&call.query()?).await)),
        )
        .service(
            resource("/audit/{id}")
                .route(to(get(), async |admin, call| admin.audit_record(call.part("id")).await)),
        )
        .service(resource("/audit-verifications").route(to(post(), async |admin, call| {
            admin.broker.store.verify_audit(&admin.broker.pin, &call.body::<VerifyAudit>()?.checkpoints).await
        })))
        .default_service(web::to(no_route));
    config.service(scope.wrap(from_fn(require_administrator)));
}

/// Runs before routing within the scope and before any body is read, so a new route is closed by default.
async fn require_administrator(
    broker: Data<Broker>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    let field =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    let token = field
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
        .map(|(_, token)| token.trim_ascii());
    match tokens::authenticate(broker.clone().into_inner(), token).await {
        Ok(admin) => {
            request.extensions_mut().insert(admin);
            next.call(request).await
        }
        Err(error) => Ok(request.into_response(refuse(&broker, error))),
    }
}

/// One request's inputs.
struct Call {
    request: HttpRequest,
    body: web::Bytes,
}

impl Call {
    fn body<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(&self.body)
    }

    fn query<T: DeserializeOwned>(&self) -> Result<T> {
        let query = Query::from_query(self.request.query_string());
        query
            .map(Query::into_inner)
            .map_err(|error| Code::Malformed.because(format!("{:.200}", error.to_string())))
    }

    fn part(&self, name: &str) -> &str {
        self.request.match_info().query(name)
    }

    fn name(&self) -> Result<Name> {
        Name::new(self.part("namespace").parse()?, self.part("name"))
    }
}

fn to<T: Serialize>(
    route: Route,
    handle: impl AsyncFn(&Admin, &Call) -> Result<T> + Copy + 'static,
) -> Route {
    route.to(move |admin: ReqData<Admin>, request: HttpRequest, payload: Payload| async move {
        let answer = async {
            let body = read_body(&request, payload).await?;
            handle(&admin, &Call { request, body }).await
        };
        match answer.await {
            Ok(answer) => HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(answer),
            Err(error) => refuse(&admin.broker, error),
        }
    })
}
