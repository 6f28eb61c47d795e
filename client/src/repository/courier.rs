//! The broker's side of a repository.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc, time::Duration};

use keyvouch_protocol::{
    Code, Error, Result, ensure, json, limits,
    reply::{Problem, route},
};
use reqwest::Method;
use tokio::task::JoinSet;

use super::{REPLY, REQUEST, Reply, Repository, Request, WRAPPING, decode, encode, place::PENDING_LIMIT};
use crate::{Endpoint, endpoint::Connection, guest::Patience};

/// A guest must not reach anything else through the courier's place in the network.
const ROUTES: [&str; 9] = [
    route::TRUST,
    route::SESSION,
    route::ENROL,
    route::ENROL_POD,
    route::PHASE1,
    route::PHASE3,
    route::RENEW,
    route::RELEASE,
    route::WATCH,
];
const BROKER_TIMEOUT: Duration = Duration::from_secs(30);

/// Carries a repository's requests to a broker, and publishes the answers. It needs no pin and no token.
#[derive(Debug)]
pub struct Courier {
    repository: Repository,
    broker: Connection,
}

impl Courier {
    /// A courier between `repository` and the broker at `broker`. It does not connect yet.
    pub fn new(repository: Repository, broker: Endpoint) -> Result<Self> {
        Ok(Self { repository, broker: broker.connect()? })
    }

    /// Polls until it is dropped, backing off with jitter while nothing happens. `report` hears of each failure.
    pub async fn run(self, report: impl Fn(&Error)) -> Infallible {
        let (courier, mut patience) = (Arc::new(self), Patience::new(Duration::MAX));
        let (Repository { outbox, peer, .. }, mut taken) = (&courier.repository, BTreeSet::<String>::new());
        let (mut errands, mut under_way) = (JoinSet::new(), BTreeSet::new());
        loop {
            tokio::select! {
                _ = patience.wait() => {}
                Some(Ok((id, outcome))) = errands.join_next() => {
                    under_way.remove(&id);
                    match outcome {
                        // The guest's next message follows soon.
                        Ok(true) => patience = Patience::new(Duration::MAX),
                        Ok(false) => {}
                        Err(failure) => report(&failure),
                    }
                    continue;
                }
            }
            let Ok(pending) = peer.pending().await.inspect_err(&report) else { continue };
            let is_over = |id: &String| !pending.contains(id) && !under_way.contains(id);
            taken.extract_if(.., is_over).for_each(|id| outbox.withdraw(&id, REPLY));
            for id in pending.into_iter().take(PENDING_LIMIT) {
                taken.insert(id.clone());
                if !outbox.has(&id, REPLY) && under_way.len() < PENDING_LIMIT && under_way.insert(id.clone())
                {
                    let courier = Arc::clone(&courier);
                    errands.spawn(async move { (id.clone(), courier.carry(&id).await) });
                }
            }
        }
    }

    /// Whether the request was there to be answered. A failure is answered too, so that the guest need not wait.
    async fn carry(&self, id: &str) -> Result<bool> {
        let Repository { outbox, peer, .. } = &self.repository;
        let Some(artifact) = peer.artifact(id, REQUEST, limits::BODY + WRAPPING).await? else {
            return Ok(false);
        };
        let (reply, outcome) = match self.deliver(&artifact).await {
            Ok(reply) => (reply, Ok(true)),
            Err(failure) => {
                let problem =
                    Problem::from(failure.code.because("the courier could not deliver the request"));
                (
                    Reply { status: problem.status, body: json::encode(&problem).into_bytes().into() },
                    Err(failure),
                )
            }
        };
        outbox.publish(id, REPLY, &encode(&reply)).and(outcome)
    }

    async fn deliver(&self, artifact: &[u8]) -> Result<Reply> {
        let Request { target, body } = decode(artifact)?;
        let path = target.split('?').next().unwrap_or_default();
        ensure!(ROUTES.contains(&path), NotFound, "{path:.60?} is not a route for guests");
        let request = match body {
            Some(body) => self.broker.request(Method::POST, &target).body(body.0),
            None => self.broker.request(Method::GET, &target),
        };
        let answer = self.broker.exchange(request.timeout(BROKER_TIMEOUT), limits::REPLY).await;
        let (status, _, body) = answer.map_err(|error| error.as_code(Code::TransportError))?;
        Ok(Reply { status: status.as_u16(), body: body.into() })
    }
}
