//! What every request shares.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};

use keyvouch_evidence::Verifier;
use keyvouch_host::read;
use keyvouch_protocol::{
    Bytes, Clock, Code, Digest, Error, Result, Timestamp,
    audit::Record,
    crypto::SigningKey,
    ensure, limits,
    session::{Session, SessionKey},
    trust::{KeySet, deployment_name},
};
use keyvouch_storage::{Batch, Database, RootKey, Store};

use crate::{
    admin::oidc::Provider,
    data_dir::DataDir,
    release::{Custody, Policies},
    settings::Config,
    verifier::StateKey,
};

/// Seconds for which a client may keep a key set.
const KEY_SET_LIFETIME: u64 = 3600;

pub(crate) struct Broker {
    pub(crate) config: Config,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) store: Store,
    pub(crate) pin: Digest,
    /// This deployment as the issuer and the audience of results.
    pub(crate) name: String,
    pub(crate) keys: WorkingKeys,
    pub(crate) custody: Custody,
    pub(crate) verifier: Verifier,
    pub(crate) policies: Policies,
    pub(crate) oidc: Option<Provider>,
    deployment: Arc<SigningKey>,
    unrecorded: Mutex<BTreeMap<&'static str, u64>>,
}

pub(crate) struct WorkingKeys {
    serial: u64,
    pub(crate) result: SigningKey,
    pub(crate) reply: SigningKey,
    pub(crate) session: SessionKey,
    pub(crate) state: StateKey,
}

/// What to do when there is no deployment yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    /// Found one.
    OrFound,
    /// Fail. One that exists is taken as it is, dev or not.
    Existing,
}

impl Broker {
    pub(crate) async fn open(
        mut config: Config,
        dir: &DataDir,
        clock: Arc<dyn Clock>,
        opening: Opening,
    ) -> Result<Self> {
        let oidc = config.oidc.take().map(Provider::new).transpose()?;
        let mut verifier = Verifier::default();
        if let Some(path) = &config.simulator_root {
            verifier
                .trust_simulator(&read(path, limits::BODY)?)
                .map_err(|error| error.as_code(Code::BadInput))?;
        }
        let absent = || {
            Code::BadInput.because("there is no deployment here; give the --data-dir, --database or --config of `keyvouch serve`")
        };
        let database = match &config.database {
            Some(url) => Database::connect(url).await?,
            None if opening == Opening::Existing && !dir.database().exists() => return Err(absent()),
            None => Database::sqlite(&dir.database()).await?,
        };
        if opening == Opening::Existing {
            config.dev = database.is_dev().await?.ok_or_else(absent)?;
        }
        let root = open_root(&config, &database, clock.now()).await?;
        let keys = database.service_keys(&root, config.dev).await?;
        if config.dev && opening == Opening::OrFound {
            verifier.trust_simulator(&dir.simulator_root()?)?;
        }
        let (pin, deployment) = (keys.deployment.public().id(), Arc::new(keys.deployment));
        Ok(Self {
            store: Store::start(database, &config.replica, Arc::clone(&deployment)),
            config,
            clock,
            pin,
            name: deployment_name(&pin),
            keys: WorkingKeys {
                serial: keys.serial,
                result: keys.result,
                reply: keys.reply,
                session: keys.session,
                state: StateKey::new(keys.state),
            },
            custody: Custody::new(root),
            verifier,
            policies: Policies::default(),
            oidc,
            deployment,
            unrecorded: Mutex::default(),
        })
    }

    /// The working keys, signed for one client's nonce.
    pub(crate) fn key_set(&self, nonce: Bytes, now: Timestamp) -> Vec<u8> {
        let set = KeySet {
            serial: self.keys.serial,
            expires: now.plus(KEY_SET_LIFETIME),
            nonce,
            dev: self.config.dev,
            result_keys: vec![self.keys.result.public()],
            reply_keys: vec![self.keys.reply.public()],
        };
        set.sign(&self.deployment)
    }

    pub(crate) fn new_session(&self, now: Timestamp) -> Session {
        self.keys.session.issue(now.plus(self.config.session_ttl))
    }

    /// Records a denial, and returns what to tell the caller.
    ///
    /// `spend` must use something up. A replay then fails on that and writes nothing, so whoever
    /// captured a request cannot fill the disk with it.
    pub(crate) async fn deny(&self, spend: Batch, record: Record, public: Error) -> Error {
        let id = record.id.clone();
        match self.store.commit(spend.record(record)).await {
            Ok(()) => public.recorded_as(id),
            Err(error) => error,
        }
    }

    /// Logs a refusal, or counts it if anyone could have caused it.
    pub(crate) fn note(&self, error: &Error) {
        if let Some(id) = &error.id {
            tracing::info!(code = %error.code, %id, "denied");
        } else {
            tracing::debug!(code = %error.code, detail = ?error.detail, "refused");
            *self
                .unrecorded
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .entry(error.code.as_str())
                .or_default() += 1;
        }
    }

    pub(crate) fn unrecorded_refusals(&self) -> BTreeMap<String, u64> {
        let counts = self.unrecorded.lock().unwrap_or_else(PoisonError::into_inner);
        counts.iter().map(|(code, count)| ((*code).into(), *count)).collect()
    }
}

async fn open_root(config: &Config, database: &Database, now: Timestamp) -> Result<RootKey> {
    let (path, founded) = (&config.root_key, database.is_dev().await?);
    if !path.exists() {
        ensure!(
            founded.is_none(),
            BadInput,
            "the root key {} is missing; the database is useless without it",
            path.display()
        );
        RootKey::create(path)?;
    }
    let root = RootKey::open(path)?;
    database.found(&root, config.dev, now).await?;
    ensure!(
        database.is_dev().await? == Some(config.dev),
        BadInput,
        "this deployment was made {} --dev and stays so for good; use another data directory",
        if config.dev { "without" } else { "with" }
    );
    Ok(root)
}
