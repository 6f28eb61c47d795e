//! Policies and reference values that were written for Trustee. The policies run after the gates, so they can only narrow.

mod dialect;
mod values;

use std::{collections::BTreeMap, sync::Arc};

pub use dialect::Kind;
use keyvouch_protocol::{
    Code, Name, Result,
    appraisal::{Tier, Vector, claim},
    audit::Check,
    bind::Origin,
    ensure,
    kbs::{Handshake, SignedHandshake},
};
use serde_json::{Map, Value, json};
pub use values::{Values, expectations};

use crate::{
    Policy,
    gates::{Case, note},
    rego,
};

const EVIDENCE: &str = "ear.veraison.annotated-evidence";
/// Trustee lists these in every vector, with 0 for those that it says nothing about.
const CLAIMS: [&str; 8] = [
    "instance-identity",
    "configuration",
    "executables",
    "file-system",
    "hardware",
    "runtime-opaque",
    "storage-opaque",
    "sourced-data",
];

/// What governs one request of a guest that speaks Trustee's protocol.
#[derive(Debug)]
pub struct Governance {
    /// What the guest proved.
    pub handshake: Arc<SignedHandshake>,
    /// Each with the values that it can look up, and every one has to agree. They run in this order, which
    /// has the whole deployment's first, so that no tenant's attestation policy shapes their input.
    pub policies: Vec<(Kind, Arc<Policy>, Values)>,
    /// The request's query.
    pub query: BTreeMap<String, String>,
}

/// The gate. A guest of another origin has nothing that these policies could read.
pub(crate) fn narrow(case: &Case<'_, '_>, checks: &mut Vec<Check>) -> Result<()> {
    let governance = match (case.holder.origin(), case.standing.trustee) {
        (Origin::Kbs, Some(governance)) if governance.policies.is_empty() => return Ok(()),
        (Origin::Kbs, Some(governance)) => governance,
        (Origin::Kbs, None) => {
            return Err(Code::PolicyError.because("the namespace's policies were not read"));
        }
        _ => return Ok(()),
    };
    let (handshake, appraisal) = (governance.handshake.get(), case.holder.appraisal());
    let matched = |id: &str| appraisal.references.iter().any(|matched| matched.id == id);
    let judges_gpus = case
        .standing
        .references
        .iter()
        .any(|reference| matched(&reference.id) && reference.expects.gpus.is_some());
    let mut input = token_claims(handshake, Some(&appraisal.vector), judges_gpus);
    for (kind, policy, values) in &governance.policies {
        if *kind == Kind::Resource {
            let data = json!({ "plugin": "resource", "resource-path": path(policy, case.name), "query": governance.query });
            rego::judge(policy.value_of("allow", &input, Some(&data)), "Trustee's resources", checks)?;
        }
        for (name, submod) in input["submods"].as_object_mut().into_iter().flatten() {
            if *kind == if name.starts_with("cpu") { Kind::Cpu } else { Kind::Gpu } {
                reappraise(policy, name, submod, values, checks)?;
            }
        }
    }
    Ok(())
}

fn path(policy: &Policy, name: &Name) -> Value {
    if dialect::reads_path_as_text(policy) {
        return json!(format!("resource/{name}"));
    }
    [name.namespace().as_str()].into_iter().chain(name.local().split('/')).collect()
}

/// The claims of Trustee's token. `vector` is ours for the CPU, or `None` if it matches no reference.
pub fn token_claims(handshake: &Handshake, vector: Option<&Vector>, gpus_approved: bool) -> Value {
    let genuine =
        |executables| Vector::from([(claim::HARDWARE.into(), 2), (claim::EXECUTABLES.into(), executables)]);
    let mut submods = Map::new();
    for (index, evidence) in handshake.annotated.iter().enumerate() {
        let mut submod = json!({ "ear.appraisal-policy-id": "default" });
        submod[EVIDENCE] = evidence.clone();
        let name = match index.checked_sub(1) {
            Some(gpu) => {
                rate(&mut submod, genuine(if gpus_approved { 3 } else { 33 }));
                format!("gpu{gpu}")
            }
            None => {
                rate(&mut submod, vector.cloned().unwrap_or_else(|| genuine(33)));
                submod["ear.trustee.identifiers"] = identifiers(evidence);
                "cpu0".into()
            }
        };
        submods.insert(name, submod);
    }
    let mut claims = json!({
        "eat_profile": "tag:github.com,2024:confidential-containers/Trustee",
        "iss": "CoCo-Attestation-Service",
        "jti": handshake.id,
        "iat": handshake.issued_at.0,
        "exp": handshake.expires.0,
        "ear.verifier-id": { "developer": "Keyvouch", "build": env!("CARGO_PKG_VERSION") },
    });
    claims["submods"] = submods.into();
    claims
}

/// Runs an attestation policy. Trustee would leave a poor verdict to the resource policy; here it ends the request.
fn reappraise(
    policy: &Policy,
    name: &str,
    submod: &mut Value,
    values: &Values,
    checks: &mut Vec<Check>,
) -> Result<()> {
    let (input, data) = (submod[EVIDENCE].clone(), json!({ "reference": values }));
    let read = |rule| {
        Ok::<_, keyvouch_protocol::Error>(
            serde_json::to_value(policy.value_of(rule, &input, Some(&data))?).unwrap_or_default(),
        )
    };
    let status = rate(submod, serde_json::from_value(read("trust_claims")?).unwrap_or_default());
    let check = Check::new(
        "attestation policy",
        name,
        "affirming",
        &submod["ear.trustworthiness-vector"],
        status == Tier::Affirming,
    );
    ensure!(note(checks, check), AppraisalDegraded, "the attestation policy does not affirm {name}");
    if policy.defines("extensions") {
        for extension in read("extensions")?.as_array().into_iter().flatten() {
            if let Some(name) = extension["name"].as_str().filter(|name| *name != EVIDENCE) {
                submod[name] = extension["value"].clone();
            }
        }
    }
    Ok(())
}

fn rate(submod: &mut Value, mut vector: Vector) -> Tier {
    let status =
        vector.values().filter(|value| **value != 0).copied().map(Tier::of).max().unwrap_or(Tier::None);
    for name in CLAIMS {
        vector.entry(name.into()).or_default();
    }
    (submod["ear.status"], submod["ear.trustworthiness-vector"]) = (json!(status), json!(vector));
    status
}

/// The images and users that a measured Kata policy allows.
fn identifiers(evidence: &Value) -> Value {
    let containers = evidence["init_data_claims"]["agent_policy_claims"]["containers"].as_array();
    let list = |(name, path): (&str, &str)| {
        let found: Vec<_> =
            containers?.iter().filter_map(|container| container.pointer(path).cloned()).collect();
        (!found.is_empty()).then(|| (name.into(), found.into()))
    };
    let paths = [
        ("container_images", "/OCI/Annotations/io.kubernetes.cri.image-name"),
        ("container_uids", "/OCI/Process/User/UID"),
    ];
    json!({ "validated": paths.into_iter().filter_map(list).collect::<Map<_, _>>() })
}
