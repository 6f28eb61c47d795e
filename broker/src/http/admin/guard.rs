//! What stands between an authenticated caller and a handler.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, header},
    web::{self, Data, Payload, Query, ReqData},
};
use keyvouch_protocol::{Code, Name, Namespace, Result, admin::Assignment, ensure, json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    admin::{
        Admin,
        access::{Caller, Need, Scope},
    },
    broker::Broker,
    http::{Content, Endpoint, read_body, refuse, request_digest},
};

/// Where a request says which namespace it concerns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Over {
    /// It concerns them all, so the role must be held in `*`.
    Deployment,
    /// It concerns only the caller.
    Caller,
    /// `{namespace}` in the path.
    Path,
    /// The `namespace` of the query, which defaults to all that the caller may see.
    Listing,
    /// The full name in this member of the body.
    Member(&'static str),
    /// Each of the body's `roles`.
    Roles,
    /// The audit record `{id}`.
    Record,
    /// The identity `{id}`.
    Identity,
    /// The approval `{id}`.
    Approval,
    /// Each role of the token `{id}`.
    Token,
}

/// One row of the table of administrative routes.
pub struct AdminRoute {
    /// The HTTP method.
    pub method: Method,
    /// The path, after `/v1/admin`.
    pub path: &'static str,
    /// The role that it demands.
    pub need: Need,
    /// Where that role must be held.
    pub over: Over,
    endpoint: Endpoint,
}

impl AdminRoute {
    pub(super) fn into_endpoint(self) -> Endpoint {
        self.endpoint
    }
}

/// What a handler takes besides the path.
pub(super) trait Input: Sized {
    fn content() -> Content;
    fn read(call: &Call) -> Result<Self>;
}

pub(super) struct Body<T>(pub(super) T);
pub(super) struct Params<T>(pub(super) T);

impl Input for () {
    fn content() -> Content {
        Content::Nothing
    }

    fn read(_: &Call) -> Result<Self> {
        Ok(())
    }
}

impl<T: DeserializeOwned + JsonSchema> Input for Body<T> {
    fn content() -> Content {
        Content::json::<T>()
    }

    fn read(call: &Call) -> Result<Self> {
        call.body().map(Self)
    }
}

impl<T: DeserializeOwned + JsonSchema> Input for Params<T> {
    fn content() -> Content {
        Content::query::<T>()
    }

    fn read(call: &Call) -> Result<Self> {
        call.query().map(Self)
    }
}

pub(super) fn route<I: Input, T: Serialize + JsonSchema>(
    method: Method,
    path: &'static str,
    need: Need,
    over: Over,
    summary: &str,
    handle: impl AsyncFn(&Admin, &Call, I) -> Result<T> + Copy + 'static,
) -> AdminRoute {
    let guarded = move |broker: Data<Broker>,
                        caller: ReqData<Caller>,
                        request: HttpRequest,
                        payload: Payload| async move {
        let answer = async {
            let (body, query) = (read_body(&broker, &request, payload).await?, request.query_string().into());
            let mut call = Call { request, query, body: body.to_vec() };
            let scopes = call.scopes(&broker, &caller, need, over).await?;
            let admin = caller.into_inner().admit(
                broker.clone().into_inner(),
                need,
                scopes,
                request_digest(&call.request, &call.query, &call.body),
            )?;
            handle(&admin, &call, I::read(&call)?).await
        };
        match answer.await {
            Ok(answer) => HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(answer),
            Err(error) => refuse(&broker, error),
        }
    };
    let endpoint =
        Endpoint::new(method.clone(), path, &format!("{summary}. Needs {}", need.as_str()), web::to(guarded));
    AdminRoute {
        endpoint: endpoint.takes(I::content()).gives(Content::json::<T>()),
        method,
        path,
        need,
        over,
    }
}

/// One request's inputs.
pub(super) struct Call {
    request: HttpRequest,
    query: String,
    body: Vec<u8>,
}

#[derive(Deserialize)]
struct Listing {
    namespace: Option<Namespace>,
}

impl Call {
    fn body<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(&self.body)
    }

    fn query<T: DeserializeOwned>(&self) -> Result<T> {
        Query::from_query(&self.query).map(Query::into_inner).map_err(malformed)
    }

    /// `{id}` in the path.
    pub(super) fn id(&self) -> &str {
        self.request.match_info().query("id")
    }

    pub(super) fn namespace(&self) -> Result<Namespace> {
        self.request.match_info().query("namespace").parse()
    }

    pub(super) fn name(&self) -> Result<Name> {
        Name::new(self.namespace()?, self.request.match_info().query("name"))
    }

    /// Where the request reaches. A row that is missing counts as the deployment's, so that a caller
    /// who is confined to namespaces cannot tell it from another tenant's.
    async fn scopes(
        &mut self,
        broker: &Broker,
        caller: &Caller,
        need: Need,
        over: Over,
    ) -> Result<Vec<Scope>> {
        let store = &broker.store;
        let of_roles = |roles: Vec<Assignment>| roles.into_iter().map(|role| role.namespace).collect();
        Ok(match over {
            Over::Deployment => vec![None],
            Over::Caller => caller.scopes(need).cloned().collect(),
            Over::Path => vec![Some(self.namespace()?)],
            Over::Listing => vec![self.confine_listing(caller, need)?],
            Over::Member(member) => vec![Some(self.member::<Name>(member)?.namespace().clone())],
            Over::Roles => of_roles(self.member("roles")?),
            Over::Record => {
                let record = store.audit_record(&self.id().to_ascii_lowercase()).await?;
                vec![record.and_then(|record| record.namespace)]
            }
            Over::Identity => {
                let identity = store.identity(&self.id().to_ascii_lowercase()).await?;
                vec![identity.map(|identity| identity.info.namespace)]
            }
            Over::Approval => {
                vec![store.approval(self.id(), broker.clock.now()).await?.map(|approval| approval.namespace)]
            }
            Over::Token => store.token(self.id()).await?.map_or(vec![None], |token| of_roles(token.roles)),
        })
    }

    /// Writes a confined caller's namespace into the query, which is all that the handler sees.
    fn confine_listing(&mut self, caller: &Caller, need: Need) -> Result<Scope> {
        let (named, held) = (self.query::<Listing>()?.namespace, caller.scopes(need).collect::<Vec<_>>());
        let (None, Some(Some(own)), false) = (&named, held.first(), held.contains(&&None)) else {
            return Ok(named);
        };
        let only = held.iter().all(|scope| scope.as_ref() == Some(own));
        ensure!(only, BadInput, "the caller has roles in several namespaces: name one with --namespace");
        self.query += &format!("&namespace={own}");
        Ok(Some(own.clone()))
    }

    fn member<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let body: serde_json::Map<String, Value> = self.body()?;
        let member = body.get(name).ok_or_else(|| malformed(format!("missing field `{name}`")))?;
        T::deserialize(member).map_err(malformed)
    }
}

fn malformed(cause: impl ToString) -> keyvouch_protocol::Error {
    Code::Malformed.because(format!("{:.200}", cause.to_string()))
}
