//! An artifact repository, for a guest that cannot reach the broker.
//!
//! Each side only writes files in a directory of its own, and polls the other's, on disk or over static HTTP.
//! A [`Courier`] takes the guest's artifacts to the broker's usual routes, and so through its usual gates.
//! Like any proxy, neither it nor the repository is trusted: replies are signed and secrets are sealed.

mod courier;
mod place;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

pub use courier::Courier;
use keyvouch_protocol::{Bytes, Code, Result, cbor, crypto, ensure, limits};
use place::{Outbox, Peer};
use reqwest::{RequestBuilder, StatusCode};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Endpoint, guest::Patience};

const VERSION: u32 = 1;
const REQUEST: &str = "request";
const REPLY: &str = "reply";
/// Bytes that an artifact has besides the body in it.
const WRAPPING: usize = 1024;

/// One side's view: where it publishes, and where it finds what the other side has published.
#[derive(Clone, Debug)]
pub struct Repository {
    outbox: Outbox,
    peer: Peer,
    timeout: Duration,
}

#[derive(Serialize, Deserialize)]
struct Request {
    /// The route, with any query.
    target: String,
    /// A GET has none.
    body: Option<Bytes>,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    status: u16,
    body: Bytes,
}

impl Repository {
    /// Publishes in `outbox` and polls the directory `peer`, which may be the same one.
    pub fn on_disk(outbox: impl Into<PathBuf>, peer: impl Into<PathBuf>) -> Result<Self> {
        Self::new(outbox.into(), Peer::Directory(peer.into()))
    }

    /// Publishes in `outbox` and polls the web server that serves the other side's directory.
    pub fn over_http(outbox: impl Into<PathBuf>, peer: Endpoint) -> Result<Self> {
        Self::new(outbox.into(), Peer::Http(peer.connect()?.into()))
    }

    /// For how long a guest waits for each reply. The default is a minute, as long as the broker waits between phases.
    #[must_use]
    pub fn waiting(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    fn new(outbox: PathBuf, peer: Peer) -> Result<Self> {
        Ok(Self { outbox: Outbox::open(outbox)?, peer, timeout: Duration::from_secs(60) })
    }

    /// Publishes a request, and polls with backoff and jitter for its reply.
    pub(crate) async fn ask(&self, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>)> {
        let request = request.build().map_err(|error| Code::BadInput.because(error))?;
        let (url, id) = (request.url(), hex::encode(crypto::random::<16>()));
        let target = url.query().map_or_else(|| url.path().into(), |query| format!("{}?{query}", url.path()));
        let body = request.body().and_then(reqwest::Body::as_bytes).map(Bytes::from);
        let _pending = self.outbox.offer(&id, &encode(&Request { target, body }))?;

        let (mut patience, started) = (Patience::new(self.timeout), Instant::now());
        let mut trouble = String::from("is `keyvouch courier` running?");
        while patience.wait().await {
            match self.peer.artifact(&id, REPLY, limits::REPLY + WRAPPING).await {
                Ok(Some(artifact)) => {
                    let reply: Reply =
                        decode(&artifact).map_err(|error| error.as_code(Code::ReplyInvalid))?;
                    return Ok((
                        StatusCode::from_u16(reply.status).unwrap_or(StatusCode::BAD_GATEWAY),
                        reply.body.0,
                    ));
                }
                Ok(None) => {}
                Err(cause) => trouble = cause.detail,
            }
        }
        let waited = started.elapsed().as_secs();
        Err(Code::TransportError
            .because(format!("no reply was published within {waited} seconds: {trouble}")))
    }
}

fn encode(artifact: &impl Serialize) -> Vec<u8> {
    cbor::encode(&(VERSION, artifact))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (version, artifact): (u32, cbor::Value) = cbor::decode(bytes)?;
    ensure!(version == VERSION, UnsupportedVersion, "the artifact has version {version}");
    artifact.deserialized().map_err(|_| Code::Malformed.because("the artifact is malformed"))
}
