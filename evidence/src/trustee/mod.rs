//! Evidence as Trustee's guests send it: rewritten as ours for the same verifiers, and checked for their binding.

mod claims;
mod events;
mod forms;
mod snp;

use std::collections::BTreeMap;

use keyvouch_protocol::{
    Code, Digest, Result,
    challenge::Evidence,
    ensure, json,
    kbs::{Attestation, RuntimeData},
};
use serde_json::{Value, json};

use crate::{Claims, sample};

/// Trustee's name for each kind of CPU, and ours.
const TEES: [(&str, &str); 6] = [
    ("snp", "snp"),
    ("tdx", "tdx"),
    ("az-snp-vtpm", "azure-snp"),
    ("az-tdx-vtpm", "azure-tdx"),
    ("tpm", "tpm"),
    ("sample", "sample"),
];

/// A kind of CPU that the adapter serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tee(u8);

impl Tee {
    /// The one that Trustee calls `name`.
    pub fn named(name: &str) -> Result<Self> {
        (0..).zip(TEES).find(|(_, (known, _))| *known == name).map(|(number, _)| Self(number)).ok_or_else(
            || {
                let known = TEES.map(|(known, _)| known).join(", ");
                Code::EvidenceUnsupported.because(format!("the TEE {name:.30?} is not one of {known}"))
            },
        )
    }

    /// The inverse of [`number`](Self::number).
    pub fn numbered(number: u8) -> Option<Self> {
        (usize::from(number) < TEES.len()).then_some(Self(number))
    }

    /// What a cookie names it by.
    pub fn number(self) -> u8 {
        self.0
    }

    /// Our name for it.
    pub fn platform(self) -> &'static str {
        TEES[usize::from(self.0)].1
    }

    /// The CPU's Evidence with its devices', which nobody has checked yet.
    pub fn evidence(self, attestation: &Attestation) -> Result<Evidence> {
        let (sent, malformed) = (&attestation.tee_evidence, |error: keyvouch_protocol::Error| {
            error.as_code(Code::EvidenceMalformed)
        });
        let mut evidence = forms::cpu(self.platform(), &sent.primary_evidence)?;
        if !sent.additional_evidence.is_empty() {
            let devices: BTreeMap<String, Value> =
                json::decode(sent.additional_evidence.as_bytes()).map_err(malformed)?;
            for (kind, form) in &devices {
                evidence.devices.extend(forms::devices(kind, form)?);
            }
        }
        Ok(evidence)
    }

    /// Checks that authentic Evidence binds the nonce, the key, the devices and any init-data.
    /// It returns the claims under Trustee's names: the CPU's, and then each device's.
    pub fn bound(
        self,
        claims: &Claims,
        evidence: &Evidence,
        attestation: &Attestation,
    ) -> Result<Vec<Value>> {
        let runtime = attestation.primary_runtime_data();
        let mut cpu = annotate(TEES[usize::from(self.0)].0, claims, evidence, &runtime)?;
        if attestation.tee_evidence.primary_evidence["version"] == 2 {
            let user_data = claims.details.get("user_data").and_then(Value::as_str).unwrap_or_default();
            ensure!(
                user_data.starts_with(&hex::encode(runtime.digest())),
                BindingInvalid,
                "the paravisor's user-data is another session's"
            );
        }
        let sent = attestation.init_data.as_ref().map(|init_data| init_data.read()).transpose()?;
        let (digest, table) = sent.unzip();
        if let Some(register) = launched_with(claims, digest)? {
            (cpu["init_data"], cpu["init_data_claims"]) = (register.into(), table.unwrap_or_default());
        }

        let devices = claims.devices.iter().zip(&evidence.devices);
        let devices = devices.map(|(claims, evidence)| {
            annotate(&evidence.platform, claims, evidence, &attestation.runtime_data)
        });
        [Ok(cpu)].into_iter().chain(devices).collect()
    }
}

fn annotate(name: &str, claims: &Claims, evidence: &Evidence, runtime: &RuntimeData) -> Result<Value> {
    let (digest, is_short) = (runtime.digest(), matches!(name, "tpm" | "nvidia"));
    ensure!(
        claims.binds_bytes(if is_short { &digest[..32] } else { &digest }),
        BindingInvalid,
        "the {name} report is authentic, but it was not made for this nonce and this key"
    );
    let report_data = if name.starts_with(sample::PLATFORM.name) {
        claims::base64(&claims.report_data)
    } else {
        hex::encode(&claims.report_data)
    };
    Ok(
        json!({ name: claims::of(claims, evidence)?, "report_data": report_data, "runtime_data_claims": runtime }),
    )
}

/// The register that init-data is measured into. It has to account for `digest`, if the guest sent a document.
fn launched_with(claims: &Claims, digest: Option<Vec<u8>>) -> Result<Option<String>> {
    let sized = |len| digest.iter().flatten().copied().chain([0; 48]).take(len).collect::<Vec<_>>();
    let (register, expected) = match claims.facts.platform.as_str() {
        "sample" => return Ok(digest.as_deref().map(claims::base64)),
        "snp" => ("host_data", hex::encode(sized(32))),
        "tdx" => ("mrconfigid", hex::encode(sized(48))),
        _ => ("pcr8", Digest::of_parts(&[&[0; 32], &sized(32)]).to_string()),
    };
    let seen = claims.facts.measurements.get(register).cloned().unwrap_or_default();
    ensure!(
        digest.is_none() || seen == expected,
        InitDataMismatch,
        "the init-data would give {register} {expected}, not {seen}"
    );
    Ok(Some(seen))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tee_has_a_number_and_a_register_for_init_data() {
        assert_eq!(
            [Tee::numbered(5).map(Tee::platform), Tee::numbered(6).map(Tee::platform)],
            [Some("sample"), None]
        );
        let mut facts =
            keyvouch_protocol::appraisal::Facts::new("tdx", keyvouch_protocol::appraisal::Basis::Hardware);
        facts.measurements.insert("mrconfigid".into(), "07".repeat(48));
        let claims = Claims::new(facts, &[]);
        assert!(launched_with(&claims, Some(vec![7; 48])).is_ok());
        crate::refused(launched_with(&claims, Some(vec![8; 48])), Code::InitDataMismatch, "mrconfigid");
    }

    /// Version 2 is Azure's, but any kind of Evidence that claims it is held to it.
    #[test]
    fn from_version_2_the_user_data_must_be_this_sessions_too() {
        let form = json!({ "runtime-data": { "nonce": "", "tee-pubkey": { "kty": "EC" } },
            "tee-evidence": { "primary_evidence": { "version": 2, "svn": "1", "report_data": "" }, "additional_evidence": "" } });
        let (attestation, tee): (Attestation, _) =
            (serde_json::from_value(form).unwrap(), Tee::named("sample").unwrap());
        let (evidence, digest) =
            (tee.evidence(&attestation).unwrap(), attestation.primary_runtime_data().digest());
        let mut claims = sample::read(&evidence).unwrap();
        claims.report_data.clone_from(&digest);
        claims.add_details(json!({ "user_data": hex::encode([7; 48]) }));
        crate::refused(tee.bound(&claims, &evidence, &attestation), Code::BindingInvalid, "user-data");
        claims.add_details(json!({ "user_data": hex::encode(digest) }));
        assert!(tee.bound(&claims, &evidence, &attestation).is_ok());
    }
}
