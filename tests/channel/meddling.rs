//! `connect` and `front` with a proxy between them that cannot be trusted.

use std::sync::{Arc, Mutex};

use keyvouch_channel::peer::Attestation;
use keyvouch_client::{
    Endpoint, Guest, GuestOptions, Occasion,
    attester::{Simulated, Simulation},
};
use keyvouch_protocol::{
    Digest,
    agreement::{Answer, Offer, answer_share, server_key},
    cbor,
    key_binding::{KeyBinding, Usage},
};

use super::{
    rig::{Rig, problem},
    servers::{Meddler, Nginx, Passing},
};
use crate::support::mock::Response;

const MODELS: [&str; 2] =
    ["--allow good --rats-model passport", "--allow good --rats-model background-check"];

/// `connect` refuses, having sent its offer and nothing else.
#[track_caller]
fn refused_at_the_offer(rig: &Rig, meddler: &Meddler, words: &str, code: &str) {
    meddler.seen.lock().unwrap().clear();
    rig.refuses(&meddler.url, words, code);
    assert_eq!((meddler.routes(), rig.model.requests()), (vec!["offer".into()], 0));
}

#[test]
fn a_swapped_server_key_is_refused() {
    let rig = Rig::start();
    let front = rig.front(&rig.dev.guest("good"), "");
    let meddler = Meddler::start(&front.url, |passing: Passing| async move {
        let mut answer: Answer = cbor::decode(&passing.send().await.body).unwrap();
        answer.share = answer_share(&Offer::parse(&passing.body).unwrap().share).unwrap().1;
        Response::new(200, cbor::encode(&answer))
    });
    for words in MODELS
        .iter()
        .flat_map(|model| ["hybrid", "x25519", "p384"].map(|suite| format!("{model} --suite {suite}")))
    {
        refused_at_the_offer(&rig, &meddler, &words, "KEY_MISMATCH");
    }
}

#[test]
fn a_result_for_another_session_nonce_or_offer_is_refused() {
    let rig = Rig::start();
    let front = rig.front(&rig.dev.guest("good"), "");
    let refused = |change: fn(&mut Offer), code| {
        let meddler = Meddler::start(&front.url, move |mut passing: Passing| async move {
            let mut offer = Offer::parse(&passing.body).unwrap();
            change(&mut offer);
            passing.body = cbor::encode(&offer);
            passing.send().await
        });
        MODELS.iter().for_each(|words| refused_at_the_offer(&rig, &meddler, words, code));
    };
    refused(|offer| offer.session_id[0] ^= 1, "SESSION_MISMATCH");
    refused(|offer| offer.nonce[0] ^= 1, "NONCE_MISMATCH");
    refused(|offer| offer.passport ^= true, "BINDING_INVALID");
}

#[test]
fn a_key_bound_for_distribution_is_refused() {
    let rig = Rig::start();
    let mut options = GuestOptions::new(vec![rig.dev.serving.pin.parse().unwrap()]);
    let simulation = Simulation::new(rig.user.path(rig.user.get("SIM_DIR")), "good");
    options.attester = Some(Arc::new(Simulated::snp(simulation).unwrap()));
    options.state_dir = rig.user.path("state");
    let guest = Arc::new(Guest::new(Endpoint::new(&rig.dev.serving.url).unwrap(), options).unwrap());

    // An approved guest that does all that `front` does, but for the usage.
    let meddler = Meddler::start("", move |passing: Passing| {
        let guest = Arc::clone(&guest);
        async move {
            let offer = Offer::parse(&passing.body).unwrap();
            let (suite, share, _) = answer_share(&offer.share).unwrap();
            let key = KeyBinding::raw(
                server_key(suite, &share).unwrap(),
                &offer.session_id[..].into(),
                Usage::DISTRIBUTION,
            );
            let occasion = Occasion::new("urn:keyvouch:channel:v1", &offer.session_id, &offer.nonce)
                .binding(key)
                .extension("offer", &Digest::of(&passing.body).0);
            let attestation =
                Attestation::Evidence(guest.evidence_for(&occasion).await.unwrap()).to_cmw().into();
            Response::new(200, cbor::encode(&Answer { share, attestation }))
        }
    });
    refused_at_the_offer(&rig, &meddler, "--allow good", "USAGE_MISMATCH");
}

