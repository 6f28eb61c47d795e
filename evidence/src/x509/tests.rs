use std::sync::Arc;

use keyvouch_protocol::appraisal::Basis;

use super::*;
use crate::{
    refused,
    sim::{
        ecdsa::{Curve, Holder},
        issuer::{authority, end_entity},
    },
};

const NOW: Timestamp = Timestamp(1_800_000_000);

fn critical(id: &str, value: &[u8]) -> Vec<u8> {
    der::sequence(&[&der::oid(id), &der::encode(&true), &der::tagged(0x04, &[value])])
}

fn key_usage(bit: u8) -> Vec<u8> {
    critical("2.5.29.15", &der::tagged(0x03, &[&[7 - bit, 0x80 >> bit]]))
}

fn parsed(holder: &Holder) -> Certificate {
    Certificate::parse("it", holder.certificate()).unwrap()
}

fn path(root: &Holder, chain: &[&Holder]) -> Result<Arc<Path>> {
    let mut anchors = Anchors::built_in("test", &[]);
    anchors.add(parsed(root), Basis::Hardware);
    anchors.verify("it", &chain.iter().map(|holder| holder.certificate()).collect::<Vec<_>>(), NOW)
}

#[test]
fn sizes_and_counts_are_bounded() {
    let root = Holder::root(Curve::P256, "root");
    let padded = |length| [root.certificate(), &vec![0; length - root.certificate().len()]].concat();
    assert!(Certificate::parse("it", &padded(65_536)).is_ok());
    refused(Certificate::parse("it", &padded(65_537)), Code::LimitExceeded, "bytes");
    refused(path(&root, &[&root; limits::CHAIN + 1]), Code::LimitExceeded, "certificates");
    refused(path(&root, &[]), Code::EvidenceMalformed, "no certificate");
}

#[test]
fn an_authority_limits_the_chain_below_it() {
    let root = Holder::root(Curve::P256, "root");
    let no_more_authorities =
        critical("2.5.29.19", &der::sequence(&[&der::encode(&true), &der::encode(&0_u8)]));
    let last = root.issue(2, "last", &[no_more_authorities]);
    let (leaf, further) = (last.issue(3, "leaf", &[end_entity()]), last.issue(4, "further", &[authority()]));
    let found = path(&root, &[&last, &leaf]).unwrap();
    assert_eq!([found.leaf(), found.issuer(), found.root()].map(Certificate::name), ["leaf", "last", "root"]);
    assert_eq!(found.intermediates(), 1);
    refused(
        path(&root, &[&further.issue(5, "leaf", &[end_entity()]), &further, &last]),
        Code::ChainInvalid,
        "longer",
    );
}

#[test]
fn an_unknown_critical_extension_is_refused() {
    let root = Holder::root(Curve::P256, "root");
    refused(
        path(&root, &[&root.issue(2, "leaf", &[critical("1.2.3", &[5, 0])])]),
        Code::ChainInvalid,
        "1.2.3",
    );
}

#[test]
fn a_key_does_only_what_its_certificate_allows() {
    let (root, signs, certifies) = (Holder::root(Curve::P256, "root"), key_usage(0), key_usage(5));
    for (extensions, signs_data, issues) in [
        ([end_entity(), signs.clone()], true, false),
        ([end_entity(), certifies.clone()], false, false),
        ([authority(), signs], false, false),
        ([authority(), certifies], false, true),
    ] {
        let holder = root.issue(2, "holder", &extensions);
        let below = parsed(&holder.issue(3, "below", &[end_entity()]));
        assert_eq!((parsed(&holder).signs_data(), parsed(&holder).issued(&below)), (signs_data, issues));
    }
}

#[test]
fn a_name_is_no_proof_and_strangers_do_not_ride_along() {
    let [root, namesake] = [(); 2].map(|()| Holder::root(Curve::P256, "root"));
    let [leaf, forged] = [&root, &namesake].map(|issuer| issuer.issue(2, "leaf", &[end_entity()]));
    refused(path(&root, &[&forged]), Code::UntrustedRoot, "ends in root");
    refused(path(&root, &[&leaf, &namesake]), Code::ChainInvalid, "no part");
    assert!(path(&root, &[&leaf, &root.issue(3, "sibling", &[authority()])]).is_ok());
    refused(
        Crl::verify("it", &namesake.revocation_list(&[], (NOW, NOW)), &parsed(&root)),
        Code::ChainInvalid,
        "not signed",
    );
}

#[test]
fn each_curve_goes_with_each_hash() {
    use aws_lc_rs::signature::*;
    for (algorithm, digest_len) in
        [(&ECDSA_P256_SHA256_ASN1_SIGNING, 32), (&ECDSA_P384_SHA384_ASN1_SIGNING, 48)]
    {
        let pair = EcdsaKeyPair::generate(algorithm).unwrap();
        let (point, made) =
            (pair.public_key().as_ref(), pair.sign(&aws_lc_rs::rand::SystemRandom::new(), b"m").unwrap());
        let verifies = |len| {
            UnparsedPublicKey::new(ecdsa(point, len).unwrap(), point).verify(b"m", made.as_ref()).is_ok()
        };
        assert!(verifies(digest_len) && !verifies(80 - digest_len) && ecdsa(point, 20).is_none());
    }
}
