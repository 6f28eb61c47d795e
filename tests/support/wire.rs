//! A broker in this process, on a clock that tests move, and a guest that is driven message by message.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use keyvouch_broker::{Server, Settings};
use keyvouch_client::{
    Admin, Endpoint, Guest, GuestOptions,
    api::{AuditQuery, CreateKey, NewReference, PutSecret, Record, ReferenceSource},
    attester::{Attester, Simulated, Simulation},
};
use keyvouch_host::{SystemClock, read_token};
use keyvouch_protocol::{
    Bytes, Clock, Code, Digest, Error, Namespace, Secret, Timestamp, cbor,
    crypto::SigningKey,
    eca::{
        self, Factors, Phase2Reply, ResultReply, ValidatorFactor,
        renewal::{Format, Handover, Proof, RenewRequest, Renewal, Terms},
    },
    enrol::{self, EnrolReply, EnrolRequest},
    hpke::{PrivateKey, Suite},
    json,
    key_binding::KeyBinding,
    release::{Attestation, Operation, ReleaseReply, ReleaseRequest},
    reply::{Exchange, Problem, route},
    session::{Session, SessionRequest},
    trust::{Trust, deployment_name},
};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::mock;

/// The value of the secret `s`.
pub(crate) const SECRET: &[u8] = b"the value of s";

/// Stands still until it is moved.
pub(crate) struct TestClock(AtomicU64);

impl TestClock {
    pub(crate) fn advance(&self, seconds: u64) {
        self.0.fetch_add(seconds, Ordering::SeqCst);
    }

    pub(crate) fn jump(&self, seconds: i64) {
        self.0.store(self.now().0.saturating_add_signed(seconds), Ordering::SeqCst);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.0.load(Ordering::SeqCst))
    }
}

/// A dev deployment whose key `k` and secret `s` allow the reference `good`, for the image of that name.
pub(crate) struct World {
    pub(crate) server: Server,
    pub(crate) admin: Admin,
    pub(crate) clock: Arc<TestClock>,
    pub(crate) trust: Trust,
    settings: Settings,
    pub(crate) dir: TempDir,
}

/// A guest that has bootstrapped.
pub(crate) struct Enrolled {
    pub(crate) id: String,
    pub(crate) namespace: Namespace,
    pub(crate) attester: Simulated,
    pub(crate) factors: Factors,
    pub(crate) cnf: SigningKey,
    pub(crate) handover: Handover,
    /// Its bootstrap result.
    pub(crate) first_result: Bytes,
}

/// One session, with the key that the guest made for it and the terms that bind the two.
pub(crate) struct Attempt {
    pub(crate) session: Session,
    pub(crate) key: PrivateKey,
    pub(crate) terms: Terms,
}

/// The code of an outcome that has to be a refusal.
#[track_caller]
pub(crate) fn code<T>(outcome: Result<T, Error>) -> Code {
    outcome.err().expect("the request should have been refused").code
}

impl World {
    pub(crate) async fn start() -> Self {
        Self::start_with(Settings::default()).await
    }

    pub(crate) async fn start_with(mut settings: Settings) -> Self {
        let dir = TempDir::new().unwrap();
        (settings.dev, settings.data_dir) = (Some(true), Some(dir.path().join("data")));
        (settings.listen, settings.workers) = (Some("127.0.0.1:0".into()), Some(2));
        let world = Self::open(settings, dir, Arc::new(TestClock(SystemClock.now().0.into()))).await;
        world.approve("good", &world.attester("good")).await;
        world.admin.create_key(&CreateKey::new("k".parse().unwrap(), vec!["good".into()])).await.unwrap();
        let secret = PutSecret::new("s".parse().unwrap(), &Secret::new(SECRET.into()), vec!["good".into()]);
        world.admin.put_secret(&secret).await.unwrap();
        world
    }

    pub(crate) async fn restart(self) -> Self {
        self.server.stop().await.unwrap();
        Self::open(self.settings, self.dir, self.clock).await
    }

