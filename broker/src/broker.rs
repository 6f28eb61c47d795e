//! What every request shares.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError, atomic::AtomicBool},
};

use keyvouch_evidence::Verifier;
use keyvouch_host::read;
use keyvouch_protocol::{
    Bytes, Clock, Code, Digest, Error, Result, Timestamp,
    audit::Record,
    cbor,
    crypto::SigningKey,
    ensure, limits,
    session::Session,
    trust::{self, KeySet, deployment_name},
    wimse::TrustDomain,
};
use keyvouch_storage::{Batch, Database, Roots, ServiceKey, Store};
use serde::Serialize;

use crate::{
    admin::oidc::Provider,
    data_dir::DataDir,
    endorsements::Flights,
    kbs::Handshakes,
    load::Source,
    release::{Custody, KnownKeys, Policies},
    settings::Config,
    telemetry::Telemetry,
    verifier::StateKey,
    watch::Watchers,
    working_keys::WorkingKeys,
};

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
    pub(crate) flights: Flights,
    pub(crate) policies: Policies,
    pub(crate) known_keys: KnownKeys,
    pub(crate) handshakes: Handshakes,
    pub(crate) oidc: Option<Provider>,
    /// The Kubernetes cluster whose pods may enrol.
    pub(crate) cluster: Option<Provider>,
    pub(crate) trust_domain: TrustDomain,
    pub(crate) watchers: Watchers,
    pub(crate) telemetry: Arc<Telemetry>,
    /// Set once the service has been told to stop.
    pub(crate) draining: AtomicBool,
    deployment: Arc<SigningKey>,
    unrecorded: Mutex<BTreeMap<&'static str, u64>>,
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
        if let Some(path) = &config.tpm_roots {
            verifier
                .trust_tpm_root(&read(path, limits::BODY)?)
                .map_err(|error| error.as_code(Code::BadInput))?;
        }
        let (roots, now) = (config.roots(Arc::clone(&clock))?, clock.now());
        let database = open_deployment(&mut config, dir, &roots, opening, now).await?;
        let deployment = Arc::new(database.deployment_key(&roots).await?);
        if opening == Opening::OrFound {
            dir.check_pin(Some(deployment.public().id()))?;
            dir.note_database(&database)?;
        }
        let state = StateKey::new(database.service_key(&roots, ServiceKey::STATE).await?);
        let collector = config.otlp_endpoint.as_deref().filter(|_| opening == Opening::OrFound);
        let telemetry = Telemetry::start(collector, &config.replica)?;
        let store =
            Store::start(database, &config.replica, Arc::clone(&deployment)).observed_by(telemetry.clone());
        let (pin, custody) = (deployment.public().id(), Custody::new(roots, config.key_cache_ttl));
        if config.dev && opening == Opening::OrFound {
            verifier.trust_simulator(&dir.simulator_root()?)?;
            verifier.trust_sample();
        }
        Ok(Self {
            keys: WorkingKeys::load(state, &store, &custody, now).await?,
            cluster: config.workloads.cluster(&pin)?,
            trust_domain: config.workloads.trust_domain(&pin),
            store,
            config,
            clock,
            pin,
            name: deployment_name(&pin),
            custody,
            watchers: Watchers::default(),
            telemetry,
            draining: AtomicBool::default(),
            verifier,
            flights: Flights::new(),
            policies: Policies::default(),
            known_keys: KnownKeys::default(),
            handshakes: Handshakes::default(),
            oidc,
            deployment,
            unrecorded: Mutex::default(),
        })
    }

    /// The time for a request that uses the working keys, which are then up to date.
    pub(crate) async fn begin(&self) -> Result<Timestamp> {
        let now = self.clock.now();
        self.keys.refresh(&self.store, &self.custody, now).await.map(|()| now)
    }

    /// Whether the database and the root key work, and if not, why.
    pub(crate) async fn ready(&self) -> Result<()> {
        let root = self.store.deployment().await.map(|deployment| deployment.root.name);
        let works = match &root {
            Ok(root) => self.custody.probe(&self.store, root, &*self.clock).await,
            Err(outage) => Err(outage.clone()),
        };
        self.telemetry.metrics.probed(root.is_ok(), works.is_ok());
        works?;
        self.begin().await.map(drop)
    }

    /// The working keys, signed for one client's nonce.
    pub(crate) fn key_set(&self, nonce: Bytes, now: Timestamp) -> Vec<u8> {
        let set = KeySet {
            serial: self.keys.serial(),
            expires: now.plus(trust::LIFETIME),
            nonce,
            dev: self.config.dev,
            result_keys: self.keys.result_keys(),
            reply_keys: self.keys.reply_keys(),
            trust_domain: self.trust_domain.clone(),
            token_keys: self.keys.each(|keys| keys.issuer.token_key().to_der()),
            enrolment_key: self.cluster.as_ref().map(|_| self.keys.signing(now).enrolment.public().to_cose()),
        };
        set.sign(&self.deployment)
    }

    pub(crate) fn new_session(&self, now: Timestamp) -> Session {
        self.keys.signing(now).session.issue(now.plus(self.config.session_ttl))
    }

    /// Records a denial, and returns what to tell the caller.
    ///
    /// `spend` must use something up. A replay then fails on that and writes nothing, so whoever
    /// captured a request cannot fill the disk with it. Nor can the guest itself: past its allowance, a denial is
    /// only counted. `source` is `None` for one that cannot be repeated at will.
    pub(crate) async fn deny(
        &self,
        source: Option<Source>,
        spend: Batch,
        record: Record,
        public: Error,
    ) -> Error {
        if source.is_some_and(|source| !self.config.load.guests.may_record_denial(source)) {
            return self.store.commit(spend).await.err().unwrap_or(public);
        }
        let id = record.id.clone();
        match self.store.commit(spend.record(record)).await {
            Ok(()) => public.recorded_as(id),
            Err(error) => error,
        }
    }

    /// Records a denial that uses nothing up, unless the same `occasion` has been recorded, with the same `until`.
    pub(crate) async fn deny_once(
        &self,
        source: Option<Source>,
        occasion: &impl Serialize,
        until: Timestamp,
        record: Record,
        public: Error,
    ) -> Error {
        let once = Batch::default().spend_procedure(&Digest::of(&cbor::encode(occasion)), until);
        match self.deny(source, once, record, public.clone()).await {
            again if again.code == Code::ReplayDetected => public,
            refusal => refusal,
        }
    }

    /// Logs a refusal, or counts it if anyone could have caused it.
    pub(crate) fn note(&self, error: &Error) {
        if let Some(id) = &error.id {
            tracing::info!(code = %error.code, %id, "denied");
        } else {
            self.telemetry.metrics.refused_unrecorded(error.code);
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

/// For work that takes milliseconds or more, which a thread that serves other requests cannot spare.
pub(crate) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Code::Unavailable.because("a worker thread stopped"))
}

async fn open_deployment(
    config: &mut Config,
    dir: &DataDir,
    roots: &Roots,
    opening: Opening,
    now: Timestamp,
) -> Result<Database> {
    let absent = || {
        Code::BadInput.because(
            "there is no deployment here; give the --data-dir, --database or --config of `keyvouch serve`",
        )
    };
    if opening == Opening::Existing && config.database.is_none() && !dir.database().exists() {
        return Err(absent());
    }
    dir.check_database(config.database.is_some())?;
    let database = config.connect(dir).await?;
    if opening == Opening::OrFound && database.deployment().await?.is_none() {
        dir.check_pin(None)?;
        let root = config.first_root(roots)?;
        roots.prepare(&root, true).await?;
        database.found(roots, &root, config.dev, now).await?;
    }
    let dev = database.deployment().await?.ok_or_else(absent)?.dev;
    ensure!(
        dev == config.dev || opening == Opening::Existing,
        BadInput,
        "this deployment was made {} --dev and stays so for good; use another data directory",
        if dev { "with" } else { "without" }
    );
    config.dev = dev;
    Ok(database)
}
