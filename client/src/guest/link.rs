//! Exchanges with a broker whose key set has been checked. Nothing unsigned gets past here as a refusal.

use std::time::Duration;

use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Bytes, Class, Clock, Code, Digest, Error, Result, cbor, crypto,
    eca::{
        ResultReply,
        renewal::{Format, RenewRequest},
    },
    reply::{Exchange, Problem, route},
    result::SignedResult,
    session::{Session, SessionRequest},
    trust::Trust,
};
use reqwest::{Method, RequestBuilder, header::CONTENT_TYPE};
use serde::de::DeserializeOwned;

use super::Patience;
use crate::endpoint::{Answer, Connection};

/// One exchange gets the time that is left, within these bounds.
const SHORTEST_WAIT: Duration = Duration::from_secs(3);
const LONGEST_WAIT: Duration = Duration::from_secs(15);

pub(crate) struct Link<'a> {
    connection: &'a Connection,
    trust: Trust,
    /// A session that the last reply brought.
    pub(crate) next_session: Option<Session>,
    pub(super) patience: Patience,
}

impl<'a> Link<'a> {
    pub(crate) async fn open(
        connection: &'a Connection,
        pins: &[Digest],
        spare: Option<(Trust, Option<Session>)>,
        patience: Patience,
    ) -> Result<Self> {
        let now = SystemClock.now();
        if let Some((trust, session)) = spare.filter(|(trust, _)| now < trust.keys().expires) {
            return Ok(Self {
                connection,
                trust,
                next_session: session.filter(|session| now < session.expires),
                patience,
            });
        }
        let nonce = crypto::random::<32>();
        let request =
            connection.request(Method::GET, &format!("{}?nonce={}", route::TRUST, hex::encode(nonce)));
        let trust = match connection.send(bounded(request, &patience)).await? {
            Answer::Body(body) => Trust::verify(&body, pins, &nonce, now)?,
            Answer::Problem(problem) => return Err(unsigned(&problem)),
        };
        Ok(Self { connection, trust, next_session: None, patience })
    }

    pub(crate) fn trust(&self) -> &Trust {
        &self.trust
    }

    pub(crate) fn into_spare(self) -> (Trust, Option<Session>) {
        (self.trust, self.next_session)
    }

    pub(crate) async fn session(&mut self) -> Result<Session> {
        match self.next_session.take() {
            Some(session) => Ok(session),
            None => {
                self.post(
                    route::SESSION,
                    &cbor::encode(&SessionRequest { nonce: crypto::random::<16>().to_vec().into() }),
                )
                .await
            }
        }
    }

    /// Has renewal Evidence appraised.
    pub(crate) async fn submit(&self, evidence: Bytes, format: Format) -> Result<Bytes> {
        let request = cbor::encode(&RenewRequest { evidence, format });
        Ok(self.post::<ResultReply>(route::RENEW, &request).await?.result)
    }

    /// The reply or refusal that the broker signed for this very request.
    pub(crate) async fn post<T: DeserializeOwned>(&self, route: &'static str, body: &[u8]) -> Result<T> {
        let request = self
            .connection
            .request(Method::POST, route)
            .header(CONTENT_TYPE, "application/cbor")
            .body(body.to_vec());
        let exchange = Exchange::new(route, body);
        match self.connection.send(bounded(request, &self.patience)).await? {
            Answer::Body(reply) => exchange.open_reply(&self.trust, &reply),
            Answer::Problem(problem) => match &problem.refusal {
                Some(refusal) => Err(exchange.open_refusal(&self.trust, refusal)?),
                None => Err(unsigned(&problem)),
            },
        }
    }

    /// For bootstrap messages, which the broker answers the same way until the next one arrives.
    pub(crate) async fn post_until_answered<T: DeserializeOwned>(
        &self,
        route: &'static str,
        body: &[u8],
    ) -> Result<T> {
        let mut patience = self.patience;
        loop {
            match self.post(route, body).await {
                Err(error) if error.code.class() == Class::Unavailable && patience.wait().await => {}
                outcome => return outcome,
            }
        }
    }

    /// Checks that a result is the pinned Verifier's, is a success, and is about `identity`.
    pub(crate) fn check_result(&self, bytes: &[u8], identity: &str) -> Result<()> {
        let result = SignedResult::verify(bytes, &self.trust.keys().result_keys)
            .map_err(|error| error.as_code(Code::ReplyInvalid))?;
        let claims = result.claims();
        // By the Verifier's own clock, which is the one that will judge it.
        claims.check_current(claims.issued_at)?;
        keyvouch_protocol::ensure!(
            claims.subject == identity,
            ReplyInvalid,
            "the result is about another identity"
        );
        Ok(())
    }
}

fn bounded(request: RequestBuilder, patience: &Patience) -> RequestBuilder {
    request.timeout(patience.remaining().clamp(SHORTEST_WAIT, LONGEST_WAIT))
}

/// Anyone on the path could have written this, so its code is never passed on as the broker's.
fn unsigned(problem: &Problem) -> Error {
    let code =
        if problem.error.code.class() == Class::Unavailable { Code::Unavailable } else { Code::ReplyInvalid };
    let mut error = code
        .because(format!("an unsigned answer says {}: {:.200}", problem.error.code, problem.error.detail));
    error.request_id.clone_from(&problem.error.request_id);
    error
}
