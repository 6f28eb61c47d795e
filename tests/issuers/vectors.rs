//! The public examples of EAR and CMW.

use std::fs;

use keyvouch_protocol::{
    Code, Timestamp,
    appraisal::Tier,
    cmw::{Cmw, Label, Record},
    ear::{Ear, SignedEar},
    foreign::ForeignKey,
};

use crate::support::{vector, wire::code};

fn read(path: &str) -> Vec<u8> {
    fs::read(vector(path)).unwrap()
}

fn keys(path: &str) -> Vec<ForeignKey> {
    ForeignKey::parse_all(&String::from_utf8(read(path)).unwrap()).unwrap()
}

fn summary(ear: &Ear) -> (&str, Tier, usize) {
    let (name, submod) = ear.submods.first_key_value().unwrap();
    (name, ear.status(), submod.vector.len())
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn each_ear_gives_its_expected_result() {
    let unsigned = |name| Ear::from_json(&read(&format!("ear/{name}.json"))).unwrap();
    let signed = |name, key| {
        SignedEar::verify(&read(&format!("ear/{name}")), &keys(&format!("ear/{key}-public.jwk.json")))
    };
    for name in ["dotted-claims-vector", "ear04-claims"] {
        assert_eq!(summary(&unsigned(name)), ("test", Tier::Affirming, 8));
    }
    let parsec = unsigned("dotted-claims-akpub");
    assert_eq!(summary(&parsec), ("PARSEC_TPM", Tier::Affirming, 3));
    assert_eq!(parsec.submods["PARSEC_TPM"].attester_key().unwrap().len(), 91);
    let cose = signed("generated-ear03-contraindicated.cose", "verifier").unwrap();
    for ear in [
        &unsigned("ear03-contraindicated"),
        &Ear::from_cbor(&read("ear/ear03-contraindicated.cbor")).unwrap(),
        cose.claims(),
    ] {
        assert_eq!(
            (summary(ear), ear.submods["PSA"].vector["executables"]),
            (("PSA", Tier::Contraindicated, 3), 96)
        );
    }

    let affirming = signed("dotted-affirming.jwt", "verifier").unwrap();
    assert_eq!(
        (summary(affirming.claims()), affirming.claims().iat, affirming.claims().exp),
        (("test", Tier::Affirming, 8), 1_666_091_373, None)
    );
    let trustee = signed("dotted-trustee.jwt", "trustee").unwrap();
    assert_eq!(summary(trustee.claims()), ("cpu0", Tier::Affirming, 3));
    trustee.claims().check_current(Timestamp(1_752_059_438)).unwrap();
    assert_eq!(code(trustee.claims().check_current(Timestamp(1_752_059_439))), Code::ResultExpired);
    for (name, cause) in [
        ("dotted-trustee.jwt", "trusted key"),
        ("signed-empty-claims.jwt", "missing field"),
        ("dotted-float-iat.jwt", "floating point"),
    ] {
        let error = signed(name, "verifier").unwrap_err();
        assert!(error.code == Code::ResultInvalid && error.detail.contains(cause), "{name}: {error}");
    }
    assert_eq!(summary(signed("ear04-status-none.jwt", "ear04").unwrap().claims()), ("test", Tier::None, 0));
    let keyed = signed("generated-ear04-attester-key.jwt", "verifier").unwrap();
    keyed.claims().check_current(Timestamp(1_745_510_000)).unwrap();
    let submod = &keyed.claims().submods["test"];
    assert!(submod.echoes(b"__bwc4ESC3acc2LTC1-_x"));
    assert_eq!(
        keyvouch_protocol::crypto::b64u(&submod.attester_key().unwrap()[12..]),
        "1CXXvflN_LVVsIsYXsUvB03JmlGWeCHqQVuouCF92bg"
    );
}

#[test]
#[ignore = "needs KEYVOUCH_VECTORS"]
fn each_cmw_gives_its_expected_result() {
    let describe = |record: &Record| {
        let kind = match &record.kind {
            Label::Text(text) => text.clone(),
            Label::Number(number) => number.to_string(),
        };
        format!("{kind} {} {:?}", hex::encode(&record.value), record.indicator)
    };
    for (file, is_typed, records) in [
        ("record.json", false, &["application/vnd.example.rats-conceptual-msg 2347da55 None"][..]),
        (
            "collection.json",
            true,
            &["application/eat-ucs+json 7b7d0a Some(4)", "application/eat-ucs+cbor a0 Some(4)"],
        ),
        ("record-content-format.cbor", false, &["64999 2347da55 None"]),
        ("record-indicator.cbor", false, &["application/rim+cose d28440a044d901f5a040 Some(3)"]),
        ("tag.cbor", false, &["64999 2347da55 None"]),
        (
            "collection.cbor",
            true,
            &["64999 2347da55 Some(4)", "64999 2347da55 None", "application/eat+jwt 4c693475 Some(8)"],
        ),
        ("collection-mixed-labels.cbor", false, &["0 ff None", "0 aa None"]),
    ] {
        let cmw = Cmw::parse(&read(&format!("cmw/{file}"))).unwrap();
        assert_eq!(cmw.records().into_iter().map(describe).collect::<Vec<_>>(), records, "{file}");
        assert_eq!(matches!(cmw, Cmw::Collection { kind: Some(_), .. }), is_typed, "{file}");
    }
    let signed = |name| Cmw::verify(&read(&format!("cmw/{name}.cose")), &keys("cmw/signer-public.jwk.json"));
    assert_eq!(code(signed("signed-bad-signature")), Code::SigInvalid);
    assert_eq!(code(signed("signed-bad-payload")), Code::Malformed);
    assert_eq!(signed("generated-signed-nested").unwrap().records().len(), 3);
}
