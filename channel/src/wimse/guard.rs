//! The backend's side: section 9 of draft-reddy-wimse-workload-attestation-00. Every front end calls `check`.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use keyvouch_client::{Endpoint, RemoteVerifier};
use keyvouch_host::SystemClock;
use keyvouch_policy::{Admission, Peer, Policy};
use keyvouch_protocol::{
    Class, Clock, Code, Digest, Error, Name, Result,
    admin::Accept,
    ear::{self, SignedEar},
    ensure,
    foreign::ForeignKey,
    reply::Problem,
    trust::Trust,
    wimse::{
        self, Attestation, Attested, EvidenceRequest, Message, ProofKind, Proven, Wit, WorkloadKey, field,
        signature,
    },
};

use super::{Workload, origin, seen::Seen};

/// Whom a [`Guard`] admits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GuardOptions {
    /// The deployments to trust.
    pub pins: Vec<Digest>,
    /// The backend's URL as callers know it, with any path that a proxy strips.
    pub origin: String,
    /// A caller must match one of these references, which are all of one namespace.
    pub allow: Vec<Name>,
    /// Exceptions to the built-in gates.
    pub accept: Vec<Accept>,
    /// A Rego policy that narrows it further.
    pub policy: Option<String>,
    /// The most seconds since the Verifier appraised the caller.
    pub max_age: u64,
}

impl GuardOptions {
    /// Admits callers that match one of `allow`, with no exceptions.
    pub fn new(pins: Vec<Digest>, origin: &str, allow: Vec<Name>) -> Self {
        Self { pins, origin: origin.into(), allow, accept: Vec::new(), policy: None, max_age: 120 }
    }
}

/// Checks the callers of one backend. It needs the broker's pin, and no token.
#[derive(Debug)]
pub struct Guard {
    verifier: RemoteVerifier,
    admission: Arc<Admission>,
    origin: String,
    prefix: String,
    max_age: u64,
    seen: Seen,
}

impl Guard {
    /// A guard that relies on the Verifier at `broker`. It does not connect yet.
    pub fn new(broker: Endpoint, options: GuardOptions) -> Result<Self> {
        let GuardOptions { pins, origin, allow, accept, policy, max_age } = options;
        let (origin, prefix) = origin::split(&origin).map_err(|error| error.about("the origin"))?;
        ensure!(!prefix.contains('?'), BadInput, "the origin cannot have a query");
        ensure!(
            (1..=ear::LIFETIME).contains(&max_age),
            BadInput,
            "the age is from 1 to {} seconds",
            ear::LIFETIME
        );
        let namespace =
            allow.first().ok_or_else(|| Code::BadInput.because("allow at least one reference"))?.namespace();
        ensure!(
            allow.iter().all(|name| name.namespace() == namespace),
            BadInput,
            "the references must be of one namespace"
        );
        let admission = Admission {
            namespace: namespace.clone(),
            allow: allow.iter().map(|name| name.local().into()).collect(),
            accept: accept.into_iter().collect(),
            policy: policy.as_deref().map(Policy::compile).transpose()?,
        };
        let (verifier, prefix) = (RemoteVerifier::new(broker, pins)?, prefix.trim_end_matches('/').into());
        Ok(Self { verifier, admission: admission.into(), origin, prefix, max_age, seen: Seen::default() })
    }

    /// Fetches the broker's keys, so that a wrong pin shows before the first request does.
    pub async fn ready(&self) -> Result<()> {
        self.verifier.trust().await.map(drop)
    }

