//! Trustee's protocol. Its clients branch on the status alone: 401 makes them attest again, and any other ends the attempt.

use std::collections::BTreeMap;

use actix_web::{
    HttpRequest, HttpResponse, Route,
    http::{Method, header},
    web::{self, Data, Payload, Query},
};
use keyvouch_policy::trustee::Kind;
use keyvouch_protocol::{
    Class, Code, Error, Name, Result, Secret,
    crypto::from_any_base64,
    ensure, json,
    kbs::{COOKIE, LIFETIME},
    text,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Content, Endpoint, bearer, for_guest, read_body, refusal, request_digest, stamped};
use crate::{
    ServiceRole,
    admin::{
        Admin,
        access::{Need, authenticate_for_kbs},
    },
    broker::Broker,
    kbs::{self, Credentials},
};

const RESOURCE: &str = "/resource/{namespace}/{name:.+}";
const JSON: Content = Content::Raw("application/json");

#[rustfmt::skip]
pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::new(Method::POST, "/auth", "Start a handshake", web::to(auth)).takes(JSON).gives(JSON),
        Endpoint::new(Method::POST, "/attest", "Answer its challenge", web::to(attest)).takes(JSON).gives(JSON),
        Endpoint::new(Method::GET, RESOURCE, "A resource as a JWE, by cookie or token", web::to(resource)).gives(JSON),

        Endpoint::new(Method::POST, RESOURCE, "Set a resource", administer(Need::Admin, async |admin, request, body| {
            admin.put_resource(name(request)?, Secret::joined(&[body])).await.map(|()| None)
        })).takes(Content::Raw("application/octet-stream")),
        Endpoint::new(Method::DELETE, RESOURCE, "Disable a resource", administer(Need::Admin, async |admin, request, _| {
            admin.delete_resource(&name(request)?).await.map(|()| None)
        })),
        Endpoint::new(Method::POST, "/resource-policy", "Set the resource policy", administer(Need::Admin, async |admin, _, body| {
            admin.set_kbs_policy(Kind::Resource, &json::decode::<NewPolicy>(body)?.source()?).await.map(|()| None)
        })).takes(Content::json::<NewPolicy>()),
        Endpoint::new(Method::GET, "/resource-policy", "List resource policies", administer(Need::Auditor, async |admin, _, _| {
            Ok(Some(admin.kbs_policy_ids(Kind::Resource).await?.into()))
        })).gives(Content::json::<Vec<String>>()),
        Endpoint::new(Method::POST, "/attestation-policy", "Set an attestation policy", administer(Need::Admin, async |admin, _, body| {
            let policy: NewPolicy = json::decode(body)?;
            let kind = Kind::with_id(policy.policy_id.as_deref().unwrap_or("default_cpu"))?;
            ensure!(kind != Kind::Resource, PolicyInvalid, "an attestation policy's id is default_cpu or default_gpu");
            admin.set_kbs_policy(kind, &policy.source()?).await.map(|()| None)
        })).takes(Content::json::<NewPolicy>()),
        Endpoint::new(Method::POST, "/reference-value", "Set reference values", administer(Need::Admin, async |admin, _, body| {
            let message: NewValues = json::decode(body)?;
            ensure!(message.kind == "sample", ReferenceInvalid, "reference values come only in the type `sample`");
            admin.set_kbs_values(json::decode(&decode(&message.payload)?)?).await.map(|()| None)
        })).takes(Content::json::<NewValues>()),
        Endpoint::new(Method::GET, "/reference-value/{value}", "Read a reference value", administer(Need::Auditor, async |admin, request, _| {
            admin.kbs_value(request.match_info().query("value")).await.map(Some)
        })).gives(JSON),
    ]
}

pub(super) async fn no_plugin(broker: Data<Broker>) -> HttpResponse {
    let cause = match broker.config.role {
        ServiceRole::Both => "there is no such plugin",
        _ => "a service with --role does not serve Trustee's protocol",
    };
    refuse(&broker, "PluginNotFound", Code::NotFound.because(cause))
}

async fn auth(broker: Data<Broker>, request: HttpRequest, payload: Payload) -> HttpResponse {
    let challenged = async {
        let body = read_body(&broker, &request, payload).await?;
        for_guest(&broker, async |now| kbs::challenge(&broker, &body, now)).await
    };
    match challenged.await {
        Ok((cookie, nonce)) => with_cookie(&cookie).json(json!({ "nonce": nonce, "extra-params": "" })),
        Err(error) => refuse_handshake(&broker, error),
    }
}

async fn attest(broker: Data<Broker>, request: HttpRequest, payload: Payload) -> HttpResponse {
    let cookie = cookie(&request);
    let attested = async {
        let body = read_body(&broker, &request, payload).await?;
        for_guest(&broker, async |now| kbs::attest(&broker, cookie, &body, now).await).await
    };
    match attested.await {
        Ok(token) => with_cookie(cookie.unwrap_or_default()).json(json!({ "token": token })),
        Err(error) => refuse_handshake(&broker, error),
    }
}

