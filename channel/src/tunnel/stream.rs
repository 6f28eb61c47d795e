//! Stages that a body passes through, a chunk at a time.

use aws_lc_rs::digest;
use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::{
    HeaderMap,
    body::{Body as _, Frame},
    header::CONTENT_LENGTH,
};
use keyvouch_protocol::{Code, Digest, Result, ensure};
use tokio::sync::oneshot;

use crate::body::{self, Body};

/// One frame, or `None` at the end.
pub(crate) type Next = Result<Option<Frame<Bytes>>>;

/// Where a body's frames come from. It is not asked again after the end or an error.
pub(crate) trait Source: Send + Sync + Sized + 'static {
    fn next(&mut self) -> impl Future<Output = Next> + Send + Sync;

    fn into_body(self) -> Body {
        let step = |mut source: Self| async move { Ok(source.next().await?.map(|frame| (frame, source))) };
        BodyExt::boxed(StreamBody::new(stream::try_unfold(self, step)))
    }
}

/// The next chunk. Trailers are the last frame, so they count as the end.
pub(crate) async fn chunk(body: &mut Body) -> Result<Option<Bytes>> {
    Ok(body.frame().await.transpose()?.and_then(|frame| frame.into_data().ok()))
}

/// All of a body that has at most `limit` bytes.
pub(crate) async fn collect(mut body: Body, limit: usize) -> Result<Vec<u8>> {
    let mut all = Vec::new();
    while let Some(chunk) = chunk(&mut body).await? {
        ensure!(all.len() + chunk.len() <= limit, LimitExceeded, "the message has over {limit} bytes");
        all.extend_from_slice(&chunk);
    }
    Ok(all)
}

/// The length that a message declares.
pub(crate) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// A reader stops at the declared length, before the checks that come with a body's end.
/// So this holds the last chunk back until they have passed.
pub(crate) async fn only_if_whole(body: Body, length: Option<u64>) -> Result<Body> {
    match length {
        None => Ok(body),
        Some(0) => collect(body, 0).await.map(body::full),
        Some(remaining) => Ok(Withholding { body, remaining }.into_body()),
    }
}

struct Withholding {
    body: Body,
    remaining: u64,
}

impl Source for Withholding {
    async fn next(&mut self) -> Next {
        if self.remaining == 0 {
            return Ok(None);
        }
        let differs = || Code::Malformed.because("the body does not have the length that it declares");
        let data = chunk(&mut self.body).await?.ok_or_else(differs)?;
        self.remaining = self.remaining.checked_sub(data.len() as u64).ok_or_else(differs)?;
        if self.remaining == 0 {
            collect(std::mem::take(&mut self.body), 0).await?;
        }
        Ok(Some(Frame::data(data)))
    }
}

/// The SHA-256 of a request's body, which is known once all of it has gone by.
pub(crate) struct RequestHash(oneshot::Receiver<Digest>);

impl RequestHash {
    pub(crate) fn of(body: &mut Body) -> Self {
        let (sender, receiver) = oneshot::channel();
        if body.is_end_stream() {
            let _ = sender.send(Digest::of(b""));
        } else {
            let running = Some((digest::Context::new(&digest::SHA256), sender));
            *body = Hashing { body: std::mem::take(body), running }.into_body();
        }
        Self(receiver)
    }

    pub(crate) async fn wait(&mut self) -> Result<Digest> {
        (&mut self.0)
            .await
            .map_err(|_| Code::ReceiptInvalid.because("the service did not take the whole request"))
    }
}

struct Hashing {
    body: Body,
    running: Option<(digest::Context, oneshot::Sender<Digest>)>,
}

impl Source for Hashing {
    async fn next(&mut self) -> Next {
        let data = chunk(&mut self.body).await?;
        if let (Some(data), Some((context, _))) = (&data, &mut self.running) {
            context.update(data);
        } else if let Some((context, sender)) = self.running.take() {
            // Nobody waits for it if the request failed.
            let _ = sender.send(crate::finish(context));
        }
        Ok(data.map(Frame::data))
    }
}
