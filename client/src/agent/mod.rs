//! A long-running guest that keeps its identity renewed and its keys current, for other processes to use.
//!
//! The broker tells it when to ask again. It drops a key when the broker refuses it, and all of
//! them when it has not heard from the broker for too long, since the host can cut the line.

mod shelf;
mod socket;

use std::{collections::BTreeMap, convert::Infallible, path::PathBuf, sync::Arc, time::Duration};

use keyvouch_protocol::{
    Class, Code, Error, Name, Result,
    edek::Context,
    ensure, limits,
    release::Operation,
    watch::{LONGEST_WAIT, Notice},
};
use serde::Serialize;
use shelf::Shelf;
pub use socket::{Reply, Request, ask};
use tokio::time::{Instant, sleep};

use crate::Guest;

/// The least time between two rounds, whatever the broker or the network does.
const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// What an agent holds, and how it hands that out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AgentOptions {
    /// Secrets to hold.
    pub secrets: Vec<String>,
    /// Keys under whose newest version it holds one data key each.
    pub data_keys: Vec<String>,
    /// A Unix socket to listen on, for processes of the same user.
    pub socket: Option<PathBuf>,
    /// A directory in tmpfs to keep files in.
    pub dir: Option<PathBuf>,
    /// For how long it keeps a key with no word from the broker.
    pub max_hold: Duration,
    /// How soon it asks again for what was refused.
    pub retry: Duration,
}

impl Default for AgentOptions {
    fn default() -> Self {
        let (max_hold, retry) = (Duration::from_secs(3600), Duration::from_secs(60));
        Self { secrets: Vec::new(), data_keys: Vec::new(), socket: None, dir: None, max_hold, retry }
    }
}

/// Something that an agent did. None holds a secret.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Event {
    /// It holds this version, in place of any other.
    Holding {
        /// The key.
        key: Name,
        /// The version.
        version: u32,
    },
    /// It holds nothing of this key.
    Dropped {
        /// The key.
        key: Name,
        /// Why.
        cause: Error,
    },
    /// It has attested, and asked for everything.
    Attested,
    /// It could not, and will try again. What it holds, it keeps.
    Waiting {
        /// Why.
        cause: Error,
    },
}

/// Runs an agent until the future is dropped, which removes its files and its socket.
pub async fn run(
    guest: Guest,
    options: AgentOptions,
    report: impl Fn(Event) + Send + Sync + 'static,
) -> Result<Infallible> {
    ensure!(
        options.max_hold >= 3 * PAUSE,
        BadInput,
        "the agent must be able to hold a key for 3 seconds or more"
    );
    let secrets = options.secrets.iter().map(|name| Ok(Operation::FetchSecret { key: guest.name(name)? }));
    let data_keys = options
        .data_keys
        .iter()
        .map(|name| Ok(Operation::NewDataKey { key: guest.name(name)?, context: Context::new() }));
    let wanted: Vec<_> = secrets.chain(data_keys).collect::<Result<_>>()?;
    ensure!(wanted.len() <= limits::BATCH, LimitExceeded, "an agent holds at most {} keys", limits::BATCH);

    let listener = options.socket.as_deref().map(socket::Listener::bind).transpose()?;
    let agent = Arc::new(Agent {
        shelf: Shelf::new(wanted, options.dir.as_deref(), Box::new(report))?,
        guest,
        options,
    });
    let _tidy = Tidy(&agent.shelf);
    let serve = async {
        match &listener {
            Some(listener) => listener.serve(&agent).await,
            None => std::future::pending().await,
        }
    };
    let expire = async {
        loop {
            sleep(PAUSE).await;
            agent.shelf.expire(agent.options.max_hold)?;
        }
    };
    tokio::select! {
        failure = agent.follow() => failure,
        failure = serve => failure,
        failure = expire => failure,
    }
}

struct Agent {
    guest: Guest,
    shelf: Shelf,
    options: AgentOptions,
}

