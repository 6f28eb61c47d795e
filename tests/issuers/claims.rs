//! Each form of the key-binding claim, in a release.

use keyvouch_protocol::{
    Bytes, Code, Digest, Error, cbor,
    key_binding::{KeyBinding, Usage},
    release::{Attestation, ReleaseReply},
    reply::{Exchange, route},
};
use rcgen::{CertificateParams, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData};

use crate::support::{
    jose::TeeKey,
    wire::{Attempt, Enrolled, SECRET, World, code},
};

/// Asks for `s`, sealed to the key in `value`, with any `others` claimed before it.
async fn release(
    world: &World,
    guest: &Enrolled,
    attempt: &Attempt,
    key_type: u8,
    value: &[u8],
    others: &[KeyBinding],
) -> Result<(Vec<u8>, ReleaseReply), Error> {
    let mut terms = attempt.terms.clone();
    terms.key_bindings = [
        others,
        &[KeyBinding { key_type, ..KeyBinding::raw(value.into(), &attempt.session.id, Usage::DISTRIBUTION) }],
    ]
    .concat();
    let mut request = attempt.request(Attestation::Result(world.renew(guest, &terms).await?));
    request.recipient = Digest::of(value);
    let body = request.sign(&guest.cnf);
    Ok((
        Exchange::new(route::RELEASE, &body).hpke_info(&attempt.session.id),
        world.post(route::RELEASE, &body).await?,
    ))
}

struct P384<'a>(&'a [u8]);

impl PublicKeyData for P384<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P384_SHA384
    }
}

fn certificate(point: &[u8], usage: KeyUsagePurpose) -> Vec<u8> {
    let mut params = CertificateParams::default();
    params.key_usages.push(usage);
    let issuer = Issuer::new(CertificateParams::default(), KeyPair::generate().unwrap());
    params.signed_by(&P384(point), &issuer).unwrap().der().to_vec()
}

fn c509(algorithm: u8, key: &[u8], usage: i8) -> Vec<u8> {
    cbor::encode(&(
        3,
        Bytes(vec![1]),
        0,
        "issuer",
        0,
        (),
        "guest",
        algorithm,
        Bytes::from(key),
        usage,
        Bytes(vec![0; 64]),
    ))
}

fn compressed(point: &[u8], even: u8, odd: u8) -> Vec<u8> {
    [&[if point[point.len() - 1].is_multiple_of(2) { even } else { odd }], &point[1..=point.len() / 2]]
        .concat()
}

#[tokio::test]
async fn a_key_may_come_raw_or_in_either_kind_of_certificate() {
    let world = World::start().await;
    let guest = world.guest().await;
    let key = keyvouch_protocol::hpke::PrivateKey::generate("p384".parse().unwrap());
    let (info, point) = (key.public().to_key_info().unwrap(), key.public().raw());
    for (key_type, value) in [
        (1, info.clone()),
        (2, certificate(point, KeyUsagePurpose::KeyAgreement)),
        (3, c509(2, point, 16)),
        (3, c509(2, &compressed(point, 0xFE, 0xFD), -16)[1..].into()),
    ] {
        let (info, reply) =
            release(&world, &guest, &world.attempt(&guest).await, key_type, &value, &[]).await.unwrap();
        assert_eq!(key.open(&info, &reply.delivery.sealed, |_| Vec::new()).unwrap()[0].expose(), SECRET);
    }
    let other = TeeKey::generate();
    for (key_type, value) in
        [(1, other.jwk().to_string().into_bytes()), (3, c509(1, &compressed(&other.point(), 2, 3), 16))]
    {
        let (_, reply) =
            release(&world, &guest, &world.attempt(&guest).await, key_type, &value, &[]).await.unwrap();
        assert_eq!(
            other.open(&serde_json::from_slice(&reply.delivery.sealed.ciphertexts[0]).unwrap()),
            SECRET
        );
    }
    for (key_type, value, refusal) in [
        (2, certificate(point, KeyUsagePurpose::DigitalSignature), Code::UsageMismatch),
        (3, c509(2, point, 1), Code::UsageMismatch),
        (3, c509(1, point, 16), Code::KeyClaimInvalid),
        (2, info.clone(), Code::KeyClaimInvalid),
        (4, info.clone(), Code::KeyClaimInvalid),
    ] {
        assert_eq!(
            code(release(&world, &guest, &world.attempt(&guest).await, key_type, &value, &[]).await),
            refusal
        );
    }
}

#[tokio::test]
async fn of_several_claims_only_the_named_one_for_distribution_counts() {
    let world = World::start().await;
    let guest = world.guest().await;
    let attempt = world.attempt(&guest).await;
    let (value, session) = (attempt.key.public().to_cose(), &attempt.session.id);
    let others = [
        KeyBinding::raw(
            TeeKey::generate().jwk().to_string().into_bytes().into(),
            session,
            Usage::DISTRIBUTION,
        ),
        KeyBinding::raw(value.clone(), session, Usage::AGREEMENT),
    ];
    let (info, reply) = release(&world, &guest, &attempt, 1, &value, &others).await.unwrap();
    assert_eq!(attempt.key.open(&info, &reply.delivery.sealed, |_| Vec::new()).unwrap()[0].expose(), SECRET);
}

#[tokio::test]
async fn a_hash_stands_for_a_key_that_this_guest_has_sent_and_a_miss_asks_for_it() {
    let world = World::start().await;
    let (guest, other) = (world.guest().await, world.guest().await);
    let key = || {
        keyvouch_protocol::hpke::PrivateKey::from_raw(
            "x25519".parse().unwrap(),
            keyvouch_protocol::Secret::new(vec![7; 32]),
        )
        .unwrap()
    };
    let send = async |guest: &Enrolled, attempt: &mut Attempt, with_value: bool| {
        attempt.key = key();
        let claim = KeyBinding::for_distribution(attempt.key.public(), &attempt.session.id);
        attempt.terms.key_bindings =
            vec![KeyBinding { value: claim.value.clone().filter(|_| with_value), ..claim }];
        world.release(&world.background_check(guest, attempt).sign(&guest.cnf), attempt).await
    };
    let mut first = world.attempt(&guest).await;
    assert_eq!(code(send(&guest, &mut first, false).await), Code::KeyValueRequired);
    send(&guest, &mut first, true).await.unwrap();
    assert_eq!(send(&guest, &mut world.attempt(&guest).await, false).await.unwrap()[0].expose(), SECRET);
    assert_eq!(code(send(&other, &mut world.attempt(&other).await, false).await), Code::KeyValueRequired);
}
