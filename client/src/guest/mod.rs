//! What runs in the guest: enrol, bootstrap, renew, and receive keys.

mod enrol;
mod link;
mod options;
mod release;
mod released;
mod state;
mod watch;

use std::time::{Duration, Instant};

use keyvouch_protocol::{
    Class, Code, Digest, Name, Result, Secret, challenge::Evidence, crypto, edek::Context, ensure,
    release::Operation, session::Session, trust::Trust,
};
use link::Link;
pub use options::{GuestOptions, Model};
pub use released::{DataKey, Released};
use tokio::sync::Mutex;

use crate::{Endpoint, attester, endpoint::Connection};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A guest's client. It enrols when it has no identity that works, and attests afresh for every request.
#[derive(Debug)]
pub struct Guest {
    connection: Connection,
    options: GuestOptions,
    /// What one request leaves for the next, to save it two round trips.
    spare: Mutex<Option<(Trust, Session)>>,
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
        Ok(Self { connection: endpoint.connect()?, options, spare: Mutex::default() })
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
        self.persist(&[]).await.map(drop)
    }

    /// Carries out up to 64 operations for the price of one hardware report. All succeed, or none.
    pub async fn request(&self, operations: &[Operation]) -> Result<Vec<Released>> {
        keyvouch_protocol::release::check_operations(operations)?;
        self.persist(operations).await
    }

    async fn persist(&self, operations: &[Operation]) -> Result<Vec<Released>> {
        let mut patience = Patience::new(self.options.timeout);
        loop {
            // A lost reply is an outage like any other: the next attempt has a new session and a new key.
            let spare = self.spare.lock().await.take();
            let reused = spare.is_some();
            match self.attempt(spare, operations, &patience).await {
                // The session may have expired, or the working keys rotated, since they were kept.
                Err(error)
                    if reused
                        && matches!(
                            error.code,
                            Code::SessionExpired | Code::SessionInvalid | Code::ReplyInvalid
                        ) => {}
                Err(error) if error.code.class() == Class::Unavailable && patience.wait().await => {}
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

    async fn attempt(
        &self,
        spare: Option<(Trust, Session)>,
        operations: &[Operation],
        patience: &Patience,
    ) -> Result<Vec<Released>> {
        let mut link = Link::open(&self.connection, &self.options.pins, spare, *patience).await?;
        let stored = state::Slot::new(&self.options, &link.trust().pin())?;
        let (mut identity, mut outcome) = (stored.load()?, None);
        if let Some(known) = &mut identity {
            outcome = Some(self.release(&mut link, known, operations).await);
        }
        // Every refusal that reaches here is signed, and the old identity stays until a new one replaces it.
        let outcome = match outcome {
            Some(Err(refusal)) if ends_identity(refusal.code) => {
                match self.enrol(&mut link, &stored, identity.take()).await {
                    Ok(fresh) => self.release(&mut link, identity.insert(fresh), operations).await,
                    // Without hardware or a new credential there is no way back, and the first refusal says why.
                    Err(error) if matches!(error.code, Code::BadInput | Code::IdentityReuse) => Err(refusal),
                    Err(error) => Err(error),
                }
            }
            Some(outcome) => outcome,
            None => {
                let fresh = self.enrol(&mut link, &stored, None).await?;
                self.release(&mut link, identity.insert(fresh), operations).await
            }
        };
        if let (Ok(_), Some(identity)) = (&outcome, &identity) {
            // The keys are in hand and the older Renewal Factor still works, so this is no reason to fail.
            let _ = stored.save(identity);
            *self.spare.lock().await = link.into_spare();
        }
        outcome
    }

    /// Asks the hardware, off the threads that run other tasks.
    async fn attest(&self, report_data: Digest) -> Result<Evidence> {
        let configured = self.options.attester.clone();
        let work = move || configured.map_or_else(attester::detect, Ok)?.attest(&report_data);
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|_| Code::Unavailable.because("the attester stopped"))?
    }
}

fn ends_identity(code: Code) -> bool {
    matches!(code, Code::CredentialInvalid | Code::IdentityMismatch | Code::IdentityRevoked)
}

/// Exponential backoff with jitter, up to a deadline.
#[derive(Clone, Copy, Debug)]
struct Patience {
    started: Instant,
    timeout: Duration,
    pause: Duration,
}

impl Patience {
    fn new(timeout: Duration) -> Self {
        Self { started: Instant::now(), timeout, pause: FIRST_PAUSE }
    }

    fn remaining(&self) -> Duration {
        self.timeout.saturating_sub(self.started.elapsed())
    }

    /// Sleeps before another try, or returns `false` if time is up.
    async fn wait(&mut self) -> bool {
        let remaining = self.remaining();
        let [jitter] = crypto::random();
        tokio::time::sleep(self.pause.mul_f32(0.5 + f32::from(jitter) / 510.0).min(remaining)).await;
        self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        !remaining.is_zero()
    }
}
