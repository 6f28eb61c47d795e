//! The Relying Party's duties.

use futures_util::future::join_all;
use keyvouch_client::api::{CreateKey, Outcome};
use keyvouch_protocol::{
    Code, Digest, Secret,
    crypto::SigningKey,
    eca::{Phase1, ResultReply},
    edek::{Context, Edek},
    hpke::{PrivateKey, Suite},
    key_binding::{KeyBinding, Usage},
    release::{Attestation, Operation, ReleaseRequest},
    reply::route,
    result::SignedResult,
};

use crate::support::wire::{Attempt, Enrolled, SECRET, World, code, fetch};

async fn requests_in_both_models(
    world: &World,
    guest: &Enrolled,
    change: impl Fn(&mut Attempt),
) -> [(Attempt, ReleaseRequest); 2] {
    let (mut first, mut second) = (world.attempt(guest).await, world.attempt(guest).await);
    change(&mut first);
    change(&mut second);
    let requests = (world.passport(guest, &first).await, world.background_check(guest, &second));
    [(first, requests.0), (second, requests.1)]
}

async fn ask(
    world: &World,
    guest: &Enrolled,
    operations: Vec<Operation>,
) -> keyvouch_protocol::Result<Vec<Secret>> {
    let attempt = world.attempt(guest).await;
    world
        .release(
            &ReleaseRequest { operations, ..world.background_check(guest, &attempt) }.sign(&guest.cnf),
            &attempt,
        )
        .await
}

#[tokio::test]
async fn a_good_request_works_once_even_across_a_restart() {
    let mut world = World::start().await;
    let guest = world.guest().await;
    for (attempt, request) in requests_in_both_models(&world, &guest, |_| ()).await {
        let body = request.sign(&guest.cnf);
        assert_eq!(world.release(&body, &attempt).await.unwrap()[0].expose(), SECRET);
        let records = world.records().await.len();
        assert_eq!(code(world.release(&body, &attempt).await), Code::SessionSpent);
        world = world.restart().await;
        assert_eq!(code(world.release(&body, &attempt).await), Code::SessionSpent);
        assert_eq!(world.records().await.len(), records);
    }
}

#[tokio::test]
async fn of_fifty_racing_uses_of_a_session_one_wins() {
    let world = World::start().await;
    let guest = world.guest().await;
    for (attempt, request) in requests_in_both_models(&world, &guest, |_| ()).await {
        let body = request.sign(&guest.cnf);
        let outcomes = join_all((0..50).map(|_| world.release(&body, &attempt))).await;
        let refusals: Vec<_> = outcomes.into_iter().filter_map(Result::err).map(|error| error.code).collect();
        assert_eq!(refusals, [Code::SessionSpent; 49]);
    }
    assert_eq!(world.records().await.iter().filter(|record| record.outcome == Outcome::Released).count(), 2);
}

