//! The guest's client against a proxy that ends TLS and cannot be trusted.

use std::{
    collections::BTreeSet,
    fs,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use keyvouch_client::{Code, Digest, Model, api::ListQuery};
use keyvouch_protocol::{
    Clock,
    cose::{self, Envelope},
    crypto::SigningKey,
    json,
    reply::{Exchange, Problem, route},
    trust::Trust,
};

use crate::support::{
    mock::{self, Request, Response},
    wire::{SECRET, World, code},
};

/// A proxy that changes the answers of one route.
fn meddler(
    world: &World,
    route: &'static str,
    change: impl Fn(&Request, Response) -> Response + Send + Sync + 'static,
) -> String {
    mock::proxy(world.server.url(), move |request, response| {
        if request.target.starts_with(route) { change(request, response) } else { response }
    })
}

/// A proxy that answers one route with the first answer that it saw there.
fn replayer(world: &World, route: &'static str) -> String {
    let first = Mutex::new(None);
    meddler(world, route, move |_, response| first.lock().unwrap().get_or_insert(response).clone())
}

async fn identities(world: &World) -> usize {
    world.admin.identities(&ListQuery::default()).await.unwrap().items.len()
}

#[tokio::test]
async fn a_forged_reply_gives_no_key() {
    let world = World::start().await;
    for route in [route::SESSION, route::ENROL, route::PHASE1, route::PHASE3, route::RELEASE] {
        let url = meddler(&world, route, |_, response| {
            let envelope = Envelope::parse(&response.body).unwrap();
            let payload = envelope.unverified_payload().into();
            Response::new(
                200,
                cose::sign(&SigningKey::generate(), envelope.kid().try_into().unwrap(), b"", payload),
            )
        });
        assert_eq!(code(world.client(&url, |_| ()).fetch_secret("s").await), Code::ReplyInvalid, "{route}");
    }
}

#[tokio::test]
async fn a_genuine_reply_to_another_request_is_refused() {
    let world = World::start().await;
    for route in [route::SESSION, route::RELEASE] {
        let url = replayer(&world, route);
        world.client(&url, |_| ()).fetch_secret("s").await.unwrap();
        assert_eq!(code(world.client(&url, |_| ()).fetch_secret("s").await), Code::ReplyInvalid, "{route}");
    }
}

#[tokio::test]
async fn a_key_set_must_be_fresh_and_under_a_pin() {
    let world = World::start().await;
    let url = replayer(&world, route::TRUST);
    world.client(&url, |options| options.pins.insert(0, Digest::default())).fetch_secret("s").await.unwrap();
    assert_eq!(code(world.client(&url, |_| ()).fetch_secret("s").await), Code::TrustInvalid);
    assert_eq!(
        code(world.client(&url, |options| options.pins = vec![Digest::default()]).fetch_secret("s").await),
        Code::PinMismatch
    );

    let url = meddler(&world, route::TRUST, |_, mut response| {
        *response.body.last_mut().unwrap() ^= 1;
        response
    });
    assert_eq!(code(world.client(&url, |_| ()).fetch_secret("s").await), Code::TrustInvalid);

    let set =
        mock::send(&format!("{}/v1/trust?nonce={}", world.server.url(), "00".repeat(16)), vec![]).await.body;
    assert_eq!(
        code(Trust::verify(&set, &[world.server.pin()], &[0; 16], world.clock.now().plus(3600))),
        Code::ClockSkew
    );
}

#[tokio::test]
async fn only_a_signed_refusal_makes_a_guest_give_up_its_identity() {
    let world = World::start().await;
    world.client(world.server.url(), |_| ()).fetch_secret("s").await.unwrap();
    let state = || {
        fs::read_dir(world.dir.path().join("state"))
            .unwrap()
            .map(|file| fs::read(file.unwrap().path()).unwrap())
            .collect::<BTreeSet<_>>()
    };
    let before = state();
    for forge in [false, true] {
        let url = meddler(&world, route::RELEASE, move |request, _| {
            let error = Code::IdentityRevoked.because("forged");
            let refusal = forge.then(|| {
                Exchange::new(route::RELEASE, &request.body)
                    .sign_refusal(&SigningKey::generate(), &error)
                    .into()
            });
            Response::new(403, json::encode(&Problem { refusal, ..error.into() }))
        });
        assert_eq!(code(world.client(&url, |_| ()).fetch_secret("s").await), Code::ReplyInvalid);
    }
    assert_eq!((state(), identities(&world).await), (before, 1));
}

#[tokio::test]
async fn losing_any_reply_strands_nobody() {
    for model in [Model::BackgroundCheck, Model::Passport] {
        let world = World::start().await;
        let seen = Mutex::new(BTreeSet::new());
        let url = mock::proxy(world.server.url(), move |request, response| {
            let first = seen.lock().unwrap().insert(request.target.split('?').next().unwrap().to_owned());
            if first { Response::new(502, "Bad Gateway") } else { response }
        });
        assert_eq!(
            world.client(&url, |options| options.model = model).fetch_secret("s").await.unwrap().expose(),
            SECRET
        );
        assert_eq!(identities(&world).await, 1);
    }
}

#[tokio::test]
async fn an_outage_is_retried_and_a_refusal_is_not() {
    let (world, calls) = (World::start().await, Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&calls);
    let url = meddler(&world, route::RELEASE, move |_, response| {
        counter.fetch_add(1, Ordering::SeqCst);
        response
    });
    assert_eq!(code(world.client(&url, |_| ()).fetch_secret("missing").await), Code::AccessDenied);
    assert_eq!(calls.load(Ordering::SeqCst), 1);
    let down = meddler(&world, route::RELEASE, |_, _| Response::new(503, ""));
    assert_eq!(
        code(world.client(&down, |options| options.timeout = Duration::ZERO).fetch_secret("s").await),
        Code::TransportError
    );
}

#[tokio::test]
async fn a_second_request_takes_one_round_trip() {
    let (world, routes) = (World::start().await, Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&routes);
    let url = meddler(&world, "/", move |request, response| {
        log.lock().unwrap().push(request.target.clone());
        response
    });
    let guest = world.client(&url, |_| ());
    guest.fetch_secret("s").await.unwrap();
    routes.lock().unwrap().clear();
    guest.fetch_secret("s").await.unwrap();
    assert_eq!(*routes.lock().unwrap(), [route::RELEASE]);
}

#[tokio::test]
async fn a_guest_enrols_again_when_its_identity_is_expired_or_damaged() {
    let world =
        World::start_with(keyvouch_broker::Settings { result_ttl: Some(10), ..Default::default() }).await;
    let clients: Vec<_> = (0..4).map(|_| world.client(world.server.url(), |_| ())).collect();
    let fetch_all = async || {
        join_all(clients.iter().map(|client| client.fetch_secret("s")))
            .await
            .into_iter()
            .all(|outcome| outcome.is_ok())
    };
    assert!(fetch_all().await);
    assert_eq!(identities(&world).await, 1);
    world.clock.advance(10);
    assert!(fetch_all().await);
    assert_eq!(identities(&world).await, 2);
    for file in fs::read_dir(world.dir.path().join("state")).unwrap() {
        fs::write(file.unwrap().path(), "KVGUEST\x01 cut").unwrap();
    }
    assert!(fetch_all().await);
    assert_eq!(identities(&world).await, 3);
}
