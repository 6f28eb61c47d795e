//! Enrolment with hardware, and the bootstrap's eleven gates.

use futures_util::future::join_all;
use keyvouch_client::api::{Expectation, NewCredential, NewReference, ReferenceSource};
use keyvouch_protocol::{
    Clock, Code, Namespace, Secret,
    cbor::{self, Value},
    cose::{self, Envelope},
    crypto::{self, SigningKey},
    eca::{EnrolmentId, Factors, Phase1, Phase2Reply, Phase3, ResultReply, attester},
    enrol::{Credential, EnrolReply, EnrolRequest},
    hpke::{PrivateKey, Suite},
    reply::route,
    result::{Outcome, SignedResult},
};
use serde::{Serialize, de::IgnoredAny};

use crate::support::wire::{World, code};

async fn enrolled(world: &World) -> Factors {
    world.enrol(&world.attester("good"), &Namespace::default()).await
}

async fn credential(world: &World, reference: &str) -> Factors {
    let issued = world.admin.issue_credential(&NewCredential::new(reference.parse().unwrap())).await.unwrap();
    str::from_utf8(issued.credential.0.expose()).unwrap().parse::<Credential>().unwrap().factors
}

/// The code of a refusal, after checking that a signed failure result says the same.
async fn refusal(world: &World, route: &'static str, message: &impl Serialize) -> Code {
    let problem = world.exchange::<IgnoredAny>(route, &cbor::encode(message)).await.unwrap_err();
    let result = SignedResult::verify(&problem.result.unwrap(), &world.trust.keys().result_keys).unwrap();
    assert_eq!(result.claims().outcome, Outcome::Failed(problem.error.code));
    problem.error.code
}

/// A CBOR map with one entry replaced, or without a value removed.
fn changed(map: &[u8], key: impl Into<Value>, value: Option<Value>) -> Vec<u8> {
    let (mut entries, key) = (cbor::decode::<Value>(map).unwrap().into_map().unwrap(), key.into());
    entries.retain(|(known, _)| *known != key);
    entries.extend(value.map(|value| (key, value)));
    cbor::encode(&Value::Map(entries))
}

/// Phase 1 with one field changed, under a good MAC.
fn phase1_with(factors: &Factors, field: &str, value: Value) -> Phase1 {
    let payload = changed(&attester::phase1(factors).payload, field, Some(value));
    let ikm = Secret::joined(&[&factors.binding.0, factors.instance.expose()]);
    let key = crypto::derive(&ikm, format!("ECA:salt:auth:v1{}", factors.id).as_bytes(), b"ECA:info:auth:v1");
    Phase1 { id: factors.id, mac: crypto::mac(&key, &[&payload]).to_vec().into(), payload: payload.into() }
}

#[tokio::test]
async fn enrolment_evidence_is_bound_to_its_session_key_and_namespace() {
    let world = World::start().await;
    world.approve("other/good", &world.attester("good")).await;
    let (good, _) = world.enrol_request(&world.attester("good"), &Namespace::default()).await;
    let post =
        async |request: &EnrolRequest| world.post::<EnrolReply>(route::ENROL, &cbor::encode(request)).await;
    let before = world.records().await.len();
    for bad in [
        EnrolRequest { key: PrivateKey::generate(Suite::X25519).public().to_cose(), ..good.clone() },
        EnrolRequest { session_id: world.session().await.id, ..good.clone() },
        EnrolRequest { namespace: "other".parse().unwrap(), ..good.clone() },
    ] {
        assert_eq!(code(post(&bad).await), Code::BindingInvalid);
    }
    let mut lone_gpu = good.clone();
    lone_gpu.evidence.platform = "nvidia".into();
    assert!(post(&lone_gpu).await.unwrap_err().detail.contains("only beside a CPU"));
    assert_eq!(world.records().await.len(), before);
    post(&good).await.unwrap();
    assert_eq!(code(post(&good).await), Code::SessionSpent);
}

