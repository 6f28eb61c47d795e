//! What runs in the guest: enrol, bootstrap, renew, and receive keys.

mod doctor;
mod enrol;
pub(crate) mod link;
mod occasion;
mod options;
mod outside;
mod release;
mod released;
mod state;
mod watch;
mod workload;

use std::time::{Duration, Instant};

use keyvouch_host::SystemClock;
use keyvouch_protocol::{
    Bytes, Class, Clock, Code, Digest, Name, Result, Secret, Timestamp,
    challenge::{Challenge, Evidence},
    crypto,
    eca::renewal::Format,
    edek::Context,
    ensure,
    limits::CLOCK_SKEW,
    release::Operation,
    session::Session,
    trust::Trust,
};
use link::Link;
pub use occasion::Occasion;
pub use options::{GuestOptions, Model, Pod};
pub use outside::{EarProgram, EarSource, Verifier};
pub use released::{DataKey, Released};
use tokio::sync::Mutex;
pub use workload::{Introduction, X509Svid};

use crate::{Endpoint, attester, endpoint::Connection};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A guest's client. It enrols when it has no identity that works, and attests afresh for every request.
#[derive(Debug)]
pub struct Guest {
    connection: Connection,
    /// Another Keyvouch that is its Verifier, with that one's pins.
    verifier: Option<(Connection, Vec<Digest>)>,
    options: GuestOptions,
    /// What one request leaves for the next, to save it two round trips.
    spare: Mutex<Option<Spare>>,
}

type Spare = (Trust, Option<Session>);

