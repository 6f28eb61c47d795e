//! TPM 2.0: a quote over PCRs, by an attestation key that is pinned or certified.

mod key;
mod quote;

use std::sync::Arc;

pub use key::{Hash, Key};
use keyvouch_protocol::{
    Bytes, Code, Result, Timestamp,
    appraisal::{Basis, Facts},
    challenge::Evidence,
    ensure,
};
pub(crate) use quote::Quote;
use serde_json::json;

use crate::{
    Claims, Endorsements,
    platform::{self, Form, Measurement, Platform},
    x509::{Anchors, Path},
};

/// The quote: a TPMS_ATTEST.
pub const MESSAGE: &str = "quote.msg";
/// Its signature: a TPMT_SIGNATURE, or bare.
pub const SIGNATURE: &str = "quote.sig";
/// The values of the PCRs, joined in rising order.
pub const PCRS: &str = "pcrs.bin";
/// The firmware's event log.
pub const EVENT_LOG: &str = "eventlog.bin";
/// The attestation key, as a SubjectPublicKeyInfo.
pub const AK: &str = "ak.der";
/// The key's certificate.
pub const AK_CERT: &str = "ak-cert.der";
/// That certificate's issuer.
pub const AK_INTERMEDIATE: &str = "ak-intermediate.der";
/// The key's certificate and its issuers, or only the issuers.
pub const AK_CHAIN: &str = "ak-chain.pem";

/// The measurement that names the key itself. A reference's `ak_anchor` may be that, whatever certifies the key.
pub const KEY_DIGEST: &str = "ak";

pub(crate) const PCR_NAMES: [&str; 24] = [
    "pcr0", "pcr1", "pcr2", "pcr3", "pcr4", "pcr5", "pcr6", "pcr7", "pcr8", "pcr9", "pcr10", "pcr11",
    "pcr12", "pcr13", "pcr14", "pcr15", "pcr16", "pcr17", "pcr18", "pcr19", "pcr20", "pcr21", "pcr22",
    "pcr23",
];
/// PCRs 0 to 9 and 11 to 15. Linux extends PCR 10 as it runs, and those above 15 can be reset.
pub(crate) const BOOT_PCRS: u32 = 0xFFFF & !(1 << 10);
pub(crate) const BANK: Measurement =
    Measurement::identifying("pcr_bank", Form::OneOf(&["sha256", "sha384", "sha512"]));
pub(crate) const PCR_FORM: Form = Form::Hex(&[32, 48, 64]);

/// The platform's description.
pub const PLATFORM: Platform = Platform {
    name: "tpm",
    marked_by: &[&[MESSAGE]],
    files: &[MESSAGE, SIGNATURE, PCRS, EVENT_LOG, AK, AK_CERT, AK_INTERMEDIATE, AK_CHAIN],
    measurements: &platform::joined::<27>(&[
        // Whoever holds the key can sign any PCRs, so they mean nothing without it.
        &[
            Measurement::identifying("ak_anchor", Form::Hex(&[32])),
            Measurement::optional(KEY_DIGEST, Form::Hex(&[32])),
            BANK,
        ],
        &pcrs(BOOT_PCRS, PCR_FORM),
    ]),
    tcb: &[],
    hides_memory: false,
    is_device: false,
};

/// A measurement for each PCR. Those whose bit is set in `identifying` identify the workload.
pub(crate) const fn pcrs(identifying: u32, form: Form) -> [Measurement; 24] {
    let (mut all, mut index) = ([BANK; 24], 0);
    while index < all.len() {
        all[index] = Measurement { name: PCR_NAMES[index], form, identifies: identifying >> index & 1 == 1 };
        index += 1;
    }
    all
}

pub(crate) fn anchors() -> Anchors {
    Anchors::built_in(
        "TPM",
        &[
            include_bytes!("../../roots/azure-vtpm-root-2023.pem"),
            include_bytes!("../../roots/gce-tpm-ek-root-1.pem"),
        ],
    )
}

/// The attestation key of TPM Evidence, with the `ak_anchor` that the Evidence has once that key is pinned.
pub fn pinnable_key(evidence: &Evidence) -> Option<(String, Bytes)> {
    let key = Key::parse(evidence.part(AK).filter(|_| evidence.platform == PLATFORM.name)?).ok()?;
    Some((key.digest().to_string(), key.der().into()))
}

/// The key of TPM Evidence that has no certificate. Whoever presents it as their own vouches for it.
pub fn lone_key(evidence: &Evidence) -> Option<Bytes> {
    pinnable_key(evidence).filter(|_| certificates(evidence).is_empty()).map(|(_, key)| key)
}

pub(crate) fn verify(
    anchors: &Anchors,
    evidence: &Evidence,
    held: &Endorsements,
    now: Timestamp,
) -> Result<Claims> {
    let given = evidence.part(AK).map(Key::parse).transpose()?;
    let pinned = held.get(AK).map(|bytes| Key::parse(bytes)).transpose()?;
    let pinned = pinned.filter(|pinned| Some(pinned) == given.as_ref());
    let (key, anchor, is_pinned) = match (certified(anchors, evidence, given.as_ref(), now), pinned) {
        (Ok(Some((key, path))), _) => (key, path.root().digest(), false),
        (_, Some(key)) => (key.clone(), key.digest(), true),
        (Ok(None), None) => {
            return Err(
                Code::AkUntrusted.because("the attestation key is not pinned, and has no certificate")
            );
        }
        (Err(error), None) => return Err(error),
    };
    let mut facts = Facts::new(PLATFORM.name, Basis::Hardware);
    facts.measurements.insert("ak_anchor".into(), anchor.to_string());
    facts.measurements.insert(KEY_DIGEST.into(), key.digest().to_string());
    let mut claims = Claims::new(facts, &[]);
    claims.add_details(json!({ "ak_pinned": is_pinned, "ak_chain_valid": !is_pinned }));
    Quote::verify(evidence, &key)?.add_to(&mut claims, evidence, &key)?;
    Ok(claims)
}

/// The files of the key's chain, leaf first.
pub(crate) fn certificates(evidence: &Evidence) -> Vec<&[u8]> {
    [AK_CERT, AK_CHAIN, AK_INTERMEDIATE].iter().filter_map(|file| evidence.part(file)).collect()
}

/// The key that the Evidence's certificates vouch for, if it has any. It has to be `expected`, if that is known.
pub(crate) fn certified(
    anchors: &Anchors,
    evidence: &Evidence,
    expected: Option<&Key>,
    now: Timestamp,
) -> Result<Option<(Key, Arc<Path>)>> {
    let files = certificates(evidence);
    if files.is_empty() {
        return Ok(None);
    }
    let path =
        anchors.verify("the attestation key's chain", &files, now).map_err(|error| match error.code {
            Code::UntrustedRoot => error.as_code(Code::AkUntrusted),
            _ => error,
        })?;
    ensure!(path.leaf().signs_data(), CertMismatch, "{} does not certify a signing key", path.leaf().name());
    let key = Key::parse(&path.leaf().public_key_info())?;
    ensure!(
        expected.is_none_or(|expected| *expected == key),
        CertMismatch,
        "the certificate is for another attestation key"
    );
    Ok(Some((key, path)))
}

#[cfg(test)]
mod tests;
