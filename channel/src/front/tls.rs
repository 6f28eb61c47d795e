//! Channels that are TLS connections. The key is made here, and each challenge is an authenticator request.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use hyper::{Request, Response, server::conn::http2, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::graceful::Watcher,
};
use keyvouch_protocol::{Result, ensure};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Notify,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::service::{Asker, READ_TIMEOUT, Service, read_challenge};
use crate::{
    authenticator::{Identity, Prover},
    body::{self, Body},
    listen,
    tunnel::{
        self,
        tls::{self, Shared},
    },
};

const CONNECTION_WINDOW: u32 = 8 * tls::STREAM_WINDOW;
/// Longer than the longest gap between a client's challenges.
const IDLE_LIFE: Duration = Duration::from_secs(15 * 60);

struct Channel {
    service: Arc<Service>,
    identity: Identity,
    stream: Shared<TlsStream<TcpStream>>,
    attested: AtomicBool,
    challenged: Notify,
    sequence: AtomicU64,
}

pub(super) async fn serve(
    service: Arc<Service>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let identity = Identity::generate()?;
    let acceptor = TlsAcceptor::from(tls::server_config(&identity)?);
    listen::accept(listener, stop, |stream, watcher| {
        let (handshake, service, identity) =
            (acceptor.accept(stream), Arc::clone(&service), identity.clone());
        async move {
            let Ok(Ok(stream)) = timeout(READ_TIMEOUT, handshake).await else { return };
            let (attested, challenged, sequence) = Default::default();
            let channel = Arc::new(Channel {
                service,
                identity,
                stream: Shared::new(stream),
                attested,
                challenged,
                sequence,
            });
            tokio::select! {
                () = Arc::clone(&channel).run(watcher) => {}
                () = channel.abandoned() => {}
            }
        }
    })
    .await;
    Ok(())
}

impl Channel {
    async fn run(self: Arc<Self>, watcher: Watcher) {
        let stream = self.stream.clone();
        if stream.with(|tls| tls.get_ref().1.alpn_protocol() != Some(tls::HTTP2)) {
            return listen::serve_http1(stream, watcher, move |request| Arc::clone(&self).answer(request))
                .await;
        }
        let service = service_fn(move |request| {
            listen::respond(Arc::clone(&self).answer(listen::arrived(request)), body::problem)
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(tls::STREAMS)
            .initial_stream_window_size(tls::STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(tls::FRAME)
            .max_header_list_size(tls::HEAD)
            .serve_connection(TokioIo::new(stream), service);
        let _ = watcher.watch(connection).await;
    }

    /// Returns when the client has stopped challenging, or never began.
    async fn abandoned(&self) {
        let mut patience = READ_TIMEOUT;
        while timeout(patience, self.challenged.notified()).await.is_ok() {
            patience = IDLE_LIFE;
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Body>) -> Result<Response<Body>> {
        let attested = self.attested.load(Ordering::Relaxed);
        if request.uri().path() != tunnel::CHALLENGE {
            ensure!(attested, NotFound, "this service is reached through `keyvouch connect --mode tls`");
            return self.service.answer(request, &self.sequence).await;
        }
        let (model, request) = read_challenge(request).await?;
        let prover = self.stream.with(|tls| Prover::new(tls.get_ref().1, &request, &self.identity))?;
        let asker = if attested { Asker::LiveChannel } else { Asker::NewChannel };
        let attestation = self.service.attest(prover.statement().clone(), model, asker).await?;
        self.attested.store(true, Ordering::Relaxed);
        self.challenged.notify_one();
        Ok(Response::new(body::full(prover.authenticate(&attestation)?)))
    }
}
