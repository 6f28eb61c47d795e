use std::sync::LazyLock;

use keyvouch_protocol::Code;

use super::*;
use crate::{
    Verifier,
    endorsements::{Response, Wanted},
    refused,
    sim::{
        Launch,
        ecdsa::{Curve, Holder},
        issuer::{authority, end_entity},
        tdx::{Simulator, header_and_body},
    },
    x509::{self, Anchors, Certificate},
};

const NOW: Timestamp = Timestamp(1_800_000_000);
const THIS_WEEK: (Timestamp, Timestamp) = (Timestamp(NOW.0 - 10), Timestamp(NOW.0 + 10));
const ATTRIBUTES_AT: usize = 168;
static SIM: LazyLock<Simulator> = LazyLock::new(Simulator::generate);
static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| {
    let mut verifier = Verifier::default();
    verifier.trust_simulator(&SIM.root()).unwrap();
    verifier
});

fn good() -> Evidence {
    SIM.attest(&Launch::default(), &[0; 64])
}

fn resigned(change: impl FnOnce(&mut Vec<u8>)) -> Evidence {
    let mut signed = header_and_body(&Launch::default(), &[0; 64]);
    change(&mut signed);
    good().with(QUOTE, SIM.sign(&signed, false))
}

fn status(evidence: &Evidence, held: &Endorsements, at: Timestamp) -> Result<String, Code> {
    VERIFIER
        .verify(evidence, held, at)
        .map(|claims| claims.facts.tcb_status.unwrap())
        .map_err(|error| error.code)
}

fn alone(evidence: &Evidence) -> Result<String, Code> {
    status(evidence, &Endorsements::new(), NOW)
}

fn fetched(vendor: &Simulator, releases: u8) -> Vec<(Wanted, Vec<u8>)> {
    let fetch = |wanted: Wanted| {
        let answer = vendor.answer_after(releases, &wanted.requests()[0], THIS_WEEK).unwrap();
        (wanted.clone(), wanted.assemble(&[answer]).unwrap())
    };
    VERIFIER.wanted(&good()).unwrap().into_iter().map(fetch).collect()
}

fn held(releases: u8) -> Endorsements {
    fetched(&SIM, releases).into_iter().map(|(wanted, file)| (wanted.file().into(), file.into())).collect()
}

#[test]
fn the_operators_collateral_stands_in_for_the_hosts_and_overrides_it() {
    let bare = SIM.attest(&Launch { no_certificates: true, ..Launch::default() }, &[0; 64]);
    for (evidence, required) in [(&bare, true), (&good(), false)] {
        assert!(VERIFIER.wanted(evidence).unwrap().iter().all(|wanted| wanted.required() == required));
    }
    assert_eq!(alone(&bare), Err(Code::EndorsementMissing));
    assert_eq!(status(&bare, &held(0), NOW).unwrap(), "UpToDate");
    let newer = held(1);
    assert_eq!(status(&good(), &newer, NOW).unwrap(), "OutOfDate");
    assert_eq!(status(&good(), &newer, NOW.plus(11)), Err(Code::CollateralExpired));
}

#[test]
fn an_endorsement_passes_only_as_itself_under_its_own_root() {
    let (own, foreign) = (fetched(&SIM, 0), fetched(&Simulator::generate(), 0));
    for ((wanted, file), (_, foreign)) in own.iter().zip(&foreign) {
        assert_eq!(VERIFIER.check_endorsement(wanted, file, NOW).unwrap().from, THIS_WEEK.0);
        assert_eq!(
            VERIFIER.check_endorsement(wanted, file, NOW.plus(11)).unwrap_err().code,
            Code::CollateralExpired
        );
        assert!(VERIFIER.check_endorsement(wanted, foreign, NOW).is_err());
        assert!(wanted.assemble(&[Response { body: b"<html>".into(), ..Response::default() }]).is_err());
        assert_eq!(Wanted::from_id(&wanted.id()).as_ref(), Ok(wanted));
        let id = wanted.id();
        let others =
            [id.replace("sim-", ""), id.replace("platform", "processor"), id.replace("4d00/", "4d01/")];
        for other in others.iter().filter(|other| **other != id) {
            assert!(
                VERIFIER.check_endorsement(&Wanted::from_id(other).unwrap(), file, NOW).is_err(),
                "{other}"
            );
        }
    }
    for id in ["intel/../tcb-info", "intel/00806F050000/tcb-info", "amd/Milan/vcek/00/00", "amd/Rome/crl", ""]
    {
        assert_eq!(Wanted::from_id(id).unwrap_err().code, Code::BadInput);
    }
}

