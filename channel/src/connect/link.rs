//! The two ways to reach a server, behind one interface. A link exists only once the server has been admitted.

use hyper::{Method, Request, Response, StatusCode};
use keyvouch_client::Model;
use keyvouch_host::SystemClock;
use keyvouch_protocol::{Class, Clock, Code, Error, Result, json, limits, reply::Problem};
use reqwest::Url;

use super::{ConnectOptions, Context, ecdhe, tls};
use crate::{
    Mode,
    body::{self, Body},
    peer::{Admitted, Attestation, Refusal, Statement},
    tunnel::{self, stream},
};

pub(super) enum Dialer {
    Ecdhe(ecdhe::Dialer),
    Tls(tls::Dialer),
}

pub(super) enum Link {
    Ecdhe(Box<ecdhe::Link>),
    Tls(tls::Link),
}

impl Dialer {
    pub(super) fn new(options: &ConnectOptions) -> Result<Self> {
        let plain =
            |url: &Url| url.query().is_none() && url.fragment().is_none() && !url.authority().contains('@');
        let url = Url::parse(options.url.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https") && plain(url));
        let url =
            url.ok_or_else(|| Code::BadInput.because("the server's URL must look like https://llm.example"))?;
        match options.mode {
            Mode::Ecdhe => ecdhe::Dialer::new(&url, options).map(Self::Ecdhe),
            Mode::Tls => tls::Dialer::new(&url).map(Self::Tls),
        }
    }
}

impl Link {
    pub(super) async fn open(context: &Context) -> Result<(Self, Admitted), Refusal> {
        match &context.dialer {
            Dialer::Ecdhe(dialer) => {
                dialer.open(context).await.map(|(link, peer)| (Self::Ecdhe(link.into()), peer))
            }
            Dialer::Tls(dialer) => dialer.open(context).await.map(|(link, peer)| (Self::Tls(link), peer)),
        }
    }

    pub(super) async fn send(&self, request: Request<Body>) -> Result<Response<Body>> {
        match self {
            Self::Ecdhe(link) => link.send(request).await,
            Self::Tls(link) => link.send(request).await,
        }
    }

    /// Has the server attest again, for this very channel.
    pub(super) async fn challenge(&self, context: &Context) -> Result<Admitted, Refusal> {
        match self {
            Self::Ecdhe(link) => link.challenge(context).await,
            Self::Tls(link) => link.challenge(context).await,
        }
    }

    /// Whether it is known to lead nowhere now.
    pub(super) fn is_lost(&self) -> bool {
        match self {
            Self::Ecdhe(link) => link.is_lost(),
            Self::Tls(link) => link.is_lost(),
        }
    }
}

impl Context {
    pub(super) fn challenge(&self, message: Vec<u8>) -> Request<Body> {
        let query = if self.options.model == Model::Passport {
            format!("?{}", tunnel::PASSPORT)
        } else {
            String::new()
        };
        control(Method::POST, &format!("{}{query}", tunnel::CHALLENGE), message)
    }

    pub(super) async fn judge(
        &self,
        statement: &Statement,
        attestation: &Attestation,
    ) -> Result<Admitted, Refusal> {
        let appraised = self.verifier.appraise(attestation).await?;
        statement.admit(appraised, &self.policy, SystemClock.now())
    }
}

/// One of the protocol's own requests.
pub(super) fn control(method: Method, target: &str, message: Vec<u8>) -> Request<Body> {
    let request = Request::builder().method(method).uri(target).body(body::full(message));
    request.expect("our routes are valid targets")
}

/// The body of the answer to one.
pub(super) async fn reply(response: Response<Body>) -> Result<Vec<u8>> {
    if response.status() != StatusCode::OK {
        return Err(complaint(response, Code::HandshakeInvalid).await);
    }
    stream::collect(response.into_body(), limits::BODY).await.map_err(|error| match error.code {
        Code::LimitExceeded => error.as_code(Code::HandshakeInvalid),
        _ => error,
    })
}

/// What an answer other than 200 amounts to. It may be anyone's, so it is quoted, and its code is only
/// believed where that causes no more than a retry.
pub(super) async fn complaint(response: Response<Body>, otherwise: Code) -> Error {
    let status = response.status();
    let body = stream::collect(response.into_body(), 16 << 10).await.unwrap_or_default();
    let Ok(Problem { error, .. }) = json::decode(&body) else {
        let code = match status {
            StatusCode::PAYLOAD_TOO_LARGE => Code::LimitExceeded,
            StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => Code::UpstreamUnavailable,
            _ if status.is_server_error() => Code::UpstreamUnavailable,
            _ => otherwise,
        };
        return code.because(format!("the answer is {status}, and not from `keyvouch front`"));
    };
    let code = match error.code {
        Code::ChannelClosed => Code::ChannelClosed,
        code if code.class() == Class::Unavailable => Code::UpstreamUnavailable,
        _ => otherwise,
    };
    let quoted = code.because(format!("the server says {}: {:.300}", error.code, error.detail));
    // It ends up in a command for an operator to run.
    let is_id =
        |id: &String| id.len() <= 64 && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    match error.id.filter(is_id) {
        Some(id) => quoted.recorded_as(id),
        None => quoted,
    }
}
