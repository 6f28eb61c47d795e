//! Endorsements from a vendor that is slow, wrong or gone, and across an air gap.

use std::{
    fs,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use futures_util::future::join_all;
use keyvouch_broker::Settings;
use keyvouch_client::{
    Code, Digest, Guest,
    api::{Bundle, Endorsement, NewReference, ReferenceSource, UpdateKey},
    attester::{Attester, Simulated},
};
use keyvouch_evidence::sim::snp::{FILE, Simulator};
use keyvouch_protocol::{Clock, Namespace, Timestamp, cbor, enrol::EnrolReply, reply::route};

use crate::support::{
    mock::{self, Response},
    process::Dev,
    wire::{SECRET, World, code},
};

const DAY: u64 = 86_400;
const CRL: &str = "sim-amd/Genoa/crl";

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    /// Answers, with a revocation list for this period.
    Up(Timestamp, Timestamp),
    Revoking(Timestamp, Timestamp),
    Status(u16, Option<&'static str>),
    Garbage,
    /// Answers every request with the certificate of another TCB.
    Confused,
    Silent,
}

/// AMD's service for one simulator, and a log of what it was asked.
struct Kds {
    simulator: OnceLock<Simulator>,
    mood: Mutex<Mood>,
    asked: Mutex<Vec<String>>,
}

impl Kds {
    fn start() -> (Arc<Self>, String) {
        let kds = Arc::new(Self {
            simulator: OnceLock::new(),
            mood: Mood::Status(500, None).into(),
            asked: Mutex::default(),
        });
        let shared = Arc::clone(&kds);
        let url = mock::serve(move |request| {
            let answer = shared.answer(&request.target);
            async move {
                match answer {
                    Some(answer) => answer,
                    None => std::future::pending().await,
                }
            }
        });
        (kds, url)
    }

    fn answer(&self, target: &str) -> Option<Response> {
        self.asked.lock().unwrap().push(target.into());
        let simulator = self.simulator.get().unwrap();
        let honest = |target: &str, period| {
            simulator
                .answer(target, period)
                .map_or(Response::new(404, ""), |found| Response::new(200, found.body))
        };
        Some(match *self.mood.lock().unwrap() {
            Mood::Revoking(from, until) if target.ends_with("/crl") => {
                Response::new(200, simulator.revocation_list(true, (from, until)))
            }
            Mood::Up(from, until) | Mood::Revoking(from, until) => honest(target, (from, until)),
            Mood::Status(status, after) => Response {
                status,
                headers: after.map(|after| ("retry-after".into(), after.into())).into_iter().collect(),
                body: vec![],
            },
            Mood::Garbage => Response::new(200, "<html>Sign in to continue</html>"),
            Mood::Confused => honest(
                &target.replace("snpSPL=24", "snpSPL=23").replace("ucodeSPL=84", "ucodeSPL=83"),
                Default::default(),
            ),
            Mood::Silent => return None,
        })
    }

    fn set(&self, mood: Mood) {
        *self.mood.lock().unwrap() = mood;
    }

    fn asked_for(&self, part: &str) -> usize {
        self.asked.lock().unwrap().iter().filter(|target| target.contains(part)).count()
    }
}

/// A world whose vendor is up, with a list that holds for a week.
async fn world() -> (World, Arc<Kds>) {
    let ((kds, url), mut settings) = (Kds::start(), Settings::default());
    settings.endorsements.amd_kds_url = Some(url);
    let world = World::start_with(settings).await;
    kds.simulator.get_or_init(|| {
        Simulator::load(&fs::read(world.dir.path().join("data/sim").join(FILE)).unwrap()).unwrap()
    });
    kds.set(Mood::Up(world.clock.now(), world.clock.now().plus(7 * DAY)));
    (world, kds)
}

/// A guest whose host supplies no certificates. Each TCB has a certificate of its own.
fn bare(world: &World, updates_behind: u8) -> Simulated {
    let mut simulation = world.simulation("good");
    (simulation.no_certificates, simulation.updates_behind) = (true, updates_behind);
    Simulated::snp(simulation).unwrap()
}

fn client(world: &World, attester: Simulated) -> Guest {
    world.client(world.server.url(), |options| options.attester = Some(Arc::new(attester)))
}

async fn enrol(world: &World, attester: &dyn Attester) -> Result<(), Code> {
    let (request, _) = world.enrol_request(attester, &Namespace::default()).await;
    world
        .post::<EnrolReply>(route::ENROL, &cbor::encode(&request))
        .await
        .map(drop)
        .map_err(|error| error.code)
}

/// Waits for a fetch that nobody else waits for.
async fn until_issued(world: &World, issued: Timestamp) {
    for _ in 0..600 {
        let held = world.admin.export_endorsements().await.unwrap().endorsements;
        if held.iter().any(|held| held.id == CRL && held.issued == issued) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("the list was not refreshed");
}

#[tokio::test]
async fn concurrent_misses_are_one_fetch_and_known_chips_outlive_the_vendor() {
    let (world, kds) = world().await;
    let clients: Vec<_> = (0..8).map(|_| client(&world, bare(&world, 0))).collect();
    let attester = bare(&world, 0);
    join_all((0..8).map(|_| enrol(&world, &attester))).await;
    assert!(join_all(clients.iter().map(|client| client.fetch_secret("s"))).await.iter().all(Result::is_ok));
    until_issued(&world, world.clock.now()).await;
    assert_eq!((kds.asked_for("SPL="), kds.asked_for("/crl")), (1, 1));

    kds.set(Mood::Status(500, None));
    let world = world.restart().await;
    assert_eq!(client(&world, bare(&world, 0)).fetch_secret("s").await.unwrap().expose(), SECRET);
    assert!(world.records().await.last().unwrap().facts.as_ref().unwrap().revocation_checked);
    assert_eq!(kds.asked_for("SPL="), 1);
    assert_eq!(enrol(&world, &bare(&world, 1)).await, Err(Code::EndorsementMissing));
}

#[tokio::test]
async fn whatever_a_vendor_does_wrong_is_an_outage_and_stores_nothing() {
    let (world, kds) = world().await;
    let records = world.records().await.len();
    for mood in
        [Mood::Status(404, None), Mood::Status(429, None), Mood::Garbage, Mood::Confused, Mood::Silent]
    {
        world.clock.advance(600);
        kds.set(mood);
        assert_eq!(enrol(&world, &bare(&world, 0)).await, Err(Code::EndorsementMissing));
    }
    let bundle = world.admin.export_endorsements().await.unwrap();
    assert_eq!((bundle.endorsements.len(), world.records().await.len()), (0, records));
    assert!(kds.asked_for("SPL=") >= 1 && Code::EndorsementMissing.status() == 503);
    // A guest that brings its own certificates is served all the while.
    assert_eq!(enrol(&world, &world.attester("good")).await, Ok(()));
}

#[tokio::test]
async fn retry_after_silences_every_request_to_that_vendor() {
    let (world, kds) = world().await;
    let up = *kds.mood.lock().unwrap();
    kds.set(Mood::Status(429, Some("40")));
    assert_eq!(enrol(&world, &bare(&world, 0)).await, Err(Code::EndorsementMissing));
    // Until the answer has arrived, this waits for the same fetch.
    while !world.admin.export_endorsements().await.unwrap().missing.iter().any(|id| id.contains("vcek")) {
        enrol(&world, &bare(&world, 0)).await.unwrap_err();
    }
    // The certificate and the list were asked for together.
    let asked = kds.asked_for("");
    kds.set(up);
    world.clock.advance(39);
    for behind in [0, 1] {
        assert_eq!(enrol(&world, &bare(&world, behind)).await, Err(Code::EndorsementMissing));
    }
    assert!(asked <= 2 && kds.asked_for("") == asked);
    world.clock.advance(1);
    client(&world, bare(&world, 0)).fetch_secret("s").await.unwrap();
    assert_eq!(Timestamp::from_http_date("Fri, 02 Jan 1970 00:00:00 GMT"), Some(Timestamp(DAY)));
}

#[tokio::test]
async fn a_list_is_refreshed_ahead_of_its_expiry_and_its_revocations_outlast_it() {
    let (world, kds) = world().await;
    let (guest, start) = (world.attester("good"), world.clock.now());
    assert_eq!(enrol(&world, &guest).await, Ok(()));
    until_issued(&world, start).await;

    world.clock.advance(DAY);
    kds.set(Mood::Revoking(world.clock.now(), world.clock.now().plus(DAY)));
    // This request is not held up by the refresh that it starts.
    assert_eq!(enrol(&world, &guest).await, Ok(()));
    until_issued(&world, world.clock.now()).await;
    assert_eq!(enrol(&world, &guest).await, Err(Code::CertRevoked));

    // Neither its expiry nor an older list that is still current undoes that.
    kds.set(Mood::Up(start, start.plus(7 * DAY)));
    world.clock.advance(2 * DAY);
    for _ in 0..2 {
        assert_eq!(enrol(&world, &guest).await, Err(Code::CertRevoked));
    }
}

#[tokio::test]
async fn a_reference_can_require_a_current_list() {
    let (world, kds) = world().await;
    let mut strict = NewReference::new(
        "strict".parse().unwrap(),
        ReferenceSource::Evidence(world.attester("strict").attest(&Digest::default()).unwrap()),
    );
    strict.require_revocation_check = true;
    world.admin.add_reference(&strict).await.unwrap();
    let mut change = UpdateKey::default();
    change.allow.push("strict".into());
    world.admin.update_key(&"s".parse().unwrap(), &change).await.unwrap();
    client(&world, world.attester("strict")).fetch_secret("s").await.unwrap();

    kds.set(Mood::Status(500, None));
    world.clock.advance(8 * DAY);
    assert_eq!(enrol(&world, &world.attester("strict")).await, Err(Code::EndorsementMissing));
    assert!(world.records().await.iter().all(|record| record.code.is_none()), "an outage is no denial");
    assert_eq!(enrol(&world, &world.attester("good")).await, Ok(()));
    assert!(!world.records().await.last().unwrap().facts.as_ref().unwrap().revocation_checked);
}

#[tokio::test]
async fn an_import_believes_only_signatures() {
    let (world, kds) = world().await;
    let now = world.clock.now();
    let list = |simulator: &Simulator, from: u64, until: u64| {
        let body = simulator.revocation_list(false, (now.minus(from), now.minus(50).plus(until)));
        Endorsement::builder().id(CRL.into()).body(body.into()).issued(now).expires(now.plus(DAY)).build()
    };
    let ours = kds.simulator.get().unwrap();
    let mut misnamed = list(ours, 10, 100);
    misnamed.id = "amd/Genoa/crl".into();
    let bundle = vec![
        list(ours, 100, 49),
        list(&Simulator::generate(), 10, 100),
        misnamed,
        list(ours, 10, 100),
        list(ours, 20, 100),
    ];
    let outcomes = world.admin.import_endorsements(&Bundle::new(bundle, vec![])).await.unwrap();
    let outcomes: Vec<_> =
        outcomes.into_iter().map(|outcome| (outcome.stored, outcome.error.is_some())).collect();
    assert_eq!(outcomes, [(false, true), (false, true), (false, true), (true, false), (false, false)]);
    assert_eq!(world.admin.export_endorsements().await.unwrap().endorsements[0].expires, now.plus(50));
    assert_eq!(code(world.admin.import_endorsements(&serde_json::from_str(r#"{"version":2,"endorsements":[{"id":"","body":"","issued":"2020-01-01","expires":"2020-01-01"}]}"#).unwrap()).await), Code::UnsupportedVersion);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bundle_crosses_an_air_gap() {
    let (dev, (kds, url)) = (Dev::start(), Kds::start());
    let (operator, guest) =
        (&dev.operator, dev.guest("good").with("SIM_NO_CERTIFICATES", 1).with("TIMEOUT", 0));
    kds.simulator.get_or_init(|| Simulator::load(&operator.read(&format!("data/sim/{FILE}"))).unwrap());
    dev.secret("s", "--allow good");
    guest.fails("fetch s", 3, "ENDORSEMENT_MISSING");
    guest.ok("evidence collect --out bare");
    operator.ok("endorsements export --out wishes");

    let outside = operator.with("URL", "").with("TOKEN", "").with("AMD_KDS_URL", url);
    outside.fails("endorsements fetch wishes --out bundle", 3, "TRANSPORT_ERROR");
    assert!(!operator.path("bundle").exists());
    let now = keyvouch_host::SystemClock.now();
    kds.set(Mood::Up(now, now.plus(DAY)));
    assert_eq!(outside.json("endorsements fetch wishes --out bundle")["endorsements"], 2);
    assert_eq!(outside.json("endorsements fetch bare --out same")["endorsements"], 2);
    let ids = |file| {
        let bundle: Bundle = serde_json::from_slice(&operator.read(file)).unwrap();
        bundle.endorsements.into_iter().map(|item| item.id).collect::<Vec<_>>()
    };
    assert_eq!(ids("bundle"), ids("same"));

    operator.ok("endorsements import bundle");
    assert_eq!(guest.ok("fetch s"), "s");
    assert!(operator.rows("endorsements list").iter().all(|row| row["expires"].is_string()));
    assert_eq!(operator.rows("audit list").last().unwrap()["facts"]["revocation_checked"], true);
}
