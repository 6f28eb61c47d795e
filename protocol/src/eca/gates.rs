//! The Verifier's side of the bootstrap: ECA's gates, in order.
//!
//! Gates 2 and 11 depend on what the Verifier has stored, so the caller supplies the first and
//! enforces the last.

use std::collections::BTreeMap;

use super::{
    Factors, Phase1, ValidatorFactor,
    messages::{Eat, HPKE_INFO, Phase2Payload},
};
use crate::{
    Bytes, Code, Digest, Error, Result, Timestamp,
    cbor::{self, Labelled, Value},
    cose::{self, Envelope},
    crypto::{SigningKey, b64u, same},
    ensure, hpke,
    limits::CLOCK_SKEW,
};

/// An Attester that proved BF and IF. Only [`appraise_phase1`] makes one.
#[derive(Debug)]
pub struct Phase1Passed<'a> {
    factors: &'a Factors,
    kem_pub: hpke::PublicKey,
}

/// Gates 1 to 4. `authorized` is the verdict of gate 2, which counts only once the MAC has passed.
pub fn appraise_phase1<'a>(
    factors: &'a Factors,
    message: &Phase1,
    authorized: Result<()>,
) -> Result<Phase1Passed<'a>> {
    // 1: over the bytes as received, never a re-encoding.
    let mac = factors.phase1_mac(&message.payload);
    ensure!(
        same(&mac, &message.mac),
        MacInvalid,
        "the Phase 1 MAC does not prove this enrolment's Instance Factor"
    );
    // 2
    authorized?;
    // 3
    let payload: BTreeMap<String, Value> = cbor::decode(&message.payload).unwrap_or_default();
    let ihb = payload.get("ihb").and_then(Value::as_text).unwrap_or_default();
    ensure!(
        same(ihb.as_bytes(), factors.ihb().to_string().as_bytes()),
        IhbMismatch,
        "the IHB is not this instance's"
    );
    // 4: VF is sealed only to a key that the IF yields.
    let kem_pub = factors.kem_key().public().clone();
    let offered = payload.get("kem_pub").and_then(Value::as_bytes);
    ensure!(
        offered.is_some_and(|key| same(key, kem_pub.raw())),
        KemMismatch,
        "kem_pub is not this instance's key"
    );
    Ok(Phase1Passed { factors, kem_pub })
}

impl Phase1Passed<'_> {
    /// Phase 2: a fresh VF, and the artifact that releases it under a one-time signing key.
    pub fn release_validator_factor(self) -> Result<(ValidatorFactor, Bytes)> {
        let validator = ValidatorFactor::generate(self.factors);
        let aad = self.factors.id.to_string();
        let sealed = self.kem_pub.seal(HPKE_INFO, [(&validator.to_secret(), aad.as_bytes())])?;
        let ciphertext: Vec<u8> =
            [sealed.enc].into_iter().chain(sealed.ciphertexts).flat_map(|part| part.0).collect();
        let artifact = phase2_artifact(&ciphertext, &validator.nonce, &SigningKey::generate());
        Ok((validator, artifact))
    }
}

/// The signed Phase 2 artifact around an HPKE ciphertext.
pub fn phase2_artifact(ciphertext: &[u8], vnonce: &[u8; 16], one_time_key: &SigningKey) -> Bytes {
    let payload = Phase2Payload { ciphertext: b64u(ciphertext), vnonce: b64u(vnonce) };
    cose::sign(one_time_key, &one_time_key.public().0, b"", cbor::encode(&payload)).into()
}

/// Gates 5 to 10. Returns the identity: the hash of the key that BF and VF yield.
pub fn appraise_phase3(
    factors: &Factors,
    validator: &ValidatorFactor,
    evidence: &[u8],
    now: Timestamp,
) -> Result<Digest> {
    let schema = |error: Error| error.as_code(Code::SchemaError);
    let envelope = Envelope::parse(evidence).map_err(schema)?;
    let claims = Labelled::decode(envelope.unverified_payload()).map_err(schema)?;
    // 5
    let [expires, not_before, issued_at] = Eat::times(&claims).map_err(schema)?;
    ensure!(
        issued_at.is_within(CLOCK_SKEW, now)
            && (issued_at..=expires).contains(&not_before)
            && (not_before.minus(CLOCK_SKEW)..expires.plus(CLOCK_SKEW)).contains(&now),
        TimeExpired,
        "the Evidence was issued at {issued_at} for {not_before} to {expires}, and it is {now}"
    );
    // 6
    let eat = Eat::decode(&claims).map_err(schema)?;
    // 7: under the key that we derive, whatever key the envelope names.
    let key = factors.identity_key(validator).public();
    ensure!(
        envelope.signed_by(&key, b""),
        SigInvalid,
        "the Evidence is not signed by the key that BF and VF yield"
    );
    // 8
    let nonce = b64u(&validator.nonce);
    ensure!(same(eat.vnonce.as_bytes(), nonce.as_bytes()), NonceMismatch, "the Evidence has another nonce");
    // 9
    ensure!(
        eat.id == factors.id.to_string()
            && eat.identity == key.id().to_string()
            && eat.ihb == factors.ihb().to_string(),
        KeyBindingInvalid,
        "the Evidence names another procedure, key or IHB"
    );
    // 10
    let proof = b64u(&factors.binding_proof(validator, &key));
    ensure!(same(eat.proof.as_bytes(), proof.as_bytes()), PopInvalid, "the binding proof is wrong");
    Ok(key.id())
}
