//! The caller's side.

use std::fmt;

use keyvouch_client::{Guest, Model, Occasion};
use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Bytes, Clock, Code, Result, Secret, Timestamp,
    crypto::{self, SigningKey},
    eca::renewal::Format,
    ensure, json,
    jws::Jws,
    wimse::{Attestation, Form, KeyStatement, Message, ProofKind, WorkloadKey, field, signature, wpt},
};
use serde::Deserialize;
use tokio::sync::Mutex;

use super::origin;

/// The most seconds for which one session of the broker's dates new Evidence.
const SESSION_REUSE: u64 = 10;

/// How a [`Caller`] presents itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CallerOptions {
    /// The identity to be named as. The default is the one named after the guest's first reference.
    pub identity: Option<String>,
    /// Who has the Evidence appraised. The default is the passport model, whose field is the smaller.
    pub model: Model,
    /// How it proves that it holds its key.
    pub proof: ProofKind,
}

impl Default for CallerOptions {
    fn default() -> Self {
        Self { identity: None, model: Model::Passport, proof: ProofKind::default() }
    }
}

/// One request, as far as a proof can cover it.
#[derive(Clone)]
pub struct Call {
    origin: String,
    message: Message,
    digest: Option<String>,
}

impl Call {
    /// A request to `url`, as its backend's clients know it.
    pub fn new(method: &str, url: &str) -> Result<Self> {
        ensure!(method.parse::<hyper::Method>().is_ok(), BadInput, "{method:.40?} is not an HTTP method");
        let (origin, target) = origin::split(url)?;
        Ok(Self { origin, message: Message::request(method, &target), digest: None })
    }

    /// Declares a field that you will send, which the proof then covers.
    /// `Content-Type`, `Authorization` and `Txn-Token` have to be declared.
    #[must_use]
    pub fn field(mut self, name: &str, value: &str) -> Self {
        self.message.add(name, value);
        self
    }

    /// Declares the body, which a signature has to cover.
    #[must_use]
    pub fn body(self, body: &[u8]) -> Self {
        Self { digest: Some(signature::content_digest(body)), ..self }
    }
}

/// Without its fields, which may hold tokens.
impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("origin", &self.origin).finish_non_exhaustive()
    }
}

/// A workload that calls others. Its key is made here and is never written anywhere.
#[derive(Debug)]
pub struct Caller {
    guest: Guest,
    options: CallerOptions,
    key: SigningKey,
    wit: Kept<String>,
    session: Kept<Bytes>,
}

/// A value, and when to replace it.
type Kept<T> = Mutex<Option<(T, Timestamp)>>;

impl Caller {
    /// A caller with a new key. It does not connect yet.
    pub fn new(guest: Guest, options: CallerOptions) -> Result<Self> {
        let key = SigningKey::from_seed(Secret::random(crypto::KEY_LEN).locked()?);
        let key = key.ok_or_else(|| Code::Unavailable.because("cannot make a key"))?;
        Ok(Self { guest, options, key, wit: Kept::default(), session: Kept::default() })
    }

    /// The fields to add to one request. Each call takes a hardware report, and its fields work once.
    pub async fn fields(&self, call: &Call) -> Result<Vec<(&'static str, String)>> {
        let (origin, proof, mut message) = (&call.origin, self.options.proof, call.message.clone());
        ensure!(
            proof != ProofKind::Authorization || !message.has(field::AUTHORIZATION),
            BadInput,
            "the proof goes in Authorization, so the request cannot have another"
        );
        // As text it is the `jti`, and as bytes the Evidence's nonce, which an EAR writes as that same text.
        let nonce = Bytes::from(&crypto::random::<16>()[..]);
        let mut fields =
            vec![("Workload-Identity-Token", self.wit().await?), self.attest(origin, &nonce).await?];
        fields.extend(
            call.digest
                .clone()
                .filter(|_| proof == ProofKind::Signature)
                .map(|digest| ("Content-Digest", digest)),
        );
        fields.iter().for_each(|(name, value)| message.add(name, value));

        let (id, now) = (crypto::b64u(&nonce), SystemClock.now());
        let token = || wpt::sign(&message, &self.key, origin, &id, now);
        match proof {
            ProofKind::Signature => {
                let values = signature::sign(&message, &self.key, origin, &id, now)?;
                fields.extend(["Signature-Input", "Signature"].into_iter().zip(values));
            }
            ProofKind::Authorization => {
                fields.push(("Authorization", format!("{} {}", wpt::SCHEME, token()?)))
            }
            _ => fields.push(("Workload-Proof-Token", token()?)),
        }
        Ok(fields)
    }

    async fn attest(&self, origin: &str, nonce: &Bytes) -> Result<(&'static str, String)> {
        let session = self.session().await?;
        let occasion = Occasion::new(origin, &session, nonce)
            .binding(WorkloadKey::from(self.key.public()).binding(&session))
            .extension(KeyStatement::NAME, &KeyStatement::sign(&self.key, origin, &session, nonce));
        if self.options.model == Model::Passport {
            let ear = self.guest.result_for(&occasion, Format::Ear).await?;
            return Ok(("Workload-Attestation-Result", String::from_utf8_lossy(&ear).into()));
        }
        Ok(("Workload-Evidence", Attestation::wrap(&self.guest.evidence_for(&occasion).await?)))
    }

    /// Replaced when it is half spent.
    async fn wit(&self) -> Result<String> {
        #[derive(Deserialize)]
        struct Times {
            iat: u64,
            exp: u64,
        }

        let fetch = async {
            let form = Form::Wit { key: WorkloadKey::from(self.key.public()).to_der() };
            let token = self.guest.credential(self.options.identity.as_deref(), form).await?;
            // It is of no use without the key, and it came in a signed reply.
            let token = String::from_utf8_lossy(token.expose()).into_owned();
            let Times { iat, exp } = json::decode(Jws::parse(&token)?.unverified_payload())?;
            Ok((token, exp.saturating_sub(iat) / 2))
        };
        keep(&self.wit, fetch).await
    }

    async fn session(&self) -> Result<Bytes> {
        let fetch = async {
            let session = self.guest.session().await?;
            Ok((session.id, SESSION_REUSE.min(session.expires.0.saturating_sub(SystemClock.now().0) / 4)))
        };
        keep(&self.session, fetch).await
    }
}

/// What is kept, or else what `fetch` gives, for the seconds that it gives.
async fn keep<T: Clone>(kept: &Kept<T>, fetch: impl Future<Output = Result<(T, u64)>>) -> Result<T> {
    let mut kept = kept.lock().await;
    let now = SystemClock.now();
    if let Some((value, _)) = kept.as_ref().filter(|(_, until)| now < *until) {
        return Ok(value.clone());
    }
    let (value, seconds) = fetch.await?;
    Ok(kept.insert((value, now.plus(seconds))).0.clone())
}