    async fn open(settings: Settings, dir: TempDir, clock: Arc<TestClock>) -> Self {
        let server = Server::start(settings.clone(), false, clock.clone()).await.unwrap();
        let admin =
            Admin::new(Endpoint::new(server.url()).unwrap(), &read_token(&server.token_file()).unwrap())
                .unwrap();
        let key_set = mock::send(&format!("{}/v1/trust?nonce={}", server.url(), "00".repeat(16)), Vec::new())
            .await
            .body;
        let trust = Trust::verify(&key_set, &[server.pin()], &[0; 16], clock.now()).unwrap();
        Self { server, admin, clock, trust, settings, dir }
    }

    pub(crate) fn simulation(&self, image: &str) -> Simulation {
        Simulation::new(self.dir.path().join("data/sim"), image)
    }

    pub(crate) fn attester(&self, image: &str) -> Simulated {
        Simulated::snp(self.simulation(image)).unwrap()
    }

    pub(crate) async fn approve(&self, name: &str, attester: &dyn Attester) {
        let source = ReferenceSource::Evidence(attester.attest(&Digest::default()).unwrap());
        self.admin.add_reference(&NewReference::new(name.parse().unwrap(), source)).await.unwrap();
    }

    /// The library's own client for the good image, reaching the broker at `url`.
    pub(crate) fn client(&self, url: &str, change: impl FnOnce(&mut GuestOptions)) -> Guest {
        let mut options = GuestOptions::new(vec![self.server.pin()]);
        options.attester = Some(Arc::new(self.attester("good")));
        options.state_dir = self.dir.path().join("state");
        change(&mut options);
        Guest::new(Endpoint::new(url).unwrap(), options).unwrap()
    }

    pub(crate) async fn records(&self) -> Vec<Record> {
        self.admin.audit_records(&AuditQuery::default()).await.unwrap().items
    }

    /// The signed reply, or the problem document after checking that its signed part agrees.
    pub(crate) async fn exchange<T: DeserializeOwned>(
        &self,
        route: &'static str,
        body: &[u8],
    ) -> Result<T, Box<Problem>> {
        let (response, exchange) = (
            mock::send(&format!("{}{route}", self.server.url()), body.into()).await,
            Exchange::new(route, body),
        );
        if response.status == 200 {
            return Ok(exchange.open_reply(&self.trust, &response.body).unwrap());
        }
        let problem: Problem = json::decode(&response.body).unwrap();
        assert_eq!(
            exchange.open_refusal(&self.trust, problem.refusal.as_ref().unwrap()).unwrap(),
            problem.error
        );
        assert_eq!(response.status, problem.error.code.status());
        Err(problem.into())
    }

    pub(crate) async fn post<T: DeserializeOwned>(
        &self,
        route: &'static str,
        body: &[u8],
    ) -> Result<T, Error> {
        self.exchange(route, body).await.map_err(|problem| problem.error)
    }

    pub(crate) async fn session(&self) -> Session {
        self.post(route::SESSION, &cbor::encode(&SessionRequest { nonce: Bytes::default() })).await.unwrap()
    }

    /// A good enrolment request, and the key that its reply is sealed to.
    pub(crate) async fn enrol_request(
        &self,
        attester: &dyn Attester,
        namespace: &Namespace,
    ) -> (EnrolRequest, PrivateKey) {
        let (session, private) = (self.session().await, PrivateKey::generate(Suite::X25519));
        let key = private.public().to_cose();
        let challenge = enrol::challenge(&self.server.pin(), namespace, &session, &key, None);
        let evidence = attester.attest(&challenge.report_data(&[])).unwrap();
        (
            EnrolRequest {
                namespace: namespace.clone(),
                session_id: session.id,
                key,
                evidence,
                credential: None,
            },
            private,
        )
    }

    pub(crate) async fn enrol(&self, attester: &dyn Attester, namespace: &Namespace) -> Factors {
        let (request, key) = self.enrol_request(attester, namespace).await;
        let body = cbor::encode(&request);
        let reply: EnrolReply = self.post(route::ENROL, &body).await.unwrap();
        let info = Exchange::new(route::ENROL, &body).hpke_info(&request.session_id);
        Factors::from_bytes(key.open(&info, &reply.sealed, |_| Vec::new()).unwrap()[0].expose()).unwrap()
    }

    pub(crate) async fn phase1(&self, factors: &Factors) -> Result<ValidatorFactor, Error> {
        let reply: Phase2Reply =
            self.post(route::PHASE1, &cbor::encode(&eca::attester::phase1(factors))).await?;
        eca::attester::open_phase2(factors, &reply.phase2)
    }

