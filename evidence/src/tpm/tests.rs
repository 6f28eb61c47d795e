use aws_lc_rs::{
    rand::SystemRandom,
    rsa,
    signature::{KeyPair, RSA_PKCS1_SHA256},
};
use keyvouch_protocol::{Digest, crypto};

use super::*;
use crate::{
    Verifier, azure, refused,
    sim::{
        Launch,
        ecdsa::{Curve, Holder},
        issuer, snp,
    },
    snp::report::at,
    x509,
};

const NOW: Timestamp = Timestamp(1_800_000_000);
const NONCE: Digest = Digest([7; 32]);

/// A quote over PCR 0 alone.
fn message() -> Vec<u8> {
    let selection = [0, 0, 0, 1, 0, 0x0B, 3, 1, 0, 0];
    [&b"\xFFTCG\x80\x18\0\0\0\x20"[..], &NONCE.0, &[0; 25], &selection, &[0, 32], &Digest::of(&[1; 32]).0]
        .concat()
}

fn quoted(key: &Holder, message: Vec<u8>) -> Evidence {
    let (signature, (x, y)) = (key.sign(&message), key.point().split_at(32));
    Evidence::new(PLATFORM.name)
        .with(SIGNATURE, [&[0, 0x18, 0, 0x0B, 0, 32], &signature[..32], &[0, 32], &signature[32..]].concat())
        .with(MESSAGE, message)
        .with(PCRS, vec![1; 32])
        .with(AK, Key::ecc(x, y).der())
}

fn code(verdict: Result<Claims>) -> Code {
    verdict.unwrap_err().code
}

#[test]
fn a_key_counts_only_once_it_is_pinned() {
    let [evidence, other] = [(); 2].map(|()| quoted(&Holder::uncertified(Curve::P256, "key"), message()));
    let pinning = |evidence| [(AK.to_owned(), pinnable_key(evidence).unwrap().1)].into();
    for held in [Endorsements::new(), pinning(&other)] {
        assert_eq!(code(Verifier::default().verify(&evidence, &held, NOW)), Code::AkUntrusted);
    }
    let claims = Verifier::default().verify(&evidence, &pinning(&evidence), NOW).unwrap();
    assert!(claims.binds(&NONCE));
    assert_eq!(claims.facts.measurements["ak_anchor"], pinnable_key(&evidence).unwrap().0);
    assert_eq!(claims.facts.measurements.keys().collect::<Vec<_>>(), ["ak", "ak_anchor", "pcr0", "pcr_bank"]);
}

#[test]
fn a_certificate_counts_only_under_a_configured_root_and_for_its_own_key() {
    let root = Holder::root(Curve::P256, "Fleet");
    let [key, other] = [2, 3].map(|serial| root.issue(serial, "key", &[issuer::end_entity()]));
    let (evidence, mut verifier) =
        (quoted(&key, message()).with(AK_CERT, key.certificate()), Verifier::default());
    let chain = x509::to_pem([root.certificate()]);
    assert_eq!(code(verifier.verify_alone(evidence.clone(), NOW)), Code::AkUntrusted);
    assert_eq!(code(verifier.verify_alone(evidence.clone().with(AK_CHAIN, chain), NOW)), Code::AkUntrusted);
    verifier.trust_tpm_root(root.certificate()).unwrap();
    let claims = verifier.verify_alone(evidence.clone(), NOW).unwrap();
    assert_eq!(claims.facts.measurements["ak_anchor"], Digest::of(root.certificate()).to_string());
    assert_eq!(code(verifier.verify_alone(evidence.clone(), Timestamp(0))), Code::CertExpired);
    assert_eq!(
        code(verifier.verify_alone(evidence.with(AK_CERT, other.certificate()), NOW)),
        Code::CertMismatch
    );

    // A certified key is no authority, so it cannot pass its trust on to a key in software.
    let software = key.issue(4, "software", &[issuer::end_entity()]);
    let evidence = quoted(&software, message())
        .with(AK_CERT, software.certificate())
        .with(AK_INTERMEDIATE, key.certificate());
    assert_eq!(code(verifier.verify_alone(evidence, NOW)), Code::ChainInvalid);
}

#[test]
fn what_a_key_signs_for_its_user_is_not_a_quote() {
    let key = Holder::uncertified(Curve::P256, "key");
    let (magic, kind, bank) = (0, 5, 72);
    for (at, value, expected) in [
        (magic, 0xFE, Code::EvidenceMalformed),
        (kind, 0x17, Code::EvidenceUnsupported),
        (bank, 4, Code::EvidenceUnsupported),
    ] {
        let mut message = message();
        message[at] = value;
        assert_eq!(code(Verifier::default().verify_alone(quoted(&key, message), NOW)), expected);
    }
}

