//! The proxy on the user's machine: plain HTTP in, an attested channel out.

mod channel;
mod ecdhe;
mod exchange;
mod link;
mod options;
mod tls;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use channel::Channel;
use hyper::{Request, Response};
use keyvouch_protocol::{Class, Result};
use link::Dialer;
pub use options::{ConnectOptions, Event};
use tokio::{net::TcpListener, sync::Mutex, time::sleep};

use crate::{
    body::Body,
    listen,
    peer::{Policy, Refusal, Verifier},
};

/// For so long a failure to open a channel answers every request, so that a queue of them costs one quote.
const FAILURE_LIFE: Duration = Duration::from_secs(1);

/// The Relying Party's end of a channel.
pub struct Connect(Arc<Proxy>);

struct Proxy {
    context: Arc<Context>,
    current: Mutex<Current>,
}

/// What every channel of one proxy shares.
struct Context {
    dialer: Dialer,
    verifier: Verifier,
    policy: Policy,
    options: ConnectOptions,
    report: Box<dyn Fn(Event) + Send + Sync>,
}

enum Current {
    None,
    Open(Arc<Channel>),
    Failed(Instant, Box<Refusal>),
}

impl Connect {
    /// A proxy to servers that `verifier` vouches for and `policy` admits. It does not connect yet.
    pub fn new(
        verifier: Verifier,
        policy: Policy,
        options: ConnectOptions,
        report: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Self> {
        options.check()?;
        let context =
            Context { dialer: Dialer::new(&options)?, verifier, policy, options, report: Box::new(report) };
        Ok(Self(Arc::new(Proxy { context: context.into(), current: Mutex::new(Current::None) })))
    }

    /// Opens a channel now, rather than for the first request. It retries outages for `patience`.
    pub async fn open(&self, patience: Duration) -> Result<(), Refusal> {
        let started = Instant::now();
        loop {
            match self.0.channel(|_| {}).await {
                Err(outage)
                    if outage.error.code.class() == Class::Unavailable && started.elapsed() < patience =>
                {
                    sleep(FAILURE_LIFE).await;
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Serves until `stop`, and then lets requests finish for a few seconds.
    /// When a channel has closed, the next request opens another.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) {
        listen::serve(listener, stop, move |request| Arc::clone(&self.0).answer(request)).await;
    }
}

impl Proxy {
    async fn answer(self: Arc<Self>, request: Request<Body>) -> Result<Response<Body>> {
        let request = exchange::prepare(request)?;
        let report = &self.context.report;
        let channel = self.channel(|refusal| report(Event::Refused(refusal.clone()))).await?;
        exchange::run(channel, request).await
    }

    /// The live channel. All requests wait for the same new one if there is none.
    async fn channel(&self, on_failure: impl FnOnce(&Refusal)) -> Result<Arc<Channel>, Refusal> {
        let mut current = self.current.lock().await;
        match &*current {
            Current::Open(channel) if channel.is_usable() => return Ok(Arc::clone(channel)),
            Current::Failed(when, refusal) if when.elapsed() < FAILURE_LIFE => {
                return Err((**refusal).clone());
            }
            _ => {}
        }
        let outcome = Channel::open(&self.context).await.inspect_err(on_failure);
        *current = match &outcome {
            Ok(channel) => Current::Open(Arc::clone(channel)),
            Err(refusal) => Current::Failed(Instant::now(), refusal.clone().into()),
        };
        outcome
    }
}

impl std::fmt::Debug for Connect {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Connect").field(&self.0.context.options).finish()
    }
}