#[test]
fn a_remembered_td_vouches_for_no_other_attestation_key() {
    alone(&good()).unwrap();
    let signed = header_and_body(&Launch::default(), &[0; 64]);
    let key_ends = signed.len() + 4 + 128;
    let mut forged = good().parts[QUOTE].to_vec();
    forged[..key_ends].copy_from_slice(&Simulator::generate().sign(&signed, false)[..key_ends]);
    forged[signed.len()..][..4].copy_from_slice(&good().parts[QUOTE][signed.len()..][..4]);
    assert_eq!(alone(&good().with(QUOTE, forged)), Err(Code::ReportSignature));
}

#[test]
fn a_td_without_sept_ve_disable_passes_every_other_check_or_none() {
    let with = |at: usize, bits: u8| {
        alone(&resigned(|signed| {
            signed[ATTRIBUTES_AT + 3] = 0;
            signed[at] |= bits;
        }))
    };
    assert_eq!(with(ATTRIBUTES_AT, 0).unwrap(), "UpToDate");
    let (migratable, reserved, module_signer) = ((ATTRIBUTES_AT + 3, 0x20), (ATTRIBUTES_AT, 2), (112, 1));
    assert_eq!(with(migratable.0, migratable.1), Err(Code::EvidenceUnsupported));
    assert_eq!(with(reserved.0, reserved.1), Err(Code::EvidenceUnsupported));
    assert_eq!(with(module_signer.0, module_signer.1), Err(Code::CollateralInvalid));
}

#[test]
fn profiling_counts_as_debugging() {
    for bit in [0, 4, 5, 6] {
        let evidence = resigned(|signed| signed[ATTRIBUTES_AT] = 1 << bit);
        assert!(VERIFIER.verify(&evidence, &Endorsements::new(), NOW).unwrap().facts.debug);
    }
}

#[test]
fn the_module_is_rated_at_launch_and_now() {
    let version_5 = |at_launch: u8, now: u8| {
        alone(&resigned(|signed| {
            let mut svn = signed[48..64].to_vec();
            (signed[0], signed[48], svn[0]) = (5, at_launch, now);
            signed.extend([svn, vec![0; 48]].concat());
            signed.splice(48..48, [3, 0, 0x88, 2, 0, 0]);
        }))
    };
    assert_eq!(version_5(6, 6).unwrap(), "UpToDate");
    assert_eq!(version_5(2, 2).unwrap(), "OutOfDate");
    assert_eq!(version_5(2, 6).unwrap(), "TDRelaunchAdvised");
    assert_eq!(version_5(1, 6), Err(Code::TcbUnmatched));
}

#[test]
fn tdx_quote_reads_the_same_fields() {
    // Every byte after the attributes differs from its neighbours.
    let evidence =
        resigned(|signed| (ATTRIBUTES_AT + 8..signed.len()).for_each(|at| signed[at] = (at % 251) as u8));
    let ours = VERIFIER.verify(&evidence, &Endorsements::new(), NOW).unwrap();
    let theirs = tdx_quote::Quote::from_bytes(&evidence.parts[QUOTE]).unwrap().body;
    for (name, bytes) in [
        ("mrtd", &theirs.mrtd[..]),
        ("rtmr0", &theirs.rtmr0),
        ("rtmr1", &theirs.rtmr1),
        ("rtmr2", &theirs.rtmr2),
        ("rtmr3", &theirs.rtmr3),
        ("mrconfigid", &theirs.mrconfigid),
        ("mrowner", &theirs.mrowner),
        ("mrownerconfig", &theirs.mrownerconfig),
        ("mrseam", &theirs.mrseam),
        ("td_attributes", &theirs.tdattributes),
        ("xfam", &theirs.xfam),
        ("report_data", &theirs.reportdata),
    ] {
        assert_eq!(ours.details()[name], hex::encode(bytes), "{name}");
    }
}

