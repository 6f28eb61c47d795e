//! A link to an admitted server, for as long as that server keeps passing.
//!
//! An attestation counts for one interval from when its challenge went out. So a revocation ends the channel
//! within one interval, whether the next answer is a refusal or never comes.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use hyper::Method;
use keyvouch_host::{SystemClock, cannot, write_private};
use keyvouch_protocol::{Class, Clock, Code, Error, Result, Timestamp, ensure};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{
    Context, Event,
    link::{Link, control, reply},
};
use crate::{
    lock,
    peer::{Admitted, Refusal},
    receipt::{MODEL, Provenance, Terms},
    tunnel,
};

/// A channel that nobody uses for so long is dropped, since it costs quotes.
const IDLE_LIFE: u64 = 300;
/// An outage is retried until the interval is over, at most this often in each.
const TRIES: u32 = 16;

pub(super) struct Channel {
    pub(super) context: Arc<Context>,
    pub(super) link: Link,
    pub(super) receipts: Option<Terms>,
    /// Where its receipts are saved.
    pub(super) shelf: Option<PathBuf>,
    identity: String,
    /// Why it closed, once it has.
    closed: watch::Sender<Option<Error>>,
    /// By the wall clock, since timers stand still while a machine sleeps.
    attested: Mutex<Timestamp>,
    used: Mutex<Timestamp>,
}

/// Held by whatever is passing through a channel.
#[derive(Clone)]
pub(super) struct Lease(watch::Receiver<Option<Error>>);

impl Channel {
    pub(super) async fn open(context: &Arc<Context>) -> Result<Arc<Self>, Refusal> {
        let (asked, now) = (Instant::now(), SystemClock.now());
        let opening = async {
            let (link, peer) = Link::open(context).await?;
            let receipts = meets_demands(context, &peer)?;
            let shelf = save_evidence(context, &link, &peer, receipts.as_ref()).await?;
            Ok::<_, Refusal>((link, peer, receipts, shelf))
        };
        let (link, peer, receipts, shelf) =
            timeout_at(asked + context.options.interval, opening).await.map_err(|_| late(None))??;
        (context.report)(Event::Opened {
            identity: peer.identity().into(),
            platform: peer.facts().platform.clone(),
            basis: peer.facts().basis,
            references: peer.references().iter().map(|matched| matched.name.clone()).collect(),
            receipt_key: receipts.as_ref().map(|terms| hex::encode(terms.key.0)),
        });
        let channel = Arc::new(Self {
            context: Arc::clone(context),
            link,
            receipts,
            shelf,
            identity: peer.identity().into(),
            closed: watch::Sender::new(None),
            attested: now.into(),
            used: now.into(),
        });
        tokio::spawn(keep_challenging(Arc::downgrade(&channel), asked, context.options.interval));
        Ok(channel)
    }

    /// Whether a new request may go through it.
    pub(super) fn is_usable(&self) -> bool {
        let expires = lock(&self.attested).plus(self.context.options.interval.as_secs());
        self.closed.borrow().is_none() && !self.link.is_lost() && SystemClock.now() <= expires
    }

    pub(super) fn lease(&self) -> Lease {
        *lock(&self.used) = SystemClock.now();
        Lease(self.closed.subscribe())
    }

    fn is_abandoned(&self) -> bool {
        let idle = lock(&self.used).plus(IDLE_LIFE) < SystemClock.now();
        self.closed.receiver_count() == 0 && (idle || self.link.is_lost())
    }

    /// Challenges until there is a verdict, and returns when the challenge that passed went out.
    async fn renew(&self, last_outage: &mut Option<Refusal>) -> Result<Instant, Refusal> {
        loop {
            let (asked, now) = (Instant::now(), SystemClock.now());
            let peer = match self.link.challenge(&self.context).await {
                Err(outage) if outage.error.code.class() == Class::Unavailable => {
                    *last_outage = Some(outage);
                    sleep(self.context.options.interval / TRIES).await;
                    continue;
                }
                verdict => verdict?,
            };
            ensure!(
                peer.identity() == self.identity,
                IdentityMismatch,
                "another guest answered the challenge"
            );
            let same = meets_demands(&self.context, &peer)? == self.receipts;
            ensure!(same, BindingInvalid, "the server's receipt key, model or registers have changed");
            *lock(&self.attested) = now;
            return Ok(asked);
        }
    }

    fn close(&self, cause: &dyn std::fmt::Display) {
        self.closed
            .send_replace(Some(Code::ChannelClosed.because(format!("the channel was closed: {cause}"))));
    }
}

impl Lease {
    /// Runs `work`, unless the channel is closed or closes first.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let closed = async {
            let cause = self.0.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
            cause.unwrap_or_else(|| Code::ChannelClosed.because("the channel is gone"))
        };
        tokio::select! {
            biased;
            cause = closed => Err(cause),
            outcome = work => outcome,
        }
    }
}

async fn keep_challenging(channel: Weak<Channel>, mut asked: Instant, interval: Duration) {
    loop {
        sleep_until(asked + interval / 2).await;
        let Some(channel) = channel.upgrade() else { return };
        if channel.is_abandoned() {
            return channel.close(&"it was not in use");
        }
        let mut outage = None;
        let verdict = timeout_at(asked + interval, channel.renew(&mut outage)).await;
        match verdict.unwrap_or_else(|_| Err(late(outage))) {
            Ok(when) => asked = when,
            Err(refusal) => {
                channel.close(&refusal.error);
                return (channel.context.report)(Event::Closed(refusal));
            }
        }
    }
}

/// What the user asks for beyond the policy. Gives the terms of the server's receipts.
fn meets_demands(context: &Context, peer: &Admitted) -> Result<Option<Terms>> {
    if let Some(expected) = context.options.model_hash {
        let seen = peer.extension(MODEL).map_or("none".into(), hex::encode);
        ensure!(seen == expected.to_string(), BindingInvalid, "expected the model {expected}, seen {seen}");
    }
    let terms = Terms::of(peer)?;
    ensure!(
        terms.is_some() || context.options.receipts.is_none(),
        ReceiptInvalid,
        "this {} server signs no receipts: that takes `front --model`, on TDX or Nitro",
        peer.facts().platform
    );
    Ok(terms)
}

/// Makes the directory for one key's receipts, with the Evidence that vouches for that key.
async fn save_evidence(
    context: &Context,
    link: &Link,
    peer: &Admitted,
    terms: Option<&Terms>,
) -> Result<Option<PathBuf>> {
    let (Some(dir), Some(terms)) = (&context.options.receipts, terms) else { return Ok(None) };
    let evidence =
        reply(link.send(control(Method::GET, tunnel::RECEIPT_EVIDENCE, Vec::new())).await?).await?;
    let file = Provenance::file(peer.pin(), &evidence);
    let named = Provenance::parse(&file)
        .is_ok_and(|found| (found.key(), found.document()) == (terms.key, terms.document));
    ensure!(named, ReceiptInvalid, "the server's Evidence is not what its receipts name");
    let shelf = dir.join(hex::encode(terms.key.0));
    fs::create_dir_all(&shelf).map_err(cannot("create", &shelf))?;
    write_private(&shelf.join("evidence.cbor"), &file)?;
    Ok(Some(shelf))
}

fn late(outage: Option<Refusal>) -> Refusal {
    let cause = outage.map_or("the server or the broker did not answer".into(), |outage| outage.error.detail);
    Code::UpstreamUnavailable.because(format!("no attestation passed within the interval: {cause}")).into()
}