#[test]
fn on_azure_only_the_paravisors_key_and_the_quotes_nonce_count() {
    let (simulator, key) =
        (snp::Simulator::generate(), rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap());
    let mut verifier = Verifier::default();
    verifier.trust_simulator(&simulator.root()).unwrap();
    let mut signature = vec![0; 256];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), &message(), &mut signature).unwrap();
    let modulus = crypto::b64u(key.public_key().modulus().big_endian_without_leading_zero());
    let data =
        json!({ "keys": [{ "kid": "HCLAkPub", "e": "AQAB", "n": modulus }], "user-data": "09".repeat(32) })
            .to_string();
    let verify = |vmpl, vouched: &str| {
        let mut report = simulator.report(&Launch::default(), &[0; 64]);
        report[at::REPORT_DATA][..32].copy_from_slice(&Digest::of(vouched.as_bytes()).0);
        report[at::VMPL.start] = vmpl;
        let sizes = [0, 1, 2, 1, data.len() as u32].map(u32::to_le_bytes).concat();
        let hcl = [&b"HCLA\x02"[..], &[0; 27], &simulator.sign(report), &sizes, data.as_bytes()].concat();
        let mut evidence = simulator.attest(&Launch::default(), &[0; 64]).with(azure::HCL_REPORT, hcl);
        evidence.platform = azure::SNP.name.into();
        verifier.verify_alone(
            evidence.with(MESSAGE, message()).with(SIGNATURE, signature.clone()).with(PCRS, vec![1; 32]),
            NOW,
        )
    };
    let claims = verify(0, &data).unwrap();
    assert!(
        claims.binds(&NONCE)
            && !claims.binds(&Digest([9; 32]))
            && !claims.binds(&Digest::of(data.as_bytes()))
    );
    assert_eq!(code(verify(2, &data)), Code::HclMismatch);
    assert_eq!(code(verify(0, "other data")), Code::HclMismatch);
}

#[test]
fn an_authority_is_no_attestation_key_and_a_key_is_no_root() {
    let (root, mut verifier) = (Holder::root(Curve::P256, "Fleet"), Verifier::default());
    let [authority, key] =
        [issuer::authority(), issuer::end_entity()].map(|kind| root.issue(2, "key", &[kind]));
    refused(verifier.trust_tpm_root(key.certificate()), Code::BadInput, "not a certificate authority");
    verifier.trust_tpm_root(root.certificate()).unwrap();
    refused(Key::parse(Key::ecc(&[1; 66], &[1; 66]).der()), Code::EvidenceMalformed, "ECC");
    let evidence = quoted(&authority, message()).with(AK_CERT, authority.certificate());
    refused(verifier.verify_alone(evidence, NOW), Code::CertMismatch, "signing key");
}

#[test]
fn a_quote_selects_known_pcrs_of_one_bank() {
    let key = Holder::uncertified(Curve::P256, "key");
    let selecting = |selection: &[u8]| {
        let mut message = message();
        message.splice(70..77, selection.iter().copied());
        Verifier::default().verify_alone(quoted(&key, message), NOW)
    };
    assert!(
        selecting(&[2, 0, 0x0C, 1, 0, 0, 0x0B, 3, 0, 0, 0x80])
            .unwrap()
            .facts
            .measurements
            .contains_key("pcr23")
    );
    refused(selecting(&[1, 0, 0x0B, 4, 0, 0, 0, 1]), Code::EvidenceUnsupported, "PCR 24");
    refused(selecting(&[2, 0, 0x0C, 1, 1, 0, 0x0B, 1, 1]), Code::EvidenceUnsupported, "more than one");
}

#[test]
fn each_rsa_scheme_verifies_only_as_itself() {
    use aws_lc_rs::signature::*;
    let pair = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap();
    let key = Key::rsa(pair.public_key().modulus().big_endian_without_leading_zero(), &[1, 0, 1]);
    let paddings = [
        (0x14, [&RSA_PKCS1_SHA256, &RSA_PKCS1_SHA384, &RSA_PKCS1_SHA512]),
        (0x16, [&RSA_PSS_SHA256, &RSA_PSS_SHA384, &RSA_PSS_SHA512]),
    ];
    for (scheme, paddings) in paddings {
        for (hash, padding) in Hash::ALL.into_iter().zip(paddings) {
            let mut signature = vec![0; 256];
            pair.sign(padding, &SystemRandom::new(), b"m", &mut signature).unwrap();
            let verifies = |scheme, named: u16, after: &[u8]| {
                key.signed(b"m", hash, &[&[0, scheme, 0, named as u8, 1, 0], &signature[..], after].concat())
            };
            assert!(verifies(scheme, hash.id(), &[0]) && !verifies(scheme, hash.id(), &[1]));
            assert!(!verifies(scheme ^ 2, hash.id(), &[]) && !verifies(scheme, 4, &[]));
            assert_eq!(key.signed(b"m", hash, &signature), scheme == 0x14);
        }
    }
}

#[test]
fn pcrs_in_the_tools_own_file_are_checked_like_any_others() {
    let key = Holder::uncertified(Curve::P256, "key");
    let saved = |values: &[&[u8]]| {
        let mut file = [vec![0; 136], vec![values.len() as u8, 0, 0, 0]].concat();
        values.iter().for_each(|value| {
            file.extend([&[value.len() as u8, 0], *value, &vec![0; 64 - value.len()]].concat())
        });
        file.resize(140 + 8 * 66, 0);
        Verifier::default().verify_alone(quoted(&key, message()).with(PCRS, file), NOW)
    };
    assert!(saved(&[&[1; 32]]).is_ok());
    for values in [&[&[2; 32][..]][..], &[&[1; 16], &[1; 16]], &[&[1; 32], &[]]] {
        assert_eq!(code(saved(values)), Code::PcrMismatch);
    }
}

#[test]
fn a_simulated_gpu_makes_a_real_machine_simulated() {
    let (vendor, mut verifier) = (crate::sim::nvidia::Simulator::generate(), Verifier::default());
    verifier.trust_simulator(&vendor.root()).unwrap();
    let mut evidence = quoted(&Holder::uncertified(Curve::P256, "key"), message());
    // A tool's buffer may be longer than the quote in it.
    evidence.parts.get_mut(MESSAGE).unwrap().0.push(0);
    assert_eq!(verifier.verify_alone(evidence.clone(), NOW).unwrap().facts.basis, Basis::Hardware);
    evidence.devices.push(vendor.gpu("firmware").attest(&NONCE));
    assert_eq!(verifier.verify_alone(evidence, NOW).unwrap().facts.basis, Basis::Simulated);
}