#[tokio::test]
async fn gate_1_a_bad_mac_ends_the_enrolment() {
    let world = World::start().await;
    let factors = enrolled(&world).await;
    let mut message = attester::phase1(&factors);
    message.mac.0[0] ^= 1;
    assert_eq!(refusal(&world, route::PHASE1, &message).await, Code::MacInvalid);
    assert_eq!(code(world.phase1(&factors).await), Code::MacInvalid);
    assert_eq!(
        world.records().await.iter().filter(|record| record.code == Some(Code::MacInvalid)).count(),
        1
    );
}

#[tokio::test]
async fn gate_2_the_instance_must_be_authorized() {
    let world = World::start().await;
    let unknown = Factors { id: EnrolmentId::generate(), ..enrolled(&world).await };
    assert_eq!(refusal(&world, route::PHASE1, &attester::phase1(&unknown)).await, Code::IdMismatch);

    // A credential for a hardware reference cannot skip the hardware.
    assert_eq!(
        refusal(&world, route::PHASE1, &attester::phase1(&credential(&world, "good").await)).await,
        Code::IdMismatch
    );

    let software =
        NewReference::new("ci".parse().unwrap(), ReferenceSource::Values(Expectation::new("software")));
    world.admin.add_reference(&software).await.unwrap();
    let withdrawn = credential(&world, "ci").await;
    world.admin.revoke_reference(&software.name).await.unwrap();
    assert_eq!(refusal(&world, route::PHASE1, &attester::phase1(&withdrawn)).await, Code::IdMismatch);

    let (guest, pending) = (world.guest().await, enrolled(&world).await);
    world.admin.revoke_identity(&guest.id).await.unwrap();
    assert_eq!(refusal(&world, route::PHASE1, &attester::phase1(&pending)).await, Code::IdMismatch);
}

#[tokio::test]
async fn gates_3_and_4_the_payload_must_follow_from_the_factors() {
    let world = World::start().await;
    for (field, value, expected) in [
        ("ihb", "0".repeat(64).into(), Code::IhbMismatch),
        ("kem_pub", vec![9_u8; 32].into(), Code::KemMismatch),
    ] {
        assert_eq!(
            refusal(&world, route::PHASE1, &phase1_with(&enrolled(&world).await, field, value)).await,
            expected
        );
    }
}

#[tokio::test]
async fn gates_5_to_10_judge_the_evidence() {
    let world = World::start().await;
    let (now, zeros) = (world.clock.now().0, || Some("0".repeat(64).into()));
    let cases: [(i64, Option<Value>, Code); 13] = [
        (6, Some((now - 61).into()), Code::TimeExpired),
        (5, Some((now + 61).into()), Code::TimeExpired),
        (4, Some((now - 1).into()), Code::TimeExpired),
        (274, None, Code::SchemaError),
        (265, Some("urn:other".into()), Code::SchemaError),
        (10, Some(vec![0_u8; 16].into()), Code::SchemaError),
        (273, Some("Z".repeat(64).into()), Code::SchemaError),
        (275, Some("attestation".into()), Code::SigInvalid),
        (10, Some(crypto::b64u(&[0; 16]).into()), Code::NonceMismatch),
        (2, Some(EnrolmentId::generate().to_string().into()), Code::KeyBindingInvalid),
        (256, zeros(), Code::KeyBindingInvalid),
        (273, zeros(), Code::KeyBindingInvalid),
        (274, Some(crypto::b64u(&[0; 32]).into()), Code::PopInvalid),
    ];
    for (claim, value, expected) in cases {
        let factors = enrolled(&world).await;
        let (good, key) =
            attester::phase3(&factors, &world.phase1(&factors).await.unwrap(), world.clock.now());
        let key = if expected == Code::SigInvalid { SigningKey::generate() } else { key };
        let payload = changed(Envelope::parse(&good.evidence).unwrap().unverified_payload(), claim, value);
        let bad = Phase3 { id: good.id, evidence: cose::sign(&key, &key.public().0, b"", payload).into() };
        assert_eq!(refusal(&world, route::PHASE3, &bad).await, expected, "claim {claim}");
        assert_eq!(refusal(&world, route::PHASE3, &good).await, expected, "a failure is final");
    }
}

