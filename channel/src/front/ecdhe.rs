//! Channels made by key agreement. Each message is an ordinary POST, so any HTTP proxy can carry them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, atomic::AtomicU64},
    time::{Duration, Instant},
};

use hyper::{
    Request, Response,
    header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue},
};
use keyvouch_protocol::{Code, Error, Result, ensure};
use tokio::{
    net::TcpListener,
    time::{sleep, timeout},
};

use super::service::{Asker, READ_TIMEOUT, Service, read, read_challenge};
use crate::{
    agreement::{Responder, Server},
    body::{self, Body},
    listen, lock,
    tunnel::{self, sealed},
};

const OFFER_LIMIT: usize = 4 << 10;
/// A result grows with the GPUs that it describes.
const CONFIRMATION_LIMIT: usize = 256 << 10;
/// Entries in each table. The least recently used makes way.
const CAPACITY: usize = 4096;
const TENTATIVE_LIFE: Duration = Duration::from_secs(60);
/// Longer than the longest gap between a client's challenges.
const IDLE_LIFE: Duration = Duration::from_secs(15 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

type Id = [u8; 16];

struct Channels {
    service: Arc<Service>,
    tentative: Mutex<Table<Responder>>,
    open: Mutex<Table<Arc<Channel>>>,
}

struct Channel {
    server: Server,
    sequence: AtomicU64,
}

pub(super) async fn serve(service: Arc<Service>, listener: TcpListener, stop: impl Future<Output = ()>) {
    let channels = Arc::new(Channels { service, tentative: Table::new(), open: Table::new() });
    let swept = Arc::clone(&channels);
    // A secret that is no longer needed is wiped, even if nothing else happens.
    let sweep = async {
        loop {
            sleep(SWEEP_EVERY).await;
            lock(&swept.tentative).0.retain(|_, (used, _)| used.elapsed() < TENTATIVE_LIFE);
            lock(&swept.open).0.retain(|_, (used, _)| used.elapsed() < IDLE_LIFE);
        }
    };
    tokio::select! {
        () = listen::serve(listener, stop, move |request| Arc::clone(&channels).route(request)) => {}
        () = sweep => {}
    }
}

impl Channels {
    async fn route(self: Arc<Self>, request: Request<Body>) -> Result<Response<Body>> {
        let mut response = Response::new(match request.uri().path() {
            tunnel::OFFER => body::full(self.offer(request).await?),
            tunnel::CONFIRM => body::full(self.confirm(request).await?),
            tunnel::STREAM => self.stream(request).await?,
            _ => return Err(Code::NotFound.because(
                "this service is reached through `keyvouch connect`, whose URL has no path of the service's",
            )),
        });
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store, no-transform"));
        // Or nginx would hold tokens back until a buffer is full.
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        Ok(response)
    }

    async fn offer(&self, request: Request<Body>) -> Result<Vec<u8>> {
        let responder = Responder::new(&read(request, OFFER_LIMIT).await?)?;
        let id = responder.session_id();
        self.is_unused(&id)?;
        let attestation =
            self.service.attest(responder.statement().clone(), responder.model(), Asker::NewChannel).await?;
        let answer = responder.answer(&attestation);
        self.is_unused(&id)?;
        lock(&self.tentative).insert(id, responder);
        Ok(answer)
    }

    async fn confirm(&self, request: Request<Body>) -> Result<Vec<u8>> {
        let (id, confirmation) = (channel_id(&request)?, read(request, CONFIRMATION_LIMIT).await?);
        let (_, responder) = lock(&self.tentative).0.remove(&id).ok_or_else(unknown)?;
        let (server, proof) = responder.confirm(&confirmation)?;
        lock(&self.open).insert(id, Arc::new(Channel { server, sequence: AtomicU64::new(0) }));
        Ok(proof)
    }

    async fn stream(&self, outer: Request<Body>) -> Result<Body> {
        let id = channel_id(&outer)?;
        let number =
            outer.headers().get(tunnel::STREAM_FIELD).and_then(|value| value.to_str().ok()?.parse().ok());
        let number = number.ok_or_else(|| Code::Malformed.because("the request has no stream number"))?;
        let channel =
            lock(&self.open).0.get(&id).map(|(_, channel)| Arc::clone(channel)).ok_or_else(unknown)?;
        let opening = timeout(READ_TIMEOUT, sealed::open_request(&channel.server, number, outer.into_body()));
        let (request, sealer) =
            opening.await.map_err(|_| Code::Malformed.because("the request's head is late"))??;
        if let Some((used, _)) = lock(&self.open).0.get_mut(&id) {
            *used = Instant::now();
        }
        // From here on an error may tell of the request, so it is sealed like any answer.
        let response = self.answer(&channel, request).await.unwrap_or_else(|error| body::problem(&error));
        sealed::seal_response(response, sealer)
    }

    async fn answer(&self, channel: &Channel, request: Request<Body>) -> Result<Response<Body>> {
        if request.uri().path() != tunnel::CHALLENGE {
            return self.service.answer(request, &channel.sequence).await;
        }
        let (model, nonce) = read_challenge(request).await?;
        let nonce = nonce.try_into().map_err(|_| Code::Malformed.because("a challenge has 32 bytes"))?;
        let attestation =
            self.service.attest(channel.server.challenged(&nonce), model, Asker::LiveChannel).await?;
        Ok(Response::new(body::full(attestation.to_cmw())))
    }

    fn is_unused(&self, id: &Id) -> Result<()> {
        let used = lock(&self.tentative).0.contains_key(id) || lock(&self.open).0.contains_key(id);
        ensure!(!used, SessionSpent, "this session id is in use");
        Ok(())
    }
}

/// Entries, each with the time of its last use.
struct Table<T>(HashMap<Id, (Instant, T)>);

impl<T> Table<T> {
    fn new() -> Mutex<Self> {
        Mutex::new(Self(HashMap::new()))
    }

    fn insert(&mut self, id: Id, entry: T) {
        if self.0.len() >= CAPACITY
            && let Some(oldest) = self.0.iter().min_by_key(|(_, (used, _))| *used).map(|(id, _)| *id)
        {
            self.0.remove(&oldest);
        }
        self.0.insert(id, (Instant::now(), entry));
    }
}

fn channel_id(request: &Request<Body>) -> Result<Id> {
    let id = request
        .headers()
        .get(tunnel::CHANNEL_FIELD)
        .and_then(|value| hex::decode(value).ok()?.try_into().ok());
    id.ok_or_else(|| Code::Malformed.because("the request names no channel"))
}

fn unknown() -> Error {
    Code::ChannelClosed.because("this server does not know the channel")
}