/// What a guest does once it has an identity.
#[derive(Clone, Copy)]
enum Errand<'a> {
    /// With no operation, only a renewal.
    Release(&'a [Operation]),
    Evidence(&'a Occasion),
    Result(&'a Occasion, Format),
    /// A renewal, for what its result says.
    Introduction,
    Session,
}

#[derive(Default)]
struct Done {
    released: Vec<Released>,
    attestation: Bytes,
    introduction: Option<Introduction>,
    session: Option<Session>,
}

impl Guest {
    /// A client of the broker at `endpoint`. It does not connect yet.
    pub fn new(endpoint: Endpoint, options: GuestOptions) -> Result<Self> {
        ensure!(!options.pins.is_empty(), BadInput, "a guest needs the broker's pin");
        if let Some(credential) = &options.credential {
            credential.factors(options.artifact.as_ref())?;
            let (theirs, ours) = (&credential.namespace, &options.namespace);
            ensure!(
                theirs == ours,
                BadInput,
                "the credential is for the namespace {theirs}, and this guest is set to {ours}"
            );
        }
        ensure!(
            options.pod.is_none() || options.credential.is_none() && options.artifact.is_none(),
            BadInput,
            "a guest enrols with a service-account token or with a credential, not both"
        );
        let verifier = match &options.verifier {
            Verifier::Keyvouch(endpoint, pins) => Some((endpoint.clone().connect()?, pins.clone())),
            Verifier::Broker | Verifier::Ear(_) => None,
        };
        Ok(Self { verifier, connection: endpoint.connect()?, options, spare: Mutex::default() })
    }

    /// A key's full name. A bare one is in this guest's namespace.
    pub fn name(&self, name: &str) -> Result<Name> {
        Name::resolve(name, &self.options.namespace)
    }

    /// A secret's bytes.
    pub async fn fetch_secret(&self, name: &str) -> Result<Secret> {
        Ok(self.one(Operation::FetchSecret { key: self.name(name)? }).await?.secret)
    }

    /// A fresh DEK, and its EDEK under the key `name`.
    pub async fn new_data_key(&self, name: &str, context: &Context) -> Result<DataKey> {
        self.one(Operation::NewDataKey { key: self.name(name)?, context: context.clone() })
            .await?
            .into_data_key()
    }

    /// The DEK inside an EDEK.
    pub async fn open_data_key(&self, edek: &[u8], context: &Context) -> Result<Secret> {
        Ok(self.one(Operation::OpenDataKey { edek: edek.into(), context: context.clone() }).await?.secret)
    }

    /// A signature over `message` by the newest version of the key pair `name`.
    pub async fn sign(&self, name: &str, message: &[u8]) -> Result<Released> {
        self.one(Operation::Sign {
            key: self.name(name)?,
            version: None,
            message: message.into(),
            prehashed: false,
        })
        .await
    }

    /// The plaintext of what was encrypted, with no label, to a version of the key pair `name`.
    pub async fn decrypt(&self, name: &str, version: u32, ciphertext: &[u8]) -> Result<Secret> {
        let (key, version, ciphertext) = (self.name(name)?, Some(version), ciphertext.into());
        Ok(self.one(Operation::Decrypt { key, version, ciphertext, label: Default::default() }).await?.secret)
    }

    /// Attests and asks for nothing, which keeps the identity from expiring.
    pub async fn renew(&self) -> Result<()> {
        self.persist(Errand::Release(&[])).await.map(drop)
    }

    /// Carries out up to 64 operations for the price of one hardware report. All succeed, or none.
    pub async fn request(&self, operations: &[Operation]) -> Result<Vec<Released>> {
        keyvouch_protocol::release::check_operations(operations)?;
        Ok(self.persist(Errand::Release(operations)).await?.released)
    }

    /// The same, for a caller that does its own retrying.
    pub(crate) async fn request_once(&self, operations: &[Operation]) -> Result<Vec<Released>> {
        Ok(self.try_until(Errand::Release(operations), false).await?.released)
    }

    async fn persist(&self, errand: Errand<'_>) -> Result<Done> {
        self.try_until(errand, true).await
    }

    async fn try_until(&self, errand: Errand<'_>, retries: bool) -> Result<Done> {
        let mut patience = Patience::new(self.options.timeout);
        loop {
            // A lost reply is an outage like any other: the next attempt has a new session and a new key.
            let spare =
                self.spare.lock().await.as_mut().map(|(trust, session)| (trust.clone(), session.take()));
            let reused = spare.is_some();
            match self.attempt(spare, errand, &patience).await {
                Err(error) if reused && may_be_stale(error.code) => *self.spare.lock().await = None,
                Err(error)
                    if retries && error.code.class() == Class::Unavailable && patience.wait().await => {}
                outcome => return outcome,
            }
        }
    }

    /// Carries out one operation.
    pub async fn one(&self, operation: Operation) -> Result<Released> {
        self.request(&[operation])
            .await?
            .pop()
            .ok_or_else(|| Code::ReplyInvalid.because("the reply is empty"))
    }

    async fn attempt(&self, spare: Option<Spare>, errand: Errand<'_>, patience: &Patience) -> Result<Done> {
        let (connection, pins) =
            self.verifier.as_ref().map_or((&self.connection, &self.options.pins), |(at, pins)| (at, pins));
        let (reused, asked) = (spare.is_some(), SystemClock.now());
        let mut link = Link::open(connection, pins, spare, *patience).await?;
        if !reused {
            clocks_agree(asked, link.trust().keys().signed_at())?;
        }
        if let Verifier::Ear(source) = &self.options.verifier {
            let Errand::Release(operations @ [_, ..]) = errand else {
                return Err(Code::BadInput.because("a guest that presents an EAR can only ask for keys"));
            };
            let released = self.release_on_ear(&mut link, source.clone(), operations).await?;
            return Ok(Done { released, ..Done::default() });
        }
        let stored = state::Slot::new(&self.options, &link.trust().pin())?;
        let (mut identity, mut outcome) = (stored.load()?, None);
        if let Some(known) = &mut identity {
            outcome = Some(self.run(&mut link, known, errand).await);
        }
        // Every refusal that reaches here is signed, and the old identity stays until a new one replaces it.
        let outcome = match outcome {
            Some(Err(refusal)) if ends_identity(refusal.code) && !(reused && may_be_stale(refusal.code)) => {
                match self.enrol(&mut link, &stored, identity.take()).await {
                    Ok(fresh) => self.run(&mut link, identity.insert(fresh), errand).await,
                    // Without hardware or a new credential there is no way back, and the first refusal says why.
                    Err(error) if matches!(error.code, Code::BadInput | Code::IdentityReuse) => Err(refusal),
                    Err(error) => Err(error),
                }
            }
            Some(outcome) => outcome,
            None => {
                let fresh = self.enrol(&mut link, &stored, None).await?;
                self.run(&mut link, identity.insert(fresh), errand).await
            }
        };
        if let (Ok(_), Some(identity)) = (&outcome, &identity) {
            // The keys are in hand and the older Renewal Factor still works, so this is no reason to fail.
            let _ = stored.save(identity);
            *self.spare.lock().await = Some(link.into_spare());
        }
        outcome
    }

    async fn run(
        &self,
        link: &mut Link<'_>,
        identity: &mut state::Identity,
        errand: Errand<'_>,
    ) -> Result<Done> {
        let attestation = match errand {
            Errand::Release(operations) => {
                return Ok(Done {
                    released: self.release(link, identity, operations).await?,
                    ..Done::default()
                });
            }
            Errand::Introduction => {
                return Ok(Done {
                    introduction: Some(self.introduce(link, identity).await?),
                    ..Done::default()
                });
            }
            Errand::Session => {
                link.next_session = None;
                return Ok(Done { session: Some(link.session().await?), ..Done::default() });
            }
            Errand::Evidence(occasion) => self.stay_renewed_and_attest(link, identity, occasion).await?,
            Errand::Result(occasion, Format::Cwt) => {
                let evidence = self.renewal_evidence(link, identity, occasion).await?;
                release::renew(link, identity, evidence).await?
            }
            Errand::Result(occasion, format) => {
                let evidence = self.stay_renewed_and_attest(link, identity, occasion).await?;
                link.submit(evidence, format).await?
            }
        };
        Ok(Done { attestation, ..Done::default() })
    }

    /// Asks the hardware, off the threads that run other tasks. Devices go first, so that the CPU vouches for them.
    async fn attest(&self, challenge: &Challenge) -> Result<Evidence> {
        let (configured, challenge) = (self.options.attester.clone(), challenge.clone());
        let work = move || {
            let attester = configured.map_or_else(attester::detect, Ok)?;
            let devices = attester.attest_devices(&challenge.device_nonce())?;
            let mut evidence = attester.attest(&challenge.report_data(&devices))?;
            evidence.devices = devices;
            Ok(evidence)
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| Code::Unavailable.because("the attester stopped"))?
    }
}

/// Under a clock that has jumped, a good identity looks expired. So nothing is presented until the clocks agree.
fn clocks_agree(asked: Timestamp, theirs: Timestamp) -> Result<()> {
    let now = SystemClock.now();
    let agree = (asked.minus(CLOCK_SKEW)..=now.plus(CLOCK_SKEW)).contains(&theirs);
    ensure!(agree, ClockSkew, "it is {now} here, and {theirs} at the broker");
    Ok(())
}

/// Since a spare was kept, its session may have expired, the working keys rotated, or a clock jumped.
fn may_be_stale(code: Code) -> bool {
    use Code::{CredentialInvalid, ReplyInvalid, SessionExpired, SessionInvalid, TimeExpired};
    matches!(code, SessionExpired | SessionInvalid | ReplyInvalid | CredentialInvalid | TimeExpired)
}

fn ends_identity(code: Code) -> bool {
    matches!(code, Code::CredentialInvalid | Code::IdentityMismatch | Code::IdentityRevoked)
}

/// Exponential backoff with jitter, up to a deadline.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Patience {
    started: Instant,
    timeout: Duration,
    pause: Duration,
}

impl Patience {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { started: Instant::now(), timeout, pause: FIRST_PAUSE }
    }

    fn remaining(&self) -> Duration {
        self.timeout.saturating_sub(self.started.elapsed())
    }

    /// Sleeps before another try, or returns `false` if time is up.
    pub(crate) async fn wait(&mut self) -> bool {
        let remaining = self.remaining();
        let [jitter] = crypto::random();
        tokio::time::sleep(self.pause.mul_f32(0.5 + f32::from(jitter) / 510.0).min(remaining)).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        !remaining.is_zero()
    }
}
