//! An EAR in CBOR, rewritten as the same EAR in JSON, so that one reader judges both.

use serde_json::{Map, Value as Json};

use crate::{Code, Result, cbor::Value, crypto::b64u, ensure, key_binding::KeyBinding};

/// The integer keys of one kind of map, with their names and the kind of map under each.
struct Labels(&'static [(i64, &'static str, &'static Labels)]);

const PLAIN: Labels = Labels(&[]);
/// Its keys are the issuer's own names, and each of its values is an appraisal.
static SUBMODS: Labels = Labels(&[]);
static TOP: Labels = Labels(&[
    (2, "sub", &PLAIN),
    (3, "aud", &PLAIN),
    (4, "exp", &PLAIN),
    (5, "nbf", &PLAIN),
    (6, "iat", &PLAIN),
    (265, "eat_profile", &PLAIN),
    (266, "submods", &SUBMODS),
    (1000, "ear_status", &PLAIN),
    (1004, "ear_verifier_id", &Labels(&[(0, "developer", &PLAIN), (1, "build", &PLAIN)])),
]);
const APPRAISAL: Labels = Labels(&[
    (10, "eat_nonce", &PLAIN),
    (1000, "ear_status", &PLAIN),
    (1001, "ear_trustworthiness_vector", &VECTOR),
    (1003, "ear_appraisal_policy_ids", &PLAIN),
    (1005, "ear_attester_claims", &PLAIN),
    (1006, "ear_verifier_claims", &PLAIN),
    (-70_002, "ear.veraison.key-attestation", &Labels(&[(0, "akpub", &PLAIN)])),
]);
const VECTOR: Labels = Labels(&[
    (0, "instance-identity", &PLAIN),
    (1, "configuration", &PLAIN),
    (2, "executables", &PLAIN),
    (3, "file-system", &PLAIN),
    (4, "hardware", &PLAIN),
    (5, "runtime-opaque", &PLAIN),
    (6, "storage-opaque", &PLAIN),
    (7, "sourced-data", &PLAIN),
]);

pub(super) fn to_json(claims: &Value) -> Result<Json> {
    convert(claims, &TOP)
}

fn convert(value: &Value, labels: &Labels) -> Result<Json> {
    Ok(match value {
        Value::Integer(number) => i64::try_from(*number).map_or(Json::Null, Json::from),
        Value::Float(number) => (*number).into(),
        Value::Bytes(bytes) => b64u(bytes).into(),
        Value::Text(text) => text.as_str().into(),
        Value::Bool(flag) => (*flag).into(),
        Value::Array(items) => items.iter().map(|item| convert(item, &PLAIN)).collect::<Result<_>>()?,
        Value::Map(entries) => members(entries, labels)?.into(),
        _ => Json::Null,
    })
}

fn members(entries: &[(Value, Value)], labels: &Labels) -> Result<Map<String, Json>> {
    let mut members = Map::new();
    for (key, value) in entries {
        let known = labels.0.iter().find(|(label, ..)| *key == Value::from(*label));
        let (name, inner) = match (known, convert(key, &PLAIN)?) {
            (Some((_, name, inner)), _) => ((*name).into(), *inner),
            (None, Json::String(name)) => (name, &PLAIN),
            (None, number) => (number.to_string(), &PLAIN),
        };
        let value = match &*name {
            _ if std::ptr::eq(labels, &SUBMODS) => convert(value, &APPRAISAL)?,
            // These have a JSON form of their own.
            "key_bindings" => {
                let claims = value.deserialized::<Vec<KeyBinding>>().ok();
                let claims = claims.and_then(|claims| serde_json::to_value(claims).ok());
                claims.ok_or_else(|| Code::Malformed.because("key_bindings is not a list of claims"))?
            }
            _ => convert(value, inner)?,
        };
        ensure!(members.insert(name, value).is_none(), Malformed, "a claim is given by number and by name");
    }
    Ok(members)
}
