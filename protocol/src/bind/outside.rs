//! Results of a Verifier that someone else runs. Each still has to pass `bind`.

use serde::Deserialize;

use super::{Holder, Origin, Vouched, authenticate};
use crate::{
    Bytes, Code, Result, Timestamp,
    appraisal::{Appraisal, Basis, Facts, ISSUED, Matched, Tier},
    crypto::{VerifyingKey, from_any_base64},
    ear::{SignedEar, Submod},
    ensure, json,
    key_binding::{KeyBinding, RAW_PUBLIC_KEY, Usage, X509_CERTIFICATE},
    limits,
    recipient::Jwk,
    release::ReceivedRequest,
    result::SignedResult,
    text::printable,
};

/// The claim of the vector that stands for the EAR's worst verdict.
const OVERALL: &str = "ear-status";

/// Like [`authenticate`], for the result of another Keyvouch.
pub fn authenticate_issued(
    received: ReceivedRequest,
    issuer: &str,
    result: SignedResult,
    now: Timestamp,
) -> Result<Holder> {
    let mut holder = authenticate(received, result, now)?;
    holder.origin = Origin::Issuer(issuer.into());
    holder.appraisal.references =
        named_by(issuer, holder.appraisal.references.iter().map(|matched| &matched.name));
    Ok(holder)
}

/// Takes status, key and nonce from the one appraisal that binds the request's key.
///
/// Most EARs confirm no signing key. Whoever else presents one gains only a reply that is sealed to the guest.
pub fn authenticate_ear(
    received: ReceivedRequest,
    issuer: &str,
    ear: &SignedEar,
    now: Timestamp,
) -> Result<Holder> {
    let ear = ear.claims();
    ear.check_current(now)?;
    if let Some(cnf) = &ear.cnf {
        let key = cnf["jwk"]["x"].as_str().and_then(from_any_base64).and_then(|raw| raw.try_into().ok());
        let signed = key.is_some_and(|key| received.signed_by(&VerifyingKey(key)));
        ensure!(signed, PossessionInvalid, "the request is not signed by the EAR's cnf key");
    }
    let request = received.request;
    let found = ear.submods.values().find_map(|submod| {
        let claims = key_bindings(submod, &request.session_id);
        claims.iter().any(|claim| claim.key_hash() == Ok(request.recipient)).then_some((submod, claims))
    });
    let (submod, key_bindings) = found.ok_or_else(|| {
        Code::KeyMismatch.because("no appraisal in the EAR binds the key that the request names")
    })?;

    let mut vector = submod.vector.clone();
    vector.retain(|_, value| *value != 0);
    vector.insert(OVERALL.into(), if ear.status() == Tier::Affirming { 2 } else { 96 });
    // No measurement is taken from an EAR, whose issuer may only be repeating what the guest said.
    let is_simulated =
        submod.attester_claims.get("sample").is_some() || submod.attester_claims["basis"] == "simulated";
    let facts = Facts::new(ISSUED, if is_simulated { Basis::Simulated } else { Basis::Hardware });
    let trustees = submod.attester_claims["runtime_data_claims"]["nonce"].as_str();
    let nonces = submod.nonces.iter().map(String::as_str).chain(trustees).filter_map(from_any_base64);
    let first =
        request.operations.first().ok_or_else(|| Code::Malformed.because("the request has no operation"))?;
    Ok(Holder {
        origin: Origin::Issuer(issuer.into()),
        identity: ear.sub.as_deref().map_or_else(|| request.recipient.to_string(), brief),
        // An EAR knows no namespaces. It is the key's own `--accept issuer:NAME` that lets it in.
        namespace: first.target()?.0.namespace().clone(),
        appraisal: Appraisal { vector, facts, references: named_by(issuer, &submod.policy_ids) },
        operations: request.operations,
        vouched: Vouched {
            audiences: Some(ear.aud.clone()).filter(|named| !named.is_empty()),
            nonces: nonces.map(Bytes).collect(),
            key_bindings,
        },
        named: (request.session_id, request.recipient),
    })
}

/// An appraisal's key-binding claims. A bare key names no session, but the nonce beside it is one session's alone.
fn key_bindings(submod: &Submod, session_id: &Bytes) -> Vec<KeyBinding> {
    if let Some(claims) = submod.verifier_claims.get("key_bindings") {
        return Vec::deserialize(claims).unwrap_or_default();
    }
    let trustees = Jwk::deserialize(&submod.attester_claims["runtime_data_claims"]["tee-pubkey"]).ok();
    // A request may name Trustee's key in either encoding.
    let trustees =
        trustees.into_iter().flat_map(|jwk| [Some(json::encode(&jwk).into_bytes()), jwk.to_key_info()]);
    let keys = submod.attester_key().map_or_else(|| trustees.flatten().collect(), |key| vec![key]);
    let claim = |key: Vec<u8>| {
        let is_certificate = <x509_cert::Certificate as x509_cert::der::Decode>::from_der(&key).is_ok();
        let key_type = if is_certificate { X509_CERTIFICATE } else { RAW_PUBLIC_KEY };
        KeyBinding { key_type, ..KeyBinding::raw(key.into(), session_id, Usage::DISTRIBUTION) }
    };
    keys.into_iter().map(claim).collect()
}

/// What an issuer approved, as `ISSUER:NAME`. No reference of ours has a colon in its name or its id.
fn named_by<'a>(issuer: &str, names: impl IntoIterator<Item = &'a String>) -> Vec<Matched> {
    let qualified = names.into_iter().take(limits::ALLOWED_REFERENCES).map(|name| format!("{issuer}:{name}"));
    qualified.map(|id| Matched { name: brief(&id), id }).collect()
}

fn brief(text: &str) -> String {
    format!("{:.*}", limits::OPAQUE, printable(text))
}
