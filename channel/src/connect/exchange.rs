//! One request through a channel, and the check of its receipt.

use std::{net::IpAddr, sync::Arc, time::Duration};

use aws_lc_rs::digest;
use http_body_util::BodyExt;
use hyper::{
    HeaderMap, Method, Request, Response, StatusCode, Version,
    body::{Body as _, Frame},
    header::{HOST, ORIGIN},
    http::uri::Authority,
};
use keyvouch_host::{SystemClock, write_private};
use keyvouch_protocol::{Bytes, Clock, Code, Error, Result, crypto, ensure};
use tokio::{runtime::Handle, task::spawn_blocking, time::timeout};

use super::{
    Event,
    channel::{Channel, Lease},
};
use crate::{
    body::Body,
    receipt::Terms,
    tunnel::{
        self,
        stream::{self, Next, RequestHash, Source},
    },
    upstream::{strip_hop_by_hop, target},
};

/// SDKs hang up at the last event, which comes just before the receipt. So it is awaited a little longer.
const LINGER: Duration = Duration::from_secs(2);

/// A local request as it is to travel.
pub(super) fn prepare(request: Request<Body>) -> Result<Request<Body>> {
    let (mut head, body) = request.into_parts();
    ensure!(
        head.version != Version::HTTP_10,
        Malformed,
        "use HTTP/1.1: with 1.0, an answer that is broken off looks whole"
    );
    ensure!(
        !is_rebound(&head.headers),
        Forbidden,
        "a web page has to call this endpoint by its address, or as localhost"
    );
    (head.uri, head.version) = (target(&head.method, &head.uri)?.into(), Version::HTTP_11);
    ensure!(
        !head.uri.path().starts_with(tunnel::RESERVED),
        NotFound,
        "this path belongs to the channel itself"
    );
    strip_hop_by_hop(&mut head.headers);
    Ok(Request::from_parts(head, body))
}

/// Whether a browser sends it to a name that someone's DNS could have pointed here.
fn is_rebound(fields: &HeaderMap) -> bool {
    let host = fields.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_fixed =
        |host: &str| host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    fields.contains_key(ORIGIN) && !host.is_some_and(|host| is_fixed(host.host()))
}

pub(super) async fn run(channel: Arc<Channel>, mut request: Request<Body>) -> Result<Response<Body>> {
    let (method, mut lease) = (request.method().clone(), channel.lease());
    let terms = channel.receipts.as_ref().filter(|_| method == Method::POST);
    let owed = terms.map(|terms| Owed::new(terms, &mut request)).transpose()?;
    if !request.body().is_end_stream() {
        request = request.map(|body| Sending(body, lease.clone()).into_body());
    }

    let response =
        lease.during(channel.link.send(request)).await.inspect_err(|error| failed(&channel, error))?;
    let (mut head, body) = response.into_parts();
    strip_hop_by_hop(&mut head.headers);
    head.version = Version::HTTP_11;
    let bodiless =
        method == Method::HEAD || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&head.status);
    let length = if bodiless { Some(0) } else { stream::declared_length(&head.headers) };
    let owed = owed.filter(|_| tunnel::is_inference(&method, head.status));
    let body = Lingering(Some(Receiving { body, channel, lease, owed })).into_body();
    Ok(Response::from_parts(head, stream::only_if_whole(body, length).await?))
}

/// A request's body, which stops when the channel closes.
struct Sending(Body, Lease);

impl Source for Sending {
    async fn next(&mut self) -> Next {
        Ok(self.1.during(stream::chunk(&mut self.0)).await?.map(Frame::data))
    }
}

/// A response's body. It ends well only if the channel stays open, and the receipt that is owed passes.
struct Receiving {
    body: Body,
    channel: Arc<Channel>,
    lease: Lease,
    owed: Option<Owed>,
}

/// What a receipt will be checked against.
struct Owed {
    terms: Terms,
    nonce: Bytes,
    sent: RequestHash,
    received: digest::Context,
}

impl Owed {
    /// The caller may choose the nonce, to show a third party that the receipt is fresh.
    fn new(terms: &Terms, request: &mut Request<Body>) -> Result<Self> {
        let random = || hex::encode(crypto::random::<32>()).try_into().expect("hex is valid in a field");
        let nonce = tunnel::receipt_nonce(
            request.headers_mut().entry(tunnel::NONCE_FIELD).or_insert_with(random).as_bytes(),
        )?;
        let (sent, received) = (RequestHash::of(request.body_mut()), digest::Context::new(&digest::SHA256));
        Ok(Self { terms: terms.clone(), nonce, sent, received })
    }
}

impl Receiving {
    async fn next(&mut self) -> Next {
        let frame = self.lease.during(async { self.body.frame().await.transpose() }).await?;
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => {
                if let Some(owed) = &mut self.owed {
                    owed.received.update(&data);
                }
                Ok(Some(Frame::data(data)))
            }
            last => {
                let trailers = last.and_then(|frame| frame.err()?.into_trailers().ok());
                self.settle(trailers.unwrap_or_default()).await.map(|()| None)
            }
        }
    }

    async fn settle(&mut self, trailers: HeaderMap) -> Result<()> {
        let Some(Owed { terms, nonce, mut sent, received }) = self.owed.take() else { return Ok(()) };
        let receipt =
            trailers.get(tunnel::RECEIPT_FIELD).and_then(|value| crypto::from_b64u(value.to_str().ok()?));
        let receipt =
            receipt.ok_or_else(|| Code::ReceiptInvalid.because("the answer came without its receipt"))?;
        let hashes = [self.lease.during(sent.wait()).await?, crate::finish(received)];
        let verified = terms.check(&receipt, nonce, hashes, SystemClock.now())?;

        let Some(shelf) = &self.channel.shelf else { return Ok(()) };
        let (file, context) =
            (shelf.join(hex::encode(verified.claims().id) + ".cose"), Arc::clone(&self.channel.context));
        let save = move || {
            ensure!(!file.exists(), ReceiptInvalid, "the server has used this receipt's id before");
            write_private(&file, &receipt)?;
            (context.report)(Event::Saved { file: file.display().to_string() });
            Ok(())
        };
        spawn_blocking(save).await.map_err(|_| Code::Unavailable.because("the receipt was not saved"))?
    }
}

/// Reports a failure, and sees to the receipt even if the local client has gone.
struct Lingering(Option<Receiving>);

impl Source for Lingering {
    async fn next(&mut self) -> Next {
        let Some(receiving) = &mut self.0 else { return Ok(None) };
        let next = receiving.next().await.inspect_err(|error| failed(&receiving.channel, error));
        if !matches!(next, Ok(Some(_))) {
            self.0 = None;
        }
        next
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        let Some(mut receiving) = self.0.take().filter(|receiving| receiving.owed.is_some()) else { return };
        let Ok(runtime) = Handle::try_current() else { return };
        runtime.spawn(async move {
            let rest = async {
                while receiving.next().await?.is_some() {}
                Ok(())
            };
            let abandoned = |_| {
                Err(Code::ReceiptInvalid
                    .because("the client left before the answer ended, so there is no receipt"))
            };
            if let Err(error) = timeout(LINGER, rest).await.unwrap_or_else(abandoned) {
                failed(&receiving.channel, &error);
            }
        });
    }
}

fn failed(channel: &Channel, error: &Error) {
    (channel.context.report)(Event::Failed(error.clone()));
}
