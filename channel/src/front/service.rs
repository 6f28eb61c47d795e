//! What happens inside a channel, in either mode: attesting, forwarding, and signing receipts.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use aws_lc_rs::digest;
use hyper::{
    HeaderMap, Method, Request, Response,
    body::Frame,
    header::{HeaderName, HeaderValue},
};
use keyvouch_client::{Guest, Model};
use keyvouch_protocol::{Code, Result, crypto, ensure};
use tokio::{sync::OnceCell, time::timeout};

use super::{FrontOptions, budget::Budget};
use crate::{
    body::{self, Body},
    peer::{Attestation, Statement},
    receipt::{Inference, Issuer, MODEL, ModelInfo},
    tunnel::{
        self,
        stream::{self, Next, RequestHash, Source},
    },
    upstream::Upstream,
};

/// For a message of the protocol itself to arrive.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Service {
    guest: Guest,
    upstream: Upstream,
    model: Option<ModelInfo>,
    /// The platform, and what signs receipts.
    prepared: OnceCell<(String, Option<Arc<Issuer>>)>,
    /// Apart, so that a flood of handshakes does not end the live channels.
    new_channels: Budget,
    live_channels: Budget,
}

/// Who asks for a quote.
#[derive(Clone, Copy)]
pub(super) enum Asker {
    NewChannel,
    LiveChannel,
}

impl Service {
    pub(super) fn new(guest: Guest, options: FrontOptions) -> Result<Self> {
        let budget = || Budget::new(options.quotes_per_second, Instant::now());
        Ok(Self {
            guest,
            upstream: Upstream::new(&options.upstream)?,
            new_channels: budget(),
            live_channels: budget(),
            model: options.model,
            prepared: OnceCell::new(),
        })
    }

    pub(super) async fn prepared(&self) -> Result<&(String, Option<Arc<Issuer>>)> {
        let prepare = || async {
            let appraisal = Issuer::introduce(&self.guest).await?;
            let issuer = match &self.model {
                Some(model) => Issuer::new(&self.guest, &appraisal, model).await?,
                None => None,
            };
            Ok((appraisal.facts.platform, issuer.map(Arc::new)))
        };
        self.prepared.get_or_try_init(prepare).await
    }

    /// Attests `statement`, with the model and the receipt key.
    pub(super) async fn attest(
        &self,
        mut statement: Statement,
        model: Model,
        asker: Asker,
    ) -> Result<Attestation> {
        let budget = match asker {
            Asker::NewChannel => &self.new_channels,
            Asker::LiveChannel => &self.live_channels,
        };
        let _permit = budget.spend(Instant::now())?;
        if let (_, Some(issuer)) = self.prepared().await? {
            statement = issuer.bind(statement);
        }
        if let Some(served) = &self.model {
            statement = statement.with_extension(MODEL, &served.hash.0);
        }
        statement.attest(&self.guest, model).await
    }

    /// Answers anything but a challenge. `sequence` counts the channel's receipts.
    pub(super) async fn answer(
        &self,
        mut request: Request<Body>,
        sequence: &AtomicU64,
    ) -> Result<Response<Body>> {
        let (issuer, method) = (self.prepared().await?.1.as_ref(), request.method().clone());
        if let (tunnel::RECEIPT_EVIDENCE, Some(issuer)) = (request.uri().path(), issuer) {
            return Ok(Response::new(body::full(issuer.evidence.to_vec())));
        }
        ensure!(
            !request.uri().path().starts_with(tunnel::RESERVED),
            NotFound,
            "this channel has no such route"
        );

        let nonce = request.headers_mut().remove(tunnel::NONCE_FIELD);
        let nonce = nonce.map(|nonce| tunnel::receipt_nonce(nonce.as_bytes())).transpose()?;
        let issuer = issuer.filter(|_| method == Method::POST);
        let signing = issuer.map(|issuer| (Arc::clone(issuer), RequestHash::of(request.body_mut())));
        let inference =
            signing.as_ref().map(|_| Inference::start(nonce, sequence.fetch_add(1, Ordering::Relaxed) + 1));

        let (head, body) = request.into_parts();
        let body = stream::only_if_whole(body, stream::declared_length(&head.headers)).await?;
        let mut response = self.upstream.forward(Request::from_parts(head, body), HeaderMap::new()).await?;
        response.headers_mut().remove(tunnel::RECEIPT_ID_FIELD);
        let (Some((issuer, request_hash)), Some(inference), true) =
            (signing, inference, tunnel::is_inference(&method, response.status()))
        else {
            return Ok(response);
        };
        response.headers_mut().insert(tunnel::RECEIPT_ID_FIELD, field(hex::encode(inference.id)));
        let running = Some((inference, digest::Context::new(&digest::SHA256)));
        Ok(response.map(|body| Signing { body, issuer, request_hash, running }.into_body()))
    }
}

/// The model that a challenge asks for, and its body.
pub(super) async fn read_challenge(request: Request<Body>) -> Result<(Model, Vec<u8>)> {
    let model = if request.uri().query() == Some(tunnel::PASSPORT) {
        Model::Passport
    } else {
        Model::BackgroundCheck
    };
    Ok((model, read(request, 4096).await?))
}

/// The body of one of the protocol's own requests.
pub(super) async fn read(request: Request<Body>, limit: usize) -> Result<Vec<u8>> {
    ensure!(request.method() == Method::POST, MethodNotAllowed, "this route takes a POST");
    let reading = timeout(READ_TIMEOUT, stream::collect(request.into_body(), limit));
    reading.await.map_err(|_| Code::Malformed.because("the message did not arrive in time"))?
}

/// A response on its way out, which gains its receipt as a trailer if it ends well.
struct Signing {
    body: Body,
    issuer: Arc<Issuer>,
    request_hash: RequestHash,
    running: Option<(Inference, digest::Context)>,
}

impl Source for Signing {
    async fn next(&mut self) -> Next {
        let Some((inference, mut context)) = self.running.take() else { return Ok(None) };
        if let Some(data) = stream::chunk(&mut self.body).await? {
            context.update(&data);
            self.running = Some((inference, context));
            return Ok(Some(Frame::data(data)));
        }
        let receipt = self.issuer.sign(inference, self.request_hash.wait().await?, crate::finish(context))?;
        let trailer = (HeaderName::from_static(tunnel::RECEIPT_FIELD), field(crypto::b64u(&receipt)));
        Ok(Some(Frame::trailers(HeaderMap::from_iter([trailer]))))
    }
}

fn field(encoded: String) -> HeaderValue {
    encoded.try_into().expect("hex and base64url are valid in a field")
}
