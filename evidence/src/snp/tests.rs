use std::sync::LazyLock;

use keyvouch_protocol::{Code, appraisal::Basis};
use sev::{firmware::guest::AttestationReport, parser::ByteParser};

use super::*;
use crate::{
    Verifier,
    endorsements::Wanted,
    refused,
    sim::{self, Launch, snp::Simulator},
};

const NOW: Timestamp = Timestamp(1_800_000_000);
const THIS_WEEK: (Timestamp, Timestamp) = (Timestamp(NOW.0 - 10), Timestamp(NOW.0 + 10));
static SIM: LazyLock<Simulator> = LazyLock::new(Simulator::generate);

fn verifier() -> Verifier {
    let mut verifier = Verifier::default();
    verifier.trust_simulator(&SIM.root()).unwrap();
    verifier
}

fn good() -> Evidence {
    SIM.attest(&Launch::default(), &[0; 64])
}

fn resigned(change: impl FnOnce(&mut [u8])) -> Evidence {
    let mut report = SIM.report(&Launch::default(), &[0; 64]);
    change(&mut report);
    good().with(REPORT, SIM.sign(report))
}

fn verdict(evidence: &Evidence) -> Result<Claims, Code> {
    verifier().verify(evidence, &Endorsements::new(), NOW).map_err(|error| error.code)
}

#[test]
fn simulated_evidence_is_trusted_only_with_its_root() {
    assert_eq!(verdict(&good()).unwrap().facts().basis, Basis::Simulated);
    let refusal = Verifier::default().verify(&good(), &Endorsements::new(), NOW).unwrap_err();
    assert_eq!(refusal.code, Code::UntrustedRoot);
}

#[test]
fn the_built_in_roots_are_amds() {
    use sev::certs::snp::builtin::{genoa, milan, turin};
    let hashes = [milan::ARK, genoa::ARK, turin::ARK]
        .map(|ark| Digest::of(pem::parse(ark).unwrap().contents()).to_string());
    assert_eq!(
        hashes,
        [
            "69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd",
            "4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1",
            "1f084161a44bb6d93778a904877d4819cafa5d05ef4193b2ded9dd9c73dd3f6a",
        ]
    );
}

#[test]
fn no_byte_of_a_report_or_its_certificate_can_change() {
    let (verifier, good) = (verifier(), good());
    for file in [REPORT, VCEK] {
        for at in 0..good.parts[file].len() {
            let mut changed = good.clone();
            changed.parts.get_mut(file).unwrap().0[at] ^= 1;
            assert!(verifier.verify(&changed, &Endorsements::new(), NOW).is_err(), "{file} at {at}");
            let cut = good.clone().with(file, &good.parts[file][..at]);
            assert!(verifier.verify(&cut, &Endorsements::new(), NOW).is_err(), "{file} cut at {at}");
        }
    }
}

#[test]
fn versions_two_to_five_are_known() {
    for version in 2..=5 {
        assert!(verdict(&resigned(|report| report[0] = version)).is_ok());
    }
    for version in [1, 6] {
        assert_eq!(verdict(&resigned(|report| report[0] = version)).unwrap_err(), Code::EvidenceUnsupported);
    }
}

#[test]
fn the_certificate_must_be_for_this_chip_and_tcb() {
    assert_eq!(verdict(&resigned(|report| report[at::CHIP_ID.start] ^= 1)).unwrap_err(), Code::CertMismatch);
    for (_, byte, _) in sim::snp::PRODUCT.tcb_layout() {
        let raised = resigned(|report| report[at::REPORTED_TCB.start + byte] += 1);
        assert_eq!(verdict(&raised).unwrap_err(), Code::CertMismatch);
    }
}

#[test]
fn a_vlek_signs_version_two_reports_that_have_no_chip_id() {
    let evidence = resigned(|report| {
        report[0] = 2;
        report[at::KEY_INFO.start] = 1 << 2;
        report[at::CHIP_ID].fill(0);
    });
    let vlek = SIM.certificate(sim::snp::tcb(0), None);
    assert_eq!(verdict(&evidence).unwrap_err(), Code::EndorsementMissing);
    assert_eq!(
        verdict(&evidence.clone().with(VLEK, vlek.clone())).unwrap().facts().measurements["signing_key"],
        "vlek"
    );
    // Neither kind of certificate passes for the other.
    assert_eq!(verdict(&evidence.with(VLEK, good().parts[VCEK].clone())).unwrap_err(), Code::CertMismatch);
    assert_eq!(verdict(&good().with(VCEK, vlek)).unwrap_err(), Code::CertMismatch);
}