#[tokio::test]
async fn the_result_must_bind_this_key_for_this_use_in_this_session() {
    let world = World::start().await;
    let (guest, elsewhere) = (world.guest().await, world.session().await);
    let other_key = PrivateKey::generate(Suite::X25519);
    fn claim(attempt: &mut Attempt) -> &mut KeyBinding {
        &mut attempt.terms.key_bindings[0]
    }
    type Change<'a> = &'a dyn Fn(&mut Attempt);
    let cases: [(Change<'_>, Code); 12] = [
        (&|attempt| attempt.terms.audience = "urn:keyvouch:other".into(), Code::AudienceMismatch),
        (&|attempt| attempt.key = PrivateKey::generate(Suite::X25519), Code::KeyMismatch),
        (&|attempt| attempt.terms.key_bindings.clear(), Code::KeyMismatch),
        (&|attempt| claim(attempt).usage = Usage::AGREEMENT, Code::UsageMismatch),
        (&|attempt| claim(attempt).usage = Usage(128), Code::UsageMismatch),
        (&|attempt| claim(attempt).value = Some(other_key.public().to_cose()), Code::KeyClaimInvalid),
        (&|attempt| (claim(attempt).value, claim(attempt).hash) = (None, None), Code::KeyClaimInvalid),
        (&|attempt| claim(attempt).key_type = 200, Code::KeyClaimInvalid),
        (&|attempt| claim(attempt).value = None, Code::KeyValueRequired),
        (&|attempt| claim(attempt).session_id = elsewhere.id.clone(), Code::SessionMismatch),
        (&|attempt| attempt.terms.nonce = elsewhere.nonce.clone(), Code::NonceMismatch),
        (&|attempt| attempt.session.id.0[1] ^= 1, Code::SessionInvalid),
    ];
    for (change, expected) in cases {
        for (attempt, request) in requests_in_both_models(&world, &guest, change).await {
            assert_eq!(code(world.release(&request.sign(&guest.cnf), &attempt).await), expected);
        }
    }
    assert!(world.records().await.iter().all(|record| record.outcome != Outcome::Released));
}

#[tokio::test]
async fn the_reply_is_sealed_to_the_named_key_among_several() {
    let world = World::start().await;
    let guest = world.guest().await;
    let change = |attempt: &mut Attempt| {
        let other =
            KeyBinding::for_distribution(PrivateKey::generate(Suite::P384).public(), &attempt.session.id);
        attempt.terms.key_bindings[0].hash = None;
        attempt.terms.key_bindings.insert(0, other);
    };
    for (attempt, request) in requests_in_both_models(&world, &guest, change).await {
        assert_eq!(world.release(&request.sign(&guest.cnf), &attempt).await.unwrap()[0].expose(), SECRET);
    }
}

#[tokio::test]
async fn another_sessions_result_is_refused_and_spends_the_session() {
    let world = World::start().await;
    let guest = world.guest().await;
    let (earlier, attempt) = (world.attempt(&guest).await, world.attempt(&guest).await);
    let reused =
        ReleaseRequest { session_id: attempt.session.id.clone(), ..world.passport(&guest, &earlier).await };
    let refusal = world.release(&reused.sign(&guest.cnf), &earlier).await.unwrap_err();
    assert_eq!(refusal.code, Code::SessionMismatch);
    assert_eq!(
        world.admin.audit_record(&refusal.id.unwrap()).await.unwrap().code,
        Some(Code::SessionMismatch)
    );
    let good = world.passport(&guest, &attempt).await.sign(&guest.cnf);
    assert_eq!(code(world.release(&good, &attempt).await), Code::SessionSpent);
}

#[tokio::test]
async fn a_stolen_result_is_useless_without_its_key_and_costs_its_owner_nothing() {
    let world = World::start().await;
    let guest = world.guest().await;
    for (attempt, request) in requests_in_both_models(&world, &guest, |_| ()).await {
        let refusal = world.release(&request.sign(&SigningKey::generate()), &attempt).await.unwrap_err();
        assert_eq!((refusal.code, refusal.id), (Code::PossessionInvalid, None));
        world.release(&request.sign(&guest.cnf), &attempt).await.unwrap();
    }
}

#[tokio::test]
async fn only_our_own_renewed_result_will_do() {
    let world = World::start().await;
    let guest = world.guest().await;
    let attempt = world.attempt(&guest).await;
    let good = world.renew(&guest, &attempt.terms).await.unwrap();
    let claims = SignedResult::verify(&good, &world.trust.keys().result_keys).unwrap().claims().clone();
    let junk = keyvouch_protocol::cbor::encode(&Phase1 {
        id: guest.factors.id,
        payload: vec![].into(),
        mac: vec![].into(),
    });
    for (result, expected) in [
        (guest.first_result.clone(), Code::RenewalRequired),
        (claims.sign(&SigningKey::generate()).bytes().clone(), Code::ResultInvalid),
        (
            world.exchange::<ResultReply>(route::PHASE1, &junk).await.unwrap_err().result.unwrap(),
            Code::ResultFailed,
        ),
    ] {
        assert_eq!(
            code(
                world.release(&attempt.request(Attestation::Result(result)).sign(&guest.cnf), &attempt).await
            ),
            expected
        );
    }
}

#[tokio::test]
async fn results_and_sessions_are_refused_at_their_deadlines() {
    for (result_ttl, wait, expected) in [(30, 30, Code::ResultExpired), (86_400, 120, Code::SessionExpired)] {
        let world = World::start_with(keyvouch_broker::Settings {
            result_ttl: Some(result_ttl),
            ..Default::default()
        })
        .await;
        let guest = world.guest().await;
        let (timely, late) = (world.attempt(&guest).await, world.attempt(&guest).await);
        let bodies = [world.passport(&guest, &timely).await, world.passport(&guest, &late).await]
            .map(|request| request.sign(&guest.cnf));
        world.clock.advance(wait - 1);
        world.release(&bodies[0], &timely).await.unwrap();
        world.clock.advance(1);
        assert_eq!(code(world.release(&bodies[1], &late).await), expected);
    }
}

#[tokio::test]
async fn a_revocation_overtakes_a_result_that_is_already_signed() {
    let world = World::start().await;
    let guest = world.guest().await;
    let (first, second) = (world.attempt(&guest).await, world.attempt(&guest).await);
    let bodies = [world.passport(&guest, &first).await, world.passport(&guest, &second).await]
        .map(|request| request.sign(&guest.cnf));

    world.admin.revoke_reference(&"good".parse().unwrap()).await.unwrap();
    let refusal = world.release(&bodies[0], &first).await.unwrap_err();
    assert_eq!(
        world.admin.audit_record(&refusal.id.unwrap()).await.unwrap().code,
        Some(Code::ReferenceNotAllowed)
    );
    world.admin.revoke_identity(&guest.id).await.unwrap();
    assert_eq!(code(world.release(&bodies[1], &second).await), Code::IdentityRevoked);
}

#[tokio::test]
async fn a_missing_key_reads_like_a_forbidden_one() {
    let world = World::start().await;
    world.approve("other", &world.attester("other")).await;
    world.approve("team/good", &world.attester("good")).await;
    for (key, allow) in [("forbidden", "other"), ("team/k", "good")] {
        world.admin.create_key(&CreateKey::new(key.parse().unwrap(), vec![allow.into()])).await.unwrap();
    }
    let (guest, mut told) = (world.guest().await, Vec::new());
    let new = |key: &str| Operation::NewDataKey { key: key.parse().unwrap(), context: Context::new() };
    let mut future =
        Edek::from_bytes(&world.admin.sealing_key(&"k".parse().unwrap()).await.unwrap().edek).unwrap();
    future.version = 2;
    let foreign = world.admin.sealing_key(&"team/k".parse().unwrap()).await.unwrap();
    let open = |edek| Operation::OpenDataKey { edek, context: Context::new() };
    for (operation, cause) in [
        (new("missing"), Code::KeyNotFound),
        (new("forbidden"), Code::ReferenceNotAllowed),
        (new("s"), Code::WrongKeyType),
        (fetch("k"), Code::WrongKeyType),
        (open(future.to_bytes()), Code::KeyNotFound),
        (open(foreign.edek.clone()), Code::NamespaceMismatch),
    ] {
        let refusal = ask(&world, &guest, vec![operation]).await.unwrap_err();
        assert_eq!(world.admin.audit_record(&refusal.id.unwrap()).await.unwrap().code, Some(cause));
        told.push((refusal.code, refusal.detail));
    }
    assert!(told.iter().all(|answer| answer.0 == Code::AccessDenied && *answer == told[0]));

    // Relabelling another namespace's EDEK does not open it, though its own guests can.
    let mut relabelled = Edek::from_bytes(&foreign.edek).unwrap();
    relabelled.key = "k".parse().unwrap();
    assert_eq!(code(ask(&world, &guest, vec![open(relabelled.to_bytes())]).await), Code::EdekInvalid);
    assert_eq!(
        ask(&world, &world.guest_in("team").await, vec![open(foreign.edek)]).await.unwrap(),
        [foreign.dek]
    );
}

#[tokio::test]
async fn a_batch_is_released_whole_or_not_at_all() {
    let world = World::start().await;
    let guest = world.guest().await;
    let released =
        async || world.records().await.iter().filter(|record| record.outcome == Outcome::Released).count();
    let refusal = ask(&world, &guest, vec![fetch("s"), fetch("missing")]).await.unwrap_err();
    assert!(refusal.detail.starts_with("operation 2 "));
    assert_eq!(released().await, 0);

    let mut operations =
        vec![Operation::NewDataKey { key: "k".parse().unwrap(), context: Context::new() }; 63];
    operations.push(fetch("s"));
    let secrets = ask(&world, &guest, operations).await.unwrap();
    let distinct: std::collections::BTreeSet<_> =
        secrets.iter().map(|secret| Digest::of(secret.expose())).collect();
    assert_eq!((distinct.len(), secrets[63].expose(), released().await), (64, SECRET, 64));
}
