//! The Workload Proof Token, in the forms of wpt-01 and wpt-02.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Message, Wit, field, proof, wit::has_type};
use crate::{
    Code, Digest, Result, Timestamp,
    crypto::{SigningKey, b64u},
    ensure, json,
    jws::{self, Jws},
};

/// Its scheme in `Authorization`.
pub const SCHEME: &str = "WPT";
const TYPE: &str = "wpt+jwt";
const ATTESTATION: [&str; 2] = [field::EVIDENCE, field::RESULT];

#[derive(Serialize, Deserialize)]
struct Claims {
    aud: String,
    exp: u64,
    jti: String,
    wth: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ath: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tth: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    oth: BTreeMap<String, String>,
}

/// The proof for a request that has all its other fields.
pub fn sign(request: &Message, key: &SigningKey, origin: &str, jti: &str, now: Timestamp) -> Result<String> {
    let [wth, ath, tth] = token_hashes(request)?;
    let mut oth = BTreeMap::new();
    let has_own_claim = |name: &&str| {
        [field::WIT, field::TRANSACTION].contains(name) || *name == field::AUTHORIZATION && ath.is_some()
    };
    for name in request.names().into_iter().filter(|name| !has_own_claim(name)) {
        oth.extend(request.one(name)?.map(|value| (name.into(), hash(value))));
    }
    let (aud, exp) = (request.audience(origin), now.plus(proof::LIFETIME).0);
    let claims = Claims { aud, exp, jti: jti.into(), wth, ath, tth, oth };
    Ok(jws::sign(&json!({ "alg": "EdDSA", "typ": TYPE }), &claims, |message| key.sign(message)))
}

/// Returns the `jti`.
pub(super) fn verify(request: &Message, wit: &Wit, origin: &str, now: Timestamp) -> Result<String> {
    let token = match (request.one(field::WPT)?, request.authorization(SCHEME)?) {
        (Some(token), None) | (None, Some(token)) => Jws::parse(token)?,
        _ => return Err(Code::ProofInvalid.because("the request needs exactly one WPT, or a signature")),
    };
    ensure!(has_type(&token, TYPE), ProofInvalid, "its typ is not {TYPE}");
    ensure!(token.header.alg == wit.algorithm(), ProofInvalid, "its alg is not the one that the WIT names");
    let payload = token.payload_signed_by(&[wit.key().into()]);
    let claims: Claims =
        json::decode(payload.ok_or_else(|| Code::ProofInvalid.because("the WIT's key did not sign it"))?)?;

    let audience = request.audience(origin);
    ensure!(claims.aud == audience, ProofInvalid, "it is for {:.200}, not {audience:.200}", claims.aud);
    proof::check_expiry(Timestamp(claims.exp), now)?;
    let [wth, ath, tth] = token_hashes(request)?;
    ensure!(claims.wth == wth && wth.is_some(), ProofInvalid, "it was made for another WIT");
    ensure!(claims.ath == ath, ProofInvalid, "its ath does not go with the request's access token");
    ensure!(claims.tth == tth, ProofInvalid, "its tth does not go with the request's transaction token");
    for name in ATTESTATION {
        let covered = claims.oth.get(name) == request.one(name)?.map(hash).as_ref();
        ensure!(covered, AttestationInvalid, "the proof was made for another attestation field");
    }
    for (name, claimed) in &claims.oth {
        let covered = request.one(name)?.is_some_and(|value| hash(value) == *claimed);
        ensure!(covered, ProofInvalid, "the field {name:.60} is missing or altered");
    }
    Ok(claims.jti)
}

/// `wth`, `ath` and `tth`.
fn token_hashes(request: &Message) -> Result<[Option<String>; 3]> {
    let access = request.authorization("Bearer")?.or(request.authorization("DPoP")?);
    Ok([request.one(field::WIT)?, access, request.one(field::TRANSACTION)?].map(|token| token.map(hash)))
}

pub(super) fn hash(token: &str) -> String {
    b64u(&Digest::of(token.as_bytes()).0)
}
