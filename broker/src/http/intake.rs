//! What a request has to get past before any work is done for it.

use std::{any::Any, net::TcpListener, ops::Deref, time::Duration};

use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::{
    HttpRequest,
    body::BoxBody,
    dev::{Extensions, ServiceRequest, ServiceResponse},
    http::header,
    middleware::Next,
    web::{Data, Payload},
};
use futures_util::StreamExt;
use keyvouch_protocol::{Code, Error, Result, Timestamp, ensure, limits};
use keyvouch_storage::as_of_now;
use rustix::net::{Shutdown, shutdown, sockopt};
use tokio::net::TcpStream;

use super::refuse;
use crate::{broker::Broker, load::Share};

/// How long a client may take to send a body.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client may leave an answer unread, in milliseconds.
const READER_TIMEOUT: u32 = 30_000;
/// A monitor must get an answer when the broker is busiest.
const UNLIMITED: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

/// actix-web waits on a write for ever, so the kernel is to end it. Connections inherit this from their listener.
pub(crate) fn limit_stalls(listener: &TcpListener) -> std::io::Result<()> {
    Ok(sockopt::set_tcp_user_timeout(listener, READER_TIMEOUT)?)
}

/// Hangs up on an address that has its share. `held` lasts as long as the connection.
pub(crate) fn limit_connections(broker: &Broker, connection: &dyn Any, held: &mut Extensions) {
    let under_tls = || connection.downcast_ref::<TlsStream<TcpStream>>().map(|tls| tls.get_ref().0);
    let Some(socket) = connection.downcast_ref::<TcpStream>().or_else(under_tls) else { return };
    let Ok(peer) = socket.peer_addr() else { return };
    match broker.config.load.clients.seat(peer.ip()) {
        Ok(seat) => drop(held.insert(seat)),
        Err(error) => {
            broker.note(&error);
            // This fails only if the peer has gone.
            let _ = shutdown(socket, Shutdown::Both);
        }
    }
}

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
