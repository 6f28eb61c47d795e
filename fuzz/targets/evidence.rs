//! Every platform's Evidence and endorsements, as they are and in Trustee's JSON.
//!
//! An input's pieces are a platform, a time, and then each part's name and bytes.

#![no_main]

mod cut;

use std::sync::LazyLock;

use keyvouch_evidence::{Verifier, endorsements::Wanted, own_launch_data, pinnable_key, trustee::Tee};
use keyvouch_protocol::{Timestamp, challenge::Evidence, json, kbs};

static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| {
    let mut verifier = Verifier::default();
    verifier.trust_sample();
    verifier
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = kbs::Request::parse(bytes);
    match json::decode(bytes) {
        Ok(attestation) => trustee(&attestation),
        Err(_) => drop(native(bytes)),
    }
});

fn native(bytes: &[u8]) -> Option<()> {
    let mut pieces = cut::pieces(bytes);
    let mut evidence = Evidence::new(str::from_utf8(pieces.next()?).ok()?);
    let now = str::from_utf8(pieces.next()?).ok()?.parse().ok()?;
    while let Some((name, part)) = pieces.next().zip(pieces.next()) {
        evidence = evidence.with(str::from_utf8(name).ok()?, part);
    }
    let _ = (Wanted::from_id(&evidence.platform), own_launch_data(&evidence), pinnable_key(&evidence));
    let bare = Evidence::new(&evidence.platform);
    let reports = evidence.parts.iter().filter(|(name, _)| name.ends_with(".bin"));
    let bare = reports.fold(bare, |bare, (name, part)| bare.with(name, part.clone()));
    for wanted in VERIFIER.wanted(&bare).unwrap_or_default() {
        let _ = evidence.part(wanted.file()).map(|part| VERIFIER.check_endorsement(&wanted, part, now));
    }
    VERIFIER.verify_alone(evidence, now).ok().map(drop)
}

fn trustee(attestation: &kbs::Attestation) {
    let _ = attestation.init_data.as_ref().map(kbs::InitData::read);
    for tee in (0..).map_while(Tee::numbered) {
        if let Ok(evidence) = tee.evidence(attestation)
            && let Ok(claims) = VERIFIER.verify_alone(evidence.clone(), Timestamp(1_780_000_000))
        {
            let _ = tee.bound(&claims, &evidence, attestation);
        }
    }
}
