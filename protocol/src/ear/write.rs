//! A renewed result as an EAR JWT, for Relying Parties that read JSON.

use serde_json::json;

use crate::{
    crypto::{SigningKey, b64u},
    jws,
    result::{AttestationResult, Renewed},
    wimse::{self, KeyStatement},
};

/// Seconds that an EAR lasts. It cannot serve as a Renewal Factor, so it need not last longer.
pub const LIFETIME: u64 = 300;
const PROFILE: &str = "tag:ietf.org,2026:rats/ear#04";

/// Signs the claims of a renewal as an EAR.
pub fn sign(result: &AttestationResult, renewed: &Renewed, key: &SigningKey) -> String {
    let appraisal = &renewed.appraisal;
    let header = json!({ "alg": "EdDSA", "typ": "JWT", "kid": key.public().id() });
    let mut claims = json!({
        "eat_profile": PROFILE,
        "iss": result.issuer,
        "sub": result.subject,
        "aud": renewed.audience,
        "jti": result.procedure_id,
        "iat": result.issued_at.0,
        "exp": result.expires.min(result.issued_at.plus(LIFETIME)).0,
        "cnf": { "jwk": { "kty": "OKP", "crv": "Ed25519", "x": b64u(&renewed.cnf.0) } },
        "ear_verifier_id": { "developer": "Keyvouch", "build": env!("CARGO_PKG_VERSION") },
        "submods": { "guest": {
            "ear_status": appraisal.status(),
            "ear_trustworthiness_vector": appraisal.vector,
            "ear_appraisal_policy_ids": appraisal.references.iter().map(|matched| &matched.id).collect::<Vec<_>>(),
            "eat_nonce": b64u(&renewed.nonce),
            "ear_attester_claims": appraisal.facts,
            "ear_verifier_claims": {
                "namespace": renewed.namespace,
                "references": appraisal.references,
                "key_bindings": renewed.key_bindings,
            },
        } },
    });
    // The renewal passed, so the guest proved that it holds this key.
    if let Ok(Some(statement)) = KeyStatement::among(&renewed.extensions)
        && let Ok(key) = statement.key()
    {
        let guest = &mut claims["submods"]["guest"];
        guest["ear_verified_attester_key"] = wimse::to_pem("PUBLIC KEY", &key.to_der()).into();
        guest["ear_attester_claims"]["key-attributes"] = json!(statement.attributes);
    }
    jws::sign(&header, &claims, |message| key.sign(message))
}