async fn resource(broker: Data<Broker>, request: HttpRequest) -> HttpResponse {
    let credentials = Credentials { cookie: cookie(&request), bearer: bearer(request.headers()) };
    let fetched = for_guest(&broker, async |now| {
        let query = Query::<BTreeMap<String, String>>::from_query(request.query_string())
            .map_err(|error| Code::Malformed.because(error))?;
        kbs::fetch(&broker, &credentials, name(&request)?, query.into_inner(), now).await
    });
    match fetched.await {
        Ok(jwe) => HttpResponse::Ok()
            .content_type("application/json")
            .insert_header((header::CACHE_CONTROL, "no-store"))
            .body(jwe.0),
        Err(error) => match error.code {
            Code::SessionInvalid | Code::SessionExpired => refuse(&broker, "TokenNotFound", error),
            Code::ResultInvalid | Code::ResultExpired => refuse(&broker, "TokenVerifierError", error),
            _ => refuse(&broker, "PolicyDeny", error),
        },
    }
}

/// A route for administrators. It reaches the namespace in its path, or without one, all where the caller has the role.
fn administer(
    need: Need,
    handle: impl AsyncFn(&Admin, &HttpRequest, &[u8]) -> Result<Option<Value>> + Copy + 'static,
) -> Route {
    web::to(move |broker: Data<Broker>, request: HttpRequest, payload: Payload| async move {
        let answer = async {
            let caller = authenticate_for_kbs(&broker, bearer(request.headers())).await?;
            let scopes = match request.match_info().get("namespace") {
                Some(namespace) => vec![Some(namespace.parse()?)],
                None => caller.scopes(need).cloned().collect(),
            };
            let body = read_body(&broker, &request, payload).await?;
            let admin = caller.admit(
                broker.clone().into_inner(),
                need,
                scopes,
                request_digest(&request, "", &body),
            )?;
            handle(&admin, &request, &body).await
        };
        match answer.await {
            Ok(Some(answer)) => HttpResponse::Ok().json(answer),
            Ok(None) => HttpResponse::Ok().finish(),
            Err(error) if error.code.class() == Class::Refused => refuse(&broker, "AdminAuthAccess", error),
            Err(error) => refuse(&broker, "InvalidRequest", error),
        }
    })
}

#[derive(Deserialize, JsonSchema)]
struct NewPolicy {
    policy: String,
    policy_id: Option<String>,
}

impl NewPolicy {
    fn source(&self) -> Result<String> {
        text::decode(&decode(&self.policy)?)
    }
}

#[derive(Deserialize, JsonSchema)]
struct NewValues {
    #[serde(rename = "type")]
    kind: String,
    payload: String,
}

fn decode(text: &str) -> Result<Vec<u8>> {
    from_any_base64(text).ok_or_else(|| Code::Malformed.because("the policy or payload is not base64"))
}

/// `repo/type/tag` is the secret `type/tag` in the namespace `repo`.
fn name(request: &HttpRequest) -> Result<Name> {
    let (namespace, local) = (request.match_info().query("namespace"), request.match_info().query("name"));
    ensure!(local.split('/').count() == 2, BadInput, "a resource is named repo/type/tag");
    Name::new(namespace.parse()?, local)
}

fn cookie(request: &HttpRequest) -> Option<&str> {
    let mut pairs = request
        .headers()
        .get_all(header::COOKIE)
        .filter_map(|field| field.to_str().ok())
        .flat_map(|field| field.split(';'));
    pairs.find_map(|pair| pair.trim().strip_prefix(COOKIE)?.strip_prefix('='))
}

/// With no `Path`, a client's jar scopes the cookie to wherever a proxy has put these routes.
fn with_cookie(cookie: &str) -> actix_web::HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response.insert_header((header::SET_COOKIE, format!("{COOKIE}={cookie}; Max-Age={LIFETIME}; HttpOnly")));
    response
}

fn refuse_handshake(broker: &Broker, error: Error) -> HttpResponse {
    let is_plain = error.code.class() == Class::BadInput && error.code != Code::LimitExceeded;
    let mut response = refuse(broker, "AttestationError", error);
    if is_plain {
        *response.status_mut() = actix_web::http::StatusCode::UNAUTHORIZED;
    }
    response
}

/// An error as Trustee's clients read it, with our own members beside.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "TrusteeError")]
pub(super) struct Failure {
    #[serde(rename = "type")]
    kind: String,
    #[serde(flatten)]
    error: Error,
}

fn refuse(broker: &Broker, name: &str, error: Error) -> HttpResponse {
    let (class, mut error) = (error.code.class(), stamped(error));
    let mut response =
        refusal(broker, &error, if class == Class::Refused { 401 } else { error.code.status() });
    let explain =
        error.id.as_ref().map(|id| format!("; `keyvouch explain {id}` has the reason")).unwrap_or_default();
    error.detail = format!("{}: {}{explain}", error.code, error.detail);
    let name = if class == Class::Unavailable { "Unavailable" } else { name };
    response.json(Failure {
        kind: format!("https://github.com/confidential-containers/kbs/errors/{name}"),
        error,
    })
}
