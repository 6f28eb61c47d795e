//! A Keyvouch Verifier, as a Relying Party elsewhere uses it. That takes its pin, and no token.

use std::time::{Duration, Instant};

use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Bytes, Clock, Code, Digest, Result, cbor,
    eca::{
        ResultReply,
        renewal::{Format, RenewRequest},
    },
    ensure,
    reply::route,
    result::SignedResult,
    trust::Trust,
    wimse::EvidenceRequest,
};
use tokio::sync::Mutex;

use crate::{
    Endpoint,
    endpoint::Connection,
    guest::{Patience, link::Link},
};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Anyone can present a result under an unknown key, so that prompts a new look no more often than this.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);

/// The Verifier of one deployment, with its current keys.
#[derive(Debug)]
pub struct RemoteVerifier {
    connection: Connection,
    pins: Vec<Digest>,
    known: Mutex<Option<(Trust, Instant)>>,
}

impl RemoteVerifier {
    /// The Verifier at `endpoint`. It does not connect yet.
    pub fn new(endpoint: Endpoint, pins: Vec<Digest>) -> Result<Self> {
        ensure!(!pins.is_empty(), BadInput, "the Verifier's pin is needed");
        Ok(Self { connection: endpoint.connect()?, pins, known: Mutex::default() })
    }

    /// Its unexpired key set.
    pub async fn trust(&self) -> Result<Trust> {
        self.trust_within(Duration::MAX).await
    }

    /// Runs `check` under its key set, and under a new one if that fails, since the keys may have rotated.
    pub async fn with_keys<T>(&self, check: impl Fn(&Trust) -> Result<T>) -> Result<T> {
        match check(&self.trust().await?) {
            Err(_) => check(&self.trust_within(SHORTEST_LIFE).await?),
            passed => passed,
        }
    }

    /// Checks that it signed a result. The result may still be expired, a failure, or for someone else.
    pub async fn verify(&self, result: &[u8]) -> Result<SignedResult> {
        self.with_keys(|trust| SignedResult::verify(result, &trust.keys().result_keys)).await
    }

    /// The background-check model: submits a guest's renewal Evidence. A refusal is one that the Verifier signed.
    pub async fn submit(&self, evidence: &[u8], format: Format) -> Result<Bytes> {
        self.appraise(route::RENEW, &cbor::encode(&RenewRequest { evidence: evidence.into(), format })).await
    }

    /// The same for a WIMSE caller, whose `jti` and key the Verifier compares with the Evidence. Returns an EAR.
    pub async fn submit_for_caller(&self, request: &EvidenceRequest) -> Result<Bytes> {
        self.appraise(route::WORKLOAD_EVIDENCE, &cbor::encode(request)).await
    }

    async fn appraise(&self, route: &'static str, body: &[u8]) -> Result<Bytes> {
        let submit = async |trust| {
            let spare = Some((trust, None));
            let link = Link::open(&self.connection, &self.pins, spare, Patience::new(TIMEOUT)).await?;
            link.post(route, body).await.map(|reply: ResultReply| reply.result)
        };
        match submit(self.trust().await?).await {
            // The Evidence may be spent by now, so the guest has to start over, under the new keys.
            Err(error) if error.code == Code::ReplyInvalid => {
                self.trust_within(SHORTEST_LIFE).await?;
                Err(error.as_code(Code::Unavailable))
            }
            outcome => outcome,
        }
    }

    async fn trust_within(&self, age: Duration) -> Result<Trust> {
        let mut known = self.known.lock().await;
        if let Some((trust, fetched)) = &*known
            && fetched.elapsed() < age
            && SystemClock.now() < trust.keys().expires
        {
            return Ok(trust.clone());
        }
        let link = Link::open(&self.connection, &self.pins, None, Patience::new(TIMEOUT)).await?;
        Ok(known.insert((link.into_spare().0, Instant::now())).0.clone())
    }
}