#[test]
fn a_remembered_chain_still_expires() {
    let verifier = verifier();
    verifier.verify(&good(), &Endorsements::new(), NOW).unwrap();
    for at in [Timestamp(0), Timestamp(u64::MAX)] {
        assert_eq!(verifier.verify(&good(), &Endorsements::new(), at).unwrap_err().code, Code::CertExpired);
    }
}

#[test]
fn revocation_lists_count_from_the_host_and_from_the_operator() {
    let verifier = verifier();
    let checked = |evidence: &Evidence, held: Option<Vec<u8>>, at| {
        let held = held.map(|list| (CRL.to_owned(), list.into())).into_iter().collect();
        verifier
            .verify(evidence, &held, at)
            .map(|claims| claims.facts().revocation_checked)
            .map_err(|error| error.code)
    };
    let (clean, revoking) = (SIM.revocation_list(false, THIS_WEEK), SIM.revocation_list(true, THIS_WEEK));
    let with_clean = good().with(CRL, clean.clone());
    assert_eq!(checked(&good(), None, NOW), Ok(false));
    assert_eq!(checked(&with_clean, None, NOW), Ok(true));
    assert_eq!(checked(&with_clean, None, NOW.plus(11)), Ok(false));
    assert_eq!(checked(&good(), Some(clean.clone()), NOW), Ok(true));
    assert_eq!(checked(&good(), Some(clean), NOW.plus(11)), Err(Code::CollateralExpired));
    assert_eq!(checked(&with_clean, Some(revoking.clone()), NOW), Err(Code::CertRevoked));
    assert_eq!(checked(&good().with(CRL, revoking), None, NOW), Err(Code::CertRevoked));
    let foreign = Simulator::generate().revocation_list(false, THIS_WEEK);
    assert_eq!(checked(&good(), Some(foreign), NOW), Err(Code::ChainInvalid));
}

#[test]
fn a_chain_is_short_and_has_one_root() {
    let chain = good().parts[CHAIN].0.clone();
    assert_eq!(verdict(&good().with(CHAIN, chain.repeat(5))).unwrap_err(), Code::LimitExceeded);
    let mixed = [&chain[..], sev::certs::snp::builtin::milan::ARK].concat();
    assert_eq!(verdict(&good().with(CHAIN, mixed)).unwrap_err(), Code::ChainInvalid);
}

#[test]
fn report_data_binds_only_with_zero_padding() {
    let (digest, mut data) = (Digest([7; 32]), [0; 64]);
    data[..32].fill(7);
    assert!(verdict(&SIM.attest(&Launch::default(), &data)).unwrap().binds(&digest));
    data[63] = 1;
    assert!(!verdict(&SIM.attest(&Launch::default(), &data)).unwrap().binds(&digest));
}

#[test]
fn the_sev_crate_reads_the_same_fields() {
    let launch = Launch {
        image: "a".into(),
        debug: true,
        host_data: vec![9; 32],
        instance: vec![1],
        updates_behind: 1,
        ..Launch::default()
    };
    let evidence = SIM.attest(&launch, &[5; 64]);
    let (ours, theirs) =
        (verdict(&evidence).unwrap(), AttestationReport::from_bytes(&evidence.parts[REPORT]).unwrap());
    for (name, bytes) in [
        ("measurement", &theirs.measurement[..]),
        ("host_data", &theirs.host_data[..]),
        ("report_data", &theirs.report_data[..]),
        ("report_id", &theirs.report_id[..]),
        ("chip_id", &theirs.chip_id[..]),
    ] {
        assert_eq!(ours.details()[name], hex::encode(bytes), "{name}");
    }
    assert_eq!(ours.facts().debug, theirs.policy.debug_allowed());
    assert_eq!(ours.facts().tcb["snp"], u64::from(theirs.reported_tcb.snp));
    assert_eq!(ours.facts().tcb["microcode"], u64::from(theirs.reported_tcb.microcode));
}