    /// A request as its caller saw it, from the path and query that arrived here.
    pub(super) fn request<'a>(
        &self,
        method: &str,
        target: &str,
        fields: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) -> Message {
        let mut request = Message::request(method, &format!("{}{target}", self.prefix));
        fields.for_each(|(name, value)| request.add(name, value));
        request
    }

    /// `body` is awaited only once a signature has passed, so a stranger gets nothing buffered.
    pub(super) async fn check(
        &self,
        request: &Message,
        body: impl Future<Output = Result<Bytes>>,
    ) -> Result<Workload> {
        let (attestation, now) = (Attestation::presented(request)?, SystemClock.now());
        let wit = request.one(field::WIT).ok().flatten();
        let wit = wit.ok_or_else(|| Code::WitInvalid.because("the request needs exactly one WIT"))?;
        let verify = |trust: &Trust| {
            let (keys, domain) = (token_keys(trust), &trust.keys().trust_domain);
            Wit::verify(wit, domain, &keys, now)
        };
        let wit = self.verifier.with_keys(verify).await.map_err(outage_unless(Code::WitInvalid))?;
        let proven = wimse::prove(request, wit, &self.origin, now)?;
        if ProofKind::of(request) == ProofKind::Signature {
            signature::check_body(request, &body.await?)?;
        }
        self.seen.accept_once(&proven.wit().key().thumbprint(), proven.id(), now)?;

        let (caller, dev) =
            self.appraise(attestation, proven).await.map_err(|cause| match cause.code.class() {
                Class::Unavailable => cause,
                _ => cause.clone().as_code(Code::AttestationInvalid).about(cause.code),
            })?;
        self.admit(caller, dev, request).await
    }

    /// Sections 9.1 and 9.2, up to policy. Both end in an EAR, which is judged alike however it came.
    async fn appraise(&self, attestation: Attestation<'_>, proven: Proven) -> Result<(Attested, bool)> {
        let token = match attestation {
            Attestation::Evidence(cmw) => {
                self.verifier.submit_for_caller(&EvidenceRequest::new(cmw, &proven)?).await?.0
            }
            Attestation::Result(ear) => ear.into(),
        };
        let verify = |trust: &Trust| {
            let keys: Vec<_> = trust.keys().result_keys.iter().copied().map(ForeignKey::from).collect();
            Ok((SignedEar::verify(&token, &keys)?, trust.keys().trust_domain.clone(), trust.keys().dev))
        };
        let (ear, domain, dev) =
            self.verifier.with_keys(verify).await.map_err(outage_unless(Code::ResultInvalid))?;
        Ok((wimse::bind_result(proven, &ear, &domain, &self.origin, self.max_age, SystemClock.now())?, dev))
    }

    /// Step 7: the gates that a key has, then Rego.
    async fn admit(&self, caller: Attested, dev: bool, request: &Message) -> Result<Workload> {
        let context =
            [("workload", caller.subject()), ("method", request.method()), ("path", request.path())];
        let context: BTreeMap<_, _> = context.map(|(name, value)| (name.into(), value.into())).into();
        let admission = Arc::clone(&self.admission);
        let judge = move || {
            let peer = Peer {
                identity: caller.identity(),
                namespace: caller.namespace(),
                appraisal: caller.appraisal(),
                dev,
            };
            admission.admit(peer, "call", &context, SystemClock.now()).map_err(|denial| denial.public)?;
            Ok(Workload::new(&caller))
        };
        if self.admission.policy.is_none() {
            return judge();
        }
        tokio::task::spawn_blocking(judge)
            .await
            .map_err(|_| Code::Unavailable.because("the policy stopped"))?
    }
}

/// The answer to a refused request, and whether it takes `WWW-Authenticate: WPT`, as wpt-02 wants of a bad proof.
pub(super) fn refusal(error: Error, request: &Message) -> (Problem, bool) {
    let unproven = matches!(error.code, Code::WitInvalid | Code::ProofInvalid | Code::ProofReplayed);
    if unproven && ProofKind::of(request) == ProofKind::Authorization {
        return (Problem { status: 401, ..error.into() }, true);
    }
    (error.into(), false)
}

fn token_keys(trust: &Trust) -> Vec<ForeignKey> {
    trust
        .keys()
        .token_keys
        .iter()
        .filter_map(|der| WorkloadKey::from_der(der).ok())
        .map(|key| (&key).into())
        .collect()
}

/// Trouble with the broker's key set is ours, and is no verdict on the caller.
fn outage_unless(verdict: Code) -> impl Fn(Error) -> Error {
    move |error| if error.code == verdict { error } else { error.as_code(Code::Unavailable) }
}
