//! What a request has to get past before any work is done for it.

use std::{ops::Deref, time::Duration};

use actix_web::{
    HttpRequest,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    http::header,
    middleware::Next,
    web::{Data, Payload},
};
use futures_util::StreamExt;
use keyvouch_protocol::{Code, Error, Result, Timestamp, ensure, limits};
use keyvouch_storage::as_of_now;

use super::refuse;
use crate::{broker::Broker, load::Share};

/// How long a client may take to send a body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A monitor must get an answer when the broker is busiest.
const UNLIMITED: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

pub(crate) async fn limit_rate(
    broker: Data<Broker>,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, actix_web::Error> {
    let lines = request.headers().get_all("x-forwarded-for").rev();
    let forwarded = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let peer = request.peer_addr().filter(|_| !UNLIMITED.contains(&request.path()));
    match peer.map_or(Ok(()), |peer| broker.config.load.clients.admit(peer.ip(), forwarded)) {
        Ok(()) => next.call(request).await,
        Err(error) => Ok(request.into_response(refuse(&broker, error))),
    }
}

/// A request's body, which counts against the memory for them all until it drops.
pub(super) struct Received<'a> {
    bytes: Vec<u8>,
    share: Share<'a>,
}

impl Deref for Received<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Only bytes that have arrived are counted, so a slow client holds no more than it has sent.
pub(super) async fn read_body<'a>(
    broker: &'a Broker,
    request: &HttpRequest,
    mut payload: Payload,
) -> Result<Received<'a>> {
    let fits = |length: usize| -> Result<()> {
        ensure!(length <= limits::BODY, LimitExceeded, "a request body has at most {} bytes", limits::BODY);
        Ok(())
    };
    let declared =
        request.headers().get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
    fits(declared.unwrap_or(0))?;
    let cut_short = || Code::Malformed.because("the request body did not arrive whole");
    let read = async {
        let mut body = Received { bytes: Vec::new(), share: broker.config.load.bodies.take(0)? };
        while let Some(chunk) = payload.next().await {
            let chunk = chunk.map_err(|_| cut_short())?;
            fits(body.len() + chunk.len())?;
            body.share.grow(chunk.len())?;
            body.bytes.extend_from_slice(&chunk);
        }
        Ok::<_, Error>(body)
    };
    tokio::time::timeout(BODY_TIMEOUT, read).await.map_err(|_| cut_short())?
}

/// Works on a guest's request, unless too many are under way.
pub(super) async fn for_guest<T, E: From<Error>>(
    broker: &Broker,
    work: impl AsyncFnOnce(Timestamp) -> Result<T, E>,
) -> Result<T, E> {
    let _place = broker.config.load.requests.take(1)?;
    as_of_now(async { work(broker.begin().await?).await }).await
}