#[test]
fn the_vendors_answers_stand_in_for_the_hosts_certificates() {
    let verifier = verifier();
    let bare =
        SIM.attest(&Launch { no_certificates: true, updates_behind: 2, ..Launch::default() }, &[0; 64]);
    assert_eq!(verdict(&bare).unwrap_err(), Code::EndorsementMissing);
    let (wanted, mut held) = (verifier.wanted(&bare).unwrap(), Endorsements::new());
    assert_eq!(wanted.iter().map(Wanted::required).collect::<Vec<_>>(), [true, false]);
    assert_eq!(wanted[1].id(), "sim-amd/Genoa/crl");
    for wanted in &wanted {
        let answers: Vec<_> =
            wanted.requests().iter().map(|path| SIM.answer(path, THIS_WEEK).unwrap()).collect();
        let file = wanted.assemble(&answers).unwrap();
        assert!(verifier.check_endorsement(wanted, &file, NOW).unwrap().contains(NOW));
        assert_eq!(Wanted::from_id(&wanted.id()).as_ref(), Ok(wanted));
        // What a simulator signed never passes for AMD's.
        let real = Wanted::from_id(&wanted.id().replace("sim-", "")).unwrap();
        assert!(verifier.check_endorsement(&real, &file, NOW).is_err());
        held.insert(wanted.file().into(), file.into());
    }
    assert!(verifier.verify(&bare, &held, NOW).unwrap().facts().revocation_checked);
    let other_tcb =
        [&good().parts[VCEK][..], &x509::documents(CHAIN, &good().parts[CHAIN]).unwrap().concat()].concat();
    assert_eq!(verifier.check_endorsement(&wanted[0], &other_tcb, NOW).unwrap_err().code, Code::CertMismatch);

    let hiding = SIM.attest(&Launch { no_certificates: true, revoked: true, ..Launch::default() }, &[0; 64]);
    assert!(!verdict(&hiding).unwrap().facts().revocation_checked);
    assert_eq!(verifier.verify(&hiding, &held, NOW).unwrap_err().code, Code::CertRevoked);
}

#[test]
fn a_report_names_its_algorithm_and_whether_it_is_debugged() {
    let other = resigned(|report| report[at::SIGNATURE_ALGORITHM.start] = 2);
    assert_eq!(verdict(&other).unwrap_err(), Code::EvidenceUnsupported);
    for debug in [false, true] {
        let evidence = SIM.attest(&Launch { debug, ..Launch::default() }, &[0; 64]);
        assert_eq!(verdict(&evidence).unwrap().facts().debug, debug);
    }
}

#[test]
fn a_chain_must_have_the_issuer_that_is_asked_for() {
    let (verifier, chain) = (verifier(), good().parts[CHAIN].clone());
    let check = |id: &str, file: &[u8]| verifier.check_endorsement(&Wanted::from_id(id).unwrap(), file, NOW);
    let mut bare = good();
    bare.parts.remove(CHAIN);
    refused(verifier.verify(&bare, &Endorsements::new(), NOW), Code::EndorsementMissing, CHAIN);
    assert!(check("sim-amd/Genoa/chain", &chain).is_ok());
    refused(check("sim-amd/Genoa/chain", &SIM.root()), Code::CertMismatch, "no issuer");
    refused(check("sim-amd/Genoa/vlek-chain", &chain), Code::CertMismatch, "no issuer");
}

#[test]
fn a_chip_id_may_be_wrapped_and_nothing_else_is_unwrapped() {
    let with = |in_report: &[u8], certified: &[u8]| {
        let evidence = resigned(|report| report[at::CHIP_ID].copy_from_slice(in_report));
        verdict(&evidence.with(VCEK, SIM.certificate(sim::snp::tcb(0), Some(certified)))).is_ok()
    };
    let looks_wrapped = [&[4, 64][..], &[7; 62]].concat();
    assert!(with(&[7; 64], &[&[4, 64][..], &[7; 64]].concat()) && with(&looks_wrapped, &looks_wrapped));
}

#[test]
fn a_report_narrows_down_its_product_and_each_has_its_own_list() {
    use report::Product::{self, *};
    for (version, family, model, chip, expected) in [
        (3, 0x19, 0x01, 1, &[Milan][..]),
        (3, 0x19, 0xA0, 1, &[Genoa]),
        (3, 0x1A, 0x02, 0, &[Turin]),
        (2, 0x19, 0x01, 1, &[Milan, Genoa]),
        (2, 0x19, 0x01, 0, Product::ALL),
    ] {
        let mut bytes = SIM.report(&Launch::default(), &[0; 64]);
        (bytes[0], bytes[at::CPUID.start], bytes[at::CPUID.start + 1]) = (version, family, model);
        bytes[at::CHIP_ID][8..].fill(chip);
        assert_eq!(Report::parse(&bytes).unwrap().possible_products(), expected);
    }
    let revoking = SIM.revocation_list(true, THIS_WEEK);
    let under = |product: Product| {
        verifier()
            .verify(&good(), &[(product.crl_file().into(), revoking.clone().into())].into(), NOW)
            .is_ok()
    };
    assert_eq!([Milan, Genoa, Turin].map(under), [true, false, true]);
}
