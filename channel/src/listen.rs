//! Serving a listener, within bounds, until told to stop.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use hyper::{
    Request, Response,
    body::Incoming,
    header::{CONNECTION, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::{GracefulShutdown, Watcher},
};
use keyvouch_protocol::{Code, Error, Result};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::body::{self, Body};

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 4096;
/// For a request's head to arrive, which also ends idle connections.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// For requests under way to finish, after the signal to stop.
const GRACE: Duration = Duration::from_secs(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// Answers HTTP/1 requests until `stop`. An error becomes a problem document.
pub(crate) async fn serve<F>(
    listener: TcpListener,
    stop: impl Future<Output = ()>,
    answer: impl Fn(Request<Body>) -> F + Send + Sync + 'static,
) where
    F: Future<Output = Result<Response<Body>>> + Send + 'static,
{
    let answer = Arc::new(answer);
    accept(listener, stop, |stream, watcher| {
        let answer = Arc::clone(&answer);
        serve_http1(stream, watcher, move |request| answer(request))
    })
    .await;
}

/// Runs a task for each connection until `stop`, then gives the watched ones time to finish.
pub(crate) async fn accept<F>(
    listener: TcpListener,
    stop: impl Future<Output = ()>,
    each: impl Fn(TcpStream, Watcher) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let (graceful, mut tasks, mut stop) = (GracefulShutdown::new(), JoinSet::new(), pin!(stop));
    loop {
        tokio::select! {
            () = &mut stop => break,
            Some(_) = tasks.join_next() => {}
            accepted = listener.accept(), if tasks.len() < CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    // A token must not wait for the next one. This fails only if the peer has gone.
                    let _ = stream.set_nodelay(true);
                    tasks.spawn(each(stream, graceful.watcher()));
                }
                // Out of descriptors, most likely, which passes as connections end.
                Err(_) => sleep(PAUSE_AFTER_ERROR).await,
            },
        }
    }
    drop(listener);
    let _ = timeout(GRACE, graceful.shutdown()).await;
}

/// Answers the requests of one HTTP/1 connection.
pub(crate) async fn serve_http1<F>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    watcher: Watcher,
    answer: impl Fn(Request<Body>) -> F + Send + 'static,
) where
    F: Future<Output = Result<Response<Body>>> + Send + 'static,
{
    let service = service_fn(move |request| respond(answer(arrived(request)), last_answer));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service);
    // A peer that hangs up or talks nonsense has nobody to be reported to.
    let _ = watcher.watch(connection).await;
}

/// A refused request's body may be unread, which ends the connection. A client that was not told would send on it again.
fn last_answer(error: &Error) -> Response<Body> {
    let mut response = body::problem(error);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

pub(crate) fn arrived(request: Request<Incoming>) -> Request<Body> {
    request.map(|incoming| body::received(incoming, Code::Malformed))
}

pub(crate) async fn respond(
    answer: impl Future<Output = Result<Response<Body>>>,
    refuse: fn(&Error) -> Response<Body>,
) -> Result<Response<Body>, Infallible> {
    Ok(answer.await.unwrap_or_else(|error| refuse(&error)))
}