#[test]
#[ignore = "needs nginx"]
fn an_authenticator_relayed_from_another_tls_connection_is_refused() {
    let rig = Rig::start();
    let front = rig.front(&rig.dev.guest("good"), "--mode tls");
    let nginx = Nginx::before(&front.url, &rig.user);
    let error = rig.refuses(&nginx.url, "--allow good --mode tls", "AUTHENTICATOR_INVALID");
    assert!(error["detail"].as_str().unwrap().contains("on this TLS connection"), "{error}");
    assert_eq!(rig.model.requests(), 0);
}

/// Rearranges whole records.
type Shuffle = fn(&mut Vec<Vec<u8>>);

const SHUFFLES: [Shuffle; 6] = [
    |records| records.swap(1, 2),
    |records| records.insert(2, records[1].clone()),
    |records| drop(records.remove(1)),
    |records| drop(records.pop()),
    |records| records.push(records[1].clone()),
    |records| records[1][9] ^= 1,
];

fn shuffled(mut wire: &[u8], shuffle: Shuffle) -> Vec<u8> {
    let mut records = Vec::new();
    while let [_, high, middle, low, ..] = *wire {
        records.push(
            wire.split_off(..20 + u32::from_be_bytes([0, high, middle, low]) as usize).unwrap().to_vec(),
        );
    }
    assert!(records.len() > 3);
    shuffle(&mut records);
    records.concat()
}

#[tokio::test]
async fn a_reordered_replayed_or_truncated_stream_is_an_error() {
    let rig = Rig::start();
    let (front, plan) = (rig.front(&rig.dev.guest("good"), ""), Arc::new(Mutex::new([None::<Shuffle>; 2])));
    let shared = Arc::clone(&plan);
    let meddler = Meddler::start(&front.url, move |mut passing: Passing| {
        let [outward, back] = *shared.lock().unwrap();
        async move {
            passing.body = outward.map_or(passing.body.clone(), |shuffle| shuffled(&passing.body, shuffle));
            let mut response = passing.send().await;
            response.body = back.map_or(response.body.clone(), |shuffle| shuffled(&response.body, shuffle));
            response
        }
    });
    let connect = rig.connect(&meddler.url, "--allow good --interval 10m");
    let echo = || connect.post("/", vec![7; 70_000]);

    for shuffle in SHUFFLES {
        *plan.lock().unwrap() = [Some(shuffle), None];
        assert_eq!(problem(echo()).await, (403, "RECORD_INVALID".into()));
    }
    assert_eq!(rig.model.requests(), 0);

    for shuffle in SHUFFLES {
        *plan.lock().unwrap() = [None, Some(shuffle)];
        assert!(async { echo().send().await?.bytes().await }.await.is_err());
    }
    let codes: Vec<_> = connect.events("failed").iter().map(|event| event["code"].clone()).collect();
    assert_eq!(codes, ["RECORD_INVALID"; 6]);

    // The channel has come to no harm, and a whole request cannot be played again.
    *plan.lock().unwrap() = [None, None];
    assert_eq!(echo().send().await.unwrap().bytes().await.unwrap().len(), 70_000);
    let (recorded, requests) = (meddler.seen.lock().unwrap().clone(), rig.model.requests());
    for passing in &recorded[..2] {
        assert_ne!(passing.send().await.status, 200, "{}", passing.route());
    }
    assert_eq!((recorded.last().unwrap().send().await.status, rig.model.requests()), (403, requests));
}