    pub(crate) async fn bootstrap(
        &self,
        factors: Factors,
        attester: Simulated,
        namespace: Namespace,
    ) -> Enrolled {
        let (phase3, key) =
            eca::attester::phase3(&factors, &self.phase1(&factors).await.unwrap(), self.clock.now());
        let reply: ResultReply = self.post(route::PHASE3, &cbor::encode(&phase3)).await.unwrap();
        let (id, cnf) = (key.public().id().to_string(), SigningKey::generate());
        Enrolled {
            id,
            namespace,
            attester,
            factors,
            handover: Handover::new(key, &cnf.public()),
            cnf,
            first_result: reply.result,
        }
    }

    /// A guest of the good image, bootstrapped in `namespace`.
    pub(crate) async fn guest_in(&self, namespace: &str) -> Enrolled {
        let (attester, namespace) = (self.attester("good"), namespace.parse().unwrap());
        self.bootstrap(self.enrol(&attester, &namespace).await, attester, namespace).await
    }

    pub(crate) async fn guest(&self) -> Enrolled {
        self.guest_in("default").await
    }

    pub(crate) async fn attempt(&self, guest: &Enrolled) -> Attempt {
        let (session, key) = (self.session().await, PrivateKey::generate(Suite::X25519));
        let terms = Terms {
            extensions: Default::default(),
            namespace: guest.namespace.clone(),
            audience: deployment_name(&self.server.pin()),
            binding_factor: guest.factors.binding,
            renewal_factor: guest.first_result.clone(),
            session_id: session.id.clone(),
            nonce: session.nonce.clone(),
            cnf: guest.cnf.public(),
            key_bindings: vec![KeyBinding::for_distribution(key.public(), &session.id)],
        };
        Attempt { session, key, terms }
    }

    /// A good renewal on these terms, still to be signed.
    pub(crate) fn renewal(&self, guest: &Enrolled, terms: &Terms) -> Renewal {
        let evidence = guest.attester.attest(&terms.challenge(&self.server.pin()).report_data(&[])).unwrap();
        Renewal {
            terms: terms.clone(),
            proof: Proof::Hardware(evidence),
            timestamp: self.clock.now(),
            handover: Some(guest.handover.clone()),
        }
    }

    pub(crate) async fn submit(&self, evidence: Bytes) -> Result<Bytes, Error> {
        let body = cbor::encode(&RenewRequest { evidence, format: Format::Cwt });
        self.post::<ResultReply>(route::RENEW, &body).await.map(|reply| reply.result)
    }

    pub(crate) async fn renew(&self, guest: &Enrolled, terms: &Terms) -> Result<Bytes, Error> {
        self.submit(self.renewal(guest, terms).sign(&guest.cnf)).await
    }

    /// A request for the secret `s` in the passport model, still to be signed.
    pub(crate) async fn passport(&self, guest: &Enrolled, attempt: &Attempt) -> ReleaseRequest {
        attempt.request(Attestation::Result(self.renew(guest, &attempt.terms).await.unwrap()))
    }

    /// The same in the background-check model.
    pub(crate) fn background_check(&self, guest: &Enrolled, attempt: &Attempt) -> ReleaseRequest {
        attempt.request(Attestation::Evidence(self.renewal(guest, &attempt.terms).sign(&guest.cnf)))
    }

    /// Sends a signed request, and opens the reply with the attempt's key.
    pub(crate) async fn release(&self, body: &[u8], attempt: &Attempt) -> Result<Vec<Secret>, Error> {
        let reply: ReleaseReply = self.post(route::RELEASE, body).await?;
        let info = Exchange::new(route::RELEASE, body).hpke_info(&attempt.session.id);
        Ok(attempt.key.open(&info, &reply.delivery.sealed, |_| Vec::new()).unwrap())
    }
}

impl Attempt {
    pub(crate) fn request(&self, attestation: Attestation) -> ReleaseRequest {
        let (recipient, operations) = (Digest::of(&self.key.public().to_cose()), vec![fetch("s")]);
        ReleaseRequest { session_id: self.session.id.clone(), attestation, recipient, operations }
    }
}

pub(crate) fn fetch(name: &str) -> Operation {
    Operation::FetchSecret { key: name.parse().unwrap() }
}
