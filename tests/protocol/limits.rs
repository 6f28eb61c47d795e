//! Limits, and requests that are not what they should be.

use keyvouch_protocol::{
    Class, Code, Namespace, cbor,
    cose::{self, Envelope},
    eca::{
        attester,
        renewal::{Format, Proof, RenewRequest, Terms},
    },
    json, limits,
    release::{Operation, ReleaseRequest},
    reply::{Problem, route},
};
use serde::de::IgnoredAny;

use crate::support::{
    mock,
    wire::{World, code, fetch},
};

#[tokio::test]
async fn each_limit_has_its_code() {
    let world = World::start().await;
    let guest = world.guest().await;
    let attempt = world.attempt(&guest).await;
    let context = [("a".to_owned(), "x".repeat(limits::CONTEXT))].into();
    for (operations, expected) in [
        (vec![], Code::Malformed),
        (vec![fetch("s"); limits::BATCH + 1], Code::LimitExceeded),
        (vec![Operation::NewDataKey { key: "k".parse().unwrap(), context }], Code::LimitExceeded),
        (
            vec![Operation::OpenDataKey { edek: vec![1; 50].into(), context: Default::default() }],
            Code::EdekInvalid,
        ),
    ] {
        let request = ReleaseRequest { operations, ..world.background_check(&guest, &attempt) };
        assert_eq!(code(world.release(&request.sign(&guest.cnf), &attempt).await), expected);
    }
    let terms = &attempt.terms;
    for bad in [
        Terms {
            key_bindings: vec![terms.key_bindings[0].clone(); limits::KEY_BINDINGS + 1],
            ..terms.clone()
        },
        Terms { nonce: vec![0; limits::OPAQUE + 1].into(), ..terms.clone() },
    ] {
        assert_eq!(code(world.renew(&guest, &bad).await), Code::LimitExceeded);
    }
    let mut renewal = world.renewal(&guest, terms);
    let Proof::Hardware(evidence) = &mut renewal.proof else { panic!() };
    evidence.parts.extend((0..limits::EVIDENCE_PARTS).map(|index| (index.to_string(), vec![].into())));
    assert_eq!(code(world.submit(renewal.sign(&guest.cnf)).await), Code::LimitExceeded);

    let oversize =
        mock::send(&format!("{}{}", world.server.url(), route::RELEASE), vec![0; limits::BODY + 1]).await;
    assert_eq!(
        (oversize.status, json::decode::<Problem>(&oversize.body).unwrap().error.code),
        (413, Code::LimitExceeded)
    );
}

#[tokio::test]
async fn ambiguous_cbor_is_refused() {
    let world = World::start().await;
    let nonce = "656e6f6e636540";
    world.post::<IgnoredAny>(route::SESSION, &hex::decode(format!("a1{nonce}")).unwrap()).await.unwrap();
    for (body, expected) in [
        (format!("a1{nonce}00"), Code::Malformed),
        (format!("a2{nonce}{nonce}"), Code::Malformed),
        (format!("a2{nonce}617800"), Code::Malformed),
        ("81".repeat(100_000), Code::LimitExceeded),
    ] {
        assert_eq!(
            code(world.post::<IgnoredAny>(route::SESSION, &hex::decode(body).unwrap()).await),
            expected
        );
    }
}

/// Changed, cut and spliced copies of a message, the same on every run.
fn mutations(good: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..60).map(move |round: usize| {
        let (mut bytes, at) = (good.to_vec(), if round < 20 { round } else { round * 7919 % good.len() });
        match round % 4 {
            0 => bytes.truncate(at + 1),
            1 => bytes[at] ^= 0x80,
            2 => bytes.insert(at, 0x9f),
            _ => bytes[at] = bytes[at].wrapping_add(1),
        }
        bytes
    })
}

#[tokio::test]
async fn a_mangled_message_gets_a_signed_answer_and_no_key() {
    let world = World::start().await;
    let guest = world.guest().await;
    let attempt = world.attempt(&guest).await;
    let evidence = world.renewal(&guest, &attempt.terms).sign(&guest.cnf);
    let release = world.passport(&guest, &attempt).await.sign(&guest.cnf);
    let messages = [
        (route::ENROL, cbor::encode(&world.enrol_request(&guest.attester, &Namespace::default()).await.0)),
        (route::PHASE1, cbor::encode(&attester::phase1(&guest.factors))),
        (route::RENEW, cbor::encode(&RenewRequest { evidence, format: Format::Cwt })),
        (route::RELEASE, release.clone()),
    ];
    for (route, good) in messages {
        for body in mutations(&good) {
            let refusal = world.post::<IgnoredAny>(route, &body).await.err();
            // A change to an unused part of an enrolment, such as a line end in its PEM, is harmless.
            assert!(refusal.is_some() || route == route::ENROL, "{route}");
        }
    }
    // Mangled inside a good signature, a request reaches the later parsers.
    for payload in mutations(Envelope::parse(&release).unwrap().unverified_payload()) {
        let body = cose::sign(&guest.cnf, &guest.cnf.public().0, b"keyvouch/v1/release", payload);
        assert_ne!(code(world.post::<IgnoredAny>(route::RELEASE, &body).await).class(), Class::Unavailable);
    }
    let counted = world.admin.status().await.unwrap().unrecorded_refusals;
    assert!(counted["MALFORMED"] > 50 && world.records().await.len() < 12, "{counted:?}");
}