#[test]
fn a_quote_must_be_from_tdx_and_carry_its_chain() {
    assert_eq!(alone(&resigned(|signed| signed[4] = 0)), Err(Code::EvidenceUnsupported));
    let (mut quote, certification_type) = (good().parts[QUOTE].to_vec(), 632 + 4 + 128 + 6 + 384 + 64 + 34);
    quote[certification_type] = 4;
    refused(VERIFIER.wanted(&good().with(QUOTE, quote)), Code::EvidenceUnsupported, "type 4");
}

#[test]
fn what_is_remembered_of_a_td_leaves_out_only_the_report_data_and_its_signature() {
    let lasting = |evidence: Evidence, padding: &[u8]| {
        Quote::parse(&[&evidence.parts[QUOTE], padding].concat()).unwrap().lasting_part()
    };
    let usual = lasting(good(), &[]);
    assert_eq!(lasting(SIM.attest(&Launch::default(), &[9; 64]), &[1, 2]), usual);
    for at in [47, 48, 567] {
        assert_ne!(lasting(resigned(|signed| signed[at] ^= 1), &[]), usual, "{at}");
    }
}

#[test]
fn collateral_must_be_for_tdx_and_from_the_key_whose_job_that_is() {
    use collateral::{Piece, Unchecked};
    let (root, mut anchors) = (Holder::root(Curve::P256, "root"), Anchors::built_in("test", &[]));
    anchors.add(
        Certificate::parse("it", root.certificate()).unwrap(),
        keyvouch_protocol::appraisal::Basis::Hardware,
    );
    let (signer, authority) =
        (root.issue(2, "signer", &[end_entity()]), root.issue(3, "PCK", &[authority()]));
    let genuine: serde_json::Value = serde_json::from_slice(&good().parts[COLLATERAL]).unwrap();
    let signed = |piece: Piece, chain: &[&Holder], text: String| {
        let (name, pem) = (piece.member(), x509::to_pem(chain.iter().map(|holder| holder.certificate())));
        let file = serde_json::json!({
            format!("{name}_signature"): hex::encode(chain[0].sign(text.as_bytes())),
            format!("{name}_issuer_chain"): String::from_utf8(pem).unwrap(),
            name: text,
        });
        Unchecked::parse(piece, file.to_string().as_bytes()).unwrap()
    };
    let text = |member: &str, from, to| genuine[member].as_str().unwrap().replace(from, to);
    let info = |chain: &[&Holder], id| {
        signed(Piece::TcbInfo, chain, text("tcb_info", "\"TDX\"", id)).tcb_info(&anchors, b"KVSIM\0", NOW)
    };
    assert!(info(&[&signer], "\"TDX\"").is_ok());
    refused(info(&[&signer], "\"SGX\""), Code::CollateralInvalid, "not for TDX");
    // Any platform's own key chains to the root too.
    let platform = authority.issue(4, "platform", &[end_entity()]);
    refused(info(&[&platform, &authority], "\"TDX\""), Code::CollateralInvalid, "did not certify");
    let identity = signed(Piece::QeIdentity, &[&signer], text("qe_identity", "TD_QE", "QE"));
    refused(identity.qe_identity(&anchors, NOW), Code::CollateralInvalid, "not of TD_QE");
    let list = signed(Piece::PckCrl, &[&signer], hex::encode(signer.revocation_list(&[], THIS_WEEK)));
    refused(list.pck_crl(&anchors, NOW), Code::CollateralInvalid, "issues no PCK");
}

#[test]
fn another_authoritys_list_cannot_stand_in_for_the_one_that_revokes() {
    let (other, mut verifier) = (Simulator::generate(), Verifier::default());
    verifier.trust_simulator(&[SIM.root(), other.root()].concat()).unwrap();
    let (wanted, list) = fetched(&other, 0).swap_remove(2);
    let held = [(wanted.file().into(), list.into())].into();
    refused(verifier.verify(&good(), &held, NOW), Code::CollateralInvalid, "is not the list of");
}