#[tokio::test]
async fn gate_11_an_enrolment_yields_one_identity_and_a_resend_the_same_answer() {
    let world = World::start().await;
    let factors = enrolled(&world).await;
    let (first, racing) = (cbor::encode(&attester::phase1(&factors)), 0..8);
    let answers = join_all(racing.map(|_| world.post::<Phase2Reply>(route::PHASE1, &first))).await;
    let validator = world.phase1(&factors).await.unwrap();
    for answer in answers {
        match answer {
            Ok(reply) => assert_eq!(attester::open_phase2(&factors, &reply.phase2).unwrap(), validator),
            Err(lost_race) => assert_eq!(lost_race.code, Code::Unavailable),
        }
    }
    assert_eq!(
        refusal(&world, route::PHASE1, &phase1_with(&factors, "other", 1.into())).await,
        Code::IdentityReuse
    );

    let third = cbor::encode(&attester::phase3(&factors, &validator, world.clock.now()).0);
    let result = world.post::<ResultReply>(route::PHASE3, &third).await.unwrap().result;
    let world = world.restart().await;
    assert_eq!(refusal(&world, route::PHASE1, &attester::phase1(&factors)).await, Code::IdentityReuse);
    let (later, _) = attester::phase3(&factors, &validator, world.clock.now().plus(1));
    assert_eq!(refusal(&world, route::PHASE3, &later).await, Code::IdentityReuse);
    assert_eq!(world.post::<ResultReply>(route::PHASE3, &third).await.unwrap().result, result);
}

#[tokio::test]
async fn phase_3_cannot_come_first() {
    let world = World::start().await;
    let factors = enrolled(&world).await;
    let early = Phase3 { id: factors.id, evidence: vec![0].into() };
    assert_eq!(refusal(&world, route::PHASE3, &early).await, Code::IdMismatch);
    world.phase1(&factors).await.unwrap();
}

#[tokio::test]
async fn each_phase_has_a_minute() {
    let world = World::start().await;
    let (slow, slower, just_in_time) =
        (enrolled(&world).await, enrolled(&world).await, enrolled(&world).await);
    world.clock.advance(59);
    let released = world.phase1(&just_in_time).await.unwrap();
    let validator = world.phase1(&slow).await.unwrap();
    world.clock.advance(1);
    assert_eq!(refusal(&world, route::PHASE1, &attester::phase1(&slower)).await, Code::TimeoutPhase1);
    world.clock.advance(58);
    let (timely, _) = attester::phase3(&just_in_time, &released, world.clock.now());
    world.post::<ResultReply>(route::PHASE3, &cbor::encode(&timely)).await.unwrap();
    world.clock.advance(1);
    let (late, _) = attester::phase3(&slow, &validator, world.clock.now());
    assert_eq!(refusal(&world, route::PHASE3, &late).await, Code::TimeoutPhase2);
}

#[tokio::test]
async fn the_factors_are_erased_when_a_bootstrap_ends() {
    let world = World::start().await;
    let (_done, _pending) = (world.guest().await, enrolled(&world).await);
    let url = format!("sqlite:{}", world.dir.path().join("data/keyvouch.db").display());
    let mut database = <sqlx::SqliteConnection as sqlx::Connection>::connect(&url).await.unwrap();
    let kept = sqlx::query_scalar("SELECT length(wrapped) > 0 FROM enrolments ORDER BY 1");
    assert_eq!(kept.fetch_all(&mut database).await.ok(), Some(vec![false, true]));
}

#[tokio::test]
async fn an_outage_inside_a_phase_does_not_end_the_enrolment() {
    let world = World::start().await;
    let factors = enrolled(&world).await;
    let file = world.dir.path().join("data/keyvouch.db");
    let database = sqlx::SqlitePool::connect(file.to_str().unwrap()).await.unwrap();
    // Stored factors open only in their own namespace.
    let put_in = async |namespace: &str| {
        sqlx::query("UPDATE enrolments SET namespace = $1").bind(namespace).execute(&database).await.unwrap();
    };
    put_in("other").await;
    assert_eq!(code(world.phase1(&factors).await), Code::Unavailable);
    put_in("default").await;
    world.phase1(&factors).await.unwrap();
}
