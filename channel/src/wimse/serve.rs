//! A guard on a listener: as a reverse proxy, or as the endpoint that another proxy asks.

use std::{str::FromStr, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::{
    HeaderMap, Request, Response, StatusCode,
    header::{CONTENT_TYPE, HeaderName, HeaderValue, WWW_AUTHENTICATE},
};
use keyvouch_protocol::{
    Code, Error, Result, ensure, json,
    wimse::{Attestation, Message, ProofKind, field, wpt},
};
use tokio::net::TcpListener;

use super::{Guard, Workload, guard::refusal, workload::is_reserved};
use crate::{
    body::{self, Body},
    listen,
    upstream::{self, Upstream},
};

/// Bytes in a body that a signature covers. It is held until its digest has been checked.
pub(super) const SIGNED_BODY: usize = 16 << 20;
pub(super) const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// A proxy that asks before it forwards. It is configured and never guessed, since a caller can send
/// the fields of the other kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proxy {
    /// `auth_request`, which gives the method and the target in `X-Original-Method` and `X-Original-URI`.
    Nginx,
    /// `ext_authz` over HTTP, which repeats the method and the target.
    Envoy,
}

impl FromStr for Proxy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "nginx" => Ok(Self::Nginx),
            "envoy" => Ok(Self::Envoy),
            _ => Err(Code::BadInput.because("the proxies are nginx and envoy")),
        }
    }
}

/// A guard that speaks plain HTTP.
#[derive(Debug)]
pub struct GuardServer {
    guard: Guard,
    role: Role,
}

#[derive(Debug)]
enum Role {
    Forward(Box<Upstream>),
    Advise(Proxy),
}

impl GuardServer {
    /// Forwards the requests that pass to the `http` URL `upstream`, with the caller's identity in `Keyvouch-*` fields.
    pub fn reverse_proxy(guard: Guard, upstream: &str) -> Result<Self> {
        Ok(Self { guard, role: Role::Forward(Upstream::new(upstream)?.into()) })
    }

    /// Answers `proxy` with 200 and those fields, or with the refusal.
    pub fn forward_auth(guard: Guard, proxy: Proxy) -> Self {
        Self { guard, role: Role::Advise(proxy) }
    }

    /// The guard.
    pub fn guard(&self) -> &Guard {
        &self.guard
    }

    /// Serves until `stop`, then lets the requests under way finish.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        let server = Arc::new(self);
        listen::serve(listener, stop, move |request| Arc::clone(&server).answer(request)).await;
    }

    async fn answer(self: Arc<Self>, mut request: Request<Body>) -> Result<Response<Body>> {
        if let Role::Forward(_) = self.role {
            // First, or `Connection` could have a field removed after the proof had vouched for it.
            upstream::strip_hop_by_hop(request.headers_mut());
        }
        let (message, hides_body) = self.original(&request)?;
        let body = async {
            ensure!(
                !hides_body,
                ProofInvalid,
                "the proxy does not show the body, so a signature is good only without one"
            );
            buffer(request.body_mut()).await
        };
        let workload = match self.guard.check(&message, body).await {
            Ok(workload) => workload,
            Err(error) => return Ok(refuse(error, &message)),
        };
        let Role::Forward(upstream) = &self.role else {
            let mut response = Response::new(body::full(""));
            *response.headers_mut() = identify(&workload)?;
            return Ok(response);
        };
        let spent = |name: &&HeaderName| {
            is_reserved(name.as_str())
                || *name == field::AUTHORIZATION && ProofKind::of(&message) == ProofKind::Authorization
        };
        for name in request.headers().keys().filter(spent).cloned().collect::<Vec<_>>() {
            request.headers_mut().remove(name);
        }
        upstream.forward(request, identify(&workload)?).await
    }

    /// The request that the caller made, and whether it may have a body that we are not shown.
    fn original(&self, request: &Request<Body>) -> Result<(Message, bool)> {
        let fields = || request.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let target = upstream::target(request.method(), request.uri())?;
        let received = self.guard.request(request.method().as_str(), target.as_str(), fields());
        let Role::Advise(proxy) = self.role else { return Ok((received, false)) };
        Attestation::presented(&received)?;

        // From here nothing can be removed from the request that the proxy goes on to forward.
        let is_checked =
            |name: &str| [field::WIT, field::WPT, field::EVIDENCE, field::RESULT].contains(&name);
        if let Some((name, _)) = fields().find(|(name, _)| is_reserved(name) && !is_checked(name)) {
            return Err(Code::Malformed.because(format!("a caller may not send {name:.60}")));
        }
        let may_have_body = |method: &str| !matches!(method, "GET" | "HEAD");
        if proxy == Proxy::Envoy {
            let is_cut = received.one("x-envoy-auth-partial-body")? != Some("false");
            let hides_body = is_cut && may_have_body(received.method());
            return Ok((received, hides_body));
        }
        match (received.one("x-original-method")?, received.one("x-original-uri")?) {
            (Some(method), Some(target)) if target.starts_with('/') => {
                let declares_body = received.one("x-original-body")?.is_some_and(|length| length != "0");
                Ok((self.guard.request(method, target, fields()), declares_body || may_have_body(method)))
            }
            _ => Err(Code::Malformed.because("nginx has to set X-Original-Method and X-Original-URI")),
        }
    }
}

/// Reads all of a body, and leaves it in place.
async fn buffer(body: &mut Body) -> Result<Bytes> {
    let bytes =
        match tokio::time::timeout(BODY_TIMEOUT, Limited::new(&mut *body, SIGNED_BODY).collect()).await {
            Ok(Ok(collected)) => collected.to_bytes(),
            Ok(Err(cause)) if cause.is::<LengthLimitError>() => return Err(too_large()),
            _ => return Err(cut_short()),
        };
    *body = body::full(bytes.clone());
    Ok(bytes)
}

pub(super) fn too_large() -> Error {
    Code::LimitExceeded.because(format!("a signed body has at most {SIGNED_BODY} bytes"))
}

pub(super) fn cut_short() -> Error {
    Code::Malformed.because("the body did not arrive whole")
}

fn identify(workload: &Workload) -> Result<HeaderMap> {
    let field = |(name, value): (&'static str, String)| {
        let value =
            value.try_into().map_err(|_| Code::ResultInvalid.because(format!("{name} is not text")))?;
        Ok((HeaderName::from_static(name), value))
    };
    workload.fields().into_iter().map(field).collect()
}

fn refuse(error: Error, request: &Message) -> Response<Body> {
    let (problem, challenges) = refusal(error, request);
    let mut response = Response::new(body::full(json::encode(&problem)));
    *response.status_mut() = StatusCode::from_u16(problem.status).unwrap_or(StatusCode::FORBIDDEN);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    response
        .headers_mut()
        .extend(challenges.then_some((WWW_AUTHENTICATE, HeaderValue::from_static(wpt::SCHEME))));
    response
}