/// Connections may outlive `run` for a moment, so the files cannot wait for the last reference to go.
struct Tidy<'a>(&'a Shelf);

impl Drop for Tidy<'_> {
    fn drop(&mut self) {
        self.0.remove_files();
    }
}

impl Agent {
    async fn follow(&self) -> Result<Infallible> {
        // While an outage lasts: the next pause, and the keys that were refused during it, with the time.
        let (mut backoff, mut refused) = (PAUSE, BTreeMap::new());
        loop {
            let started = Instant::now();
            refused.retain(|_, at: &mut Instant| at.elapsed() < self.options.retry);
            match self.refresh(&mut refused).await? {
                Ok(()) => {
                    (backoff, refused) = (PAUSE, BTreeMap::new());
                    self.shelf.report(Event::Attested);
                    self.wait_for_news(started).await;
                }
                // Such as no attester, which waiting does not mend.
                Err(cause) if cause.code.class() == Class::BadInput => return Err(cause),
                Err(cause) => {
                    let pause =
                        if cause.code.class() == Class::Unavailable { backoff } else { self.options.retry };
                    backoff = (backoff * 2).min(LONGEST_PAUSE);
                    self.shelf.report(Event::Waiting { cause });
                    sleep(pause).await;
                }
            }
            sleep(PAUSE.saturating_sub(started.elapsed())).await;
        }
    }

    /// Asks once for everything, so that one key's outage does not put off another's refusal.
    /// The outer error ends the agent; the inner one means that it should try again.
    async fn refresh(&self, refused: &mut BTreeMap<usize, Instant>) -> Result<Result<()>> {
        let wanted = self.shelf.wanted();
        // One hardware report serves them all, unless one is refused, which spoils the batch.
        if wanted.len() > 1
            && refused.is_empty()
            && let Ok(all) = self.guest.request_once(wanted).await
        {
            return all.into_iter().enumerate().try_for_each(|(at, item)| self.shelf.put(at, item)).map(Ok);
        }
        let mut trouble = None;
        for (at, operation) in wanted.iter().enumerate() {
            if refused.contains_key(&at) {
                continue;
            }
            match self.guest.request_once(std::slice::from_ref(operation)).await {
                Ok(items) => items.into_iter().try_for_each(|item| self.shelf.put(at, item))?,
                Err(cause) if is_refusal(&cause) => {
                    refused.insert(at, Instant::now());
                    self.shelf.drop_item(at, cause)?;
                }
                Err(cause) => trouble = Some(cause),
            }
        }
        Ok(match trouble {
            Some(cause) => Err(cause),
            None if self.shelf.held().is_empty() => self.guest.renew().await,
            None => Ok(()),
        })
    }

    /// Returns when there is news, when the broker cannot be heard, or when it is time to ask again for what is missing.
    async fn wait_for_news(&self, since: Instant) {
        loop {
            let held = self.shelf.held();
            let mut wait = LONGEST_WAIT.min(self.options.max_hold.as_secs() / 3);
            if held.len() < self.shelf.wanted().len() {
                let Some(left) = self.options.retry.checked_sub(since.elapsed()) else { return };
                wait = wait.min(left.as_secs() + 1);
            }
            let asked = Instant::now();
            if self.guest.watch(held, wait).await != Ok(Notice::Quiet) {
                return;
            }
            self.shelf.confirm();
            sleep(PAUSE.saturating_sub(asked.elapsed())).await;
        }
    }
}

/// Whether the broker signed a refusal of this guest. What the host can forge, or cause by a delay, is none.
fn is_refusal(error: &Error) -> bool {
    error.code.class() == Class::Refused
        && !matches!(
            error.code,
            Code::ReplyInvalid
                | Code::TrustInvalid
                | Code::PinMismatch
                | Code::TlsInvalid
                | Code::SessionExpired
                | Code::SessionInvalid
                | Code::SessionSpent
                | Code::ReplayDetected
                | Code::TimeExpired
        )
}
