//! A link made by key agreement, over whatever HTTP leads to the server.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use hyper::{Request, Response, StatusCode, header::CONTENT_TYPE};
use keyvouch_host::{SystemClock, read_text};
use keyvouch_protocol::{Clock, Code, Result, ensure};
use reqwest::{Certificate, RequestBuilder, Url, redirect};

use super::{
    ConnectOptions, Context,
    link::{complaint, reply},
};
use crate::{
    agreement::{Client, Initiator},
    body::{self, Body},
    peer::{Admitted, Attestation, Refusal},
    tunnel::{self, sealed},
    upstream::is_loopback,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the minute after which load balancers tend to hang up.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);

#[derive(Clone)]
pub(super) struct Dialer {
    base: String,
    http: reqwest::Client,
}

pub(super) struct Link {
    dialer: Dialer,
    id: String,
    client: Client,
    lost: AtomicBool,
}

impl Dialer {
    pub(super) fn new(url: &Url, options: &ConnectOptions) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if url.host_str().is_some_and(is_loopback) {
            builder = builder.no_proxy();
        }
        if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        } else if let Some(file) = &options.authorities {
            let found = Certificate::from_pem_bundle(read_text(file)?.as_bytes()).unwrap_or_default();
            ensure!(!found.is_empty(), BadInput, "{} holds no certificate in PEM", file.display());
            builder = builder.tls_certs_merge(found);
        }
        let http =
            builder.build().map_err(|error| body::failure(Code::BadInput, "cannot set up TLS", &error))?;
        Ok(Self { base: url.as_str().trim_end_matches('/').into(), http })
    }

    pub(super) async fn open(&self, context: &Context) -> Result<(Link, Admitted), Refusal> {
        let (initiator, offer) = Initiator::new(context.options.suite, context.options.model);
        let id = hex::encode(initiator.session_id());
        let post = |route, message: Vec<u8>| {
            self.send(self.request(route, &id).body(message), Code::UpstreamUnavailable)
        };

        let unverified = initiator.receive(&reply(post(tunnel::OFFER, offer).await?).await?)?;
        let appraised = context.verifier.appraise(unverified.attestation()).await?;
        let (confirming, confirmation) = unverified.admit(appraised, &context.policy, SystemClock.now())?;
        let client = confirming.finish(&reply(post(tunnel::CONFIRM, confirmation).await?).await?)?;

        let peer = client.peer().clone();
        Ok((Link { dialer: self.clone(), id, client, lost: AtomicBool::new(false) }, peer))
    }

    fn request(&self, route: &str, id: &str) -> RequestBuilder {
        let request = self.http.post(format!("{}{route}", self.base));
        request.header(tunnel::CHANNEL_FIELD, id).header(CONTENT_TYPE, "application/octet-stream")
    }

    /// `if_cut` is the code for a body that breaks off.
    async fn send(&self, request: RequestBuilder, if_cut: Code) -> Result<Response<Body>> {
        let response = request.send().await.map_err(|error| {
            let error =
                body::failure(Code::UpstreamUnavailable, &format!("no answer from {}", self.base), &error);
            if error.detail.contains("invalid peer certificate") {
                error.as_code(Code::TlsInvalid)
            } else {
                error
            }
        })?;
        Ok(Response::<reqwest::Body>::from(response).map(|outer| body::received(outer, if_cut)))
    }
}

impl Link {
    /// A request is never sent twice: whoever says that it did not arrive may have delivered it.
    pub(super) async fn send(&self, request: Request<Body>) -> Result<Response<Body>> {
        let (number, sealer, opener) = self.client.stream();
        let outer = self.dialer.request(tunnel::STREAM, &self.id).header(tunnel::STREAM_FIELD, number);
        let outer = outer.body(reqwest::Body::wrap(sealed::seal_request(request, sealer)?));
        let response = self.dialer.send(outer, Code::RecordInvalid).await?;
        if response.status() != StatusCode::OK {
            let error = complaint(response, Code::RecordInvalid).await;
            self.lost.fetch_or(error.code == Code::ChannelClosed, Ordering::Relaxed);
            return Err(error);
        }
        sealed::open_response(response.into_body(), opener).await
    }

    pub(super) async fn challenge(&self, context: &Context) -> Result<Admitted, Refusal> {
        let (nonce, statement) = self.client.challenge();
        let answer = reply(self.send(context.challenge(nonce.into())).await?).await?;
        context.judge(&statement, &Attestation::from_cmw(&answer)?).await
    }

    pub(super) fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }
}
