//! The Attester's side of the bootstrap.

use super::{
    Factors, Phase1, Phase3, ValidatorFactor,
    messages::{ENC_LEN, Eat, HPKE_INFO, Phase2Payload},
};
use crate::{
    Bytes, Code, Result, Timestamp,
    cbor::{self, Value},
    cose::{self, Envelope},
    crypto::{SigningKey, VerifyingKey, b64u, from_b64u},
    hpke::Sealed,
};

/// Seconds that Phase 3 Evidence lasts.
const EVIDENCE_LIFETIME: u64 = 300;

/// Phase 1: proves BF and IF.
pub fn phase1(factors: &Factors) -> Phase1 {
    let payload = cbor::encode(&Value::Map(vec![
        ("kem_pub".into(), factors.kem_key().public().raw().into()),
        ("ihb".into(), factors.ihb().to_string().into()),
    ]));
    Phase1 { id: factors.id, mac: factors.phase1_mac(&payload).to_vec().into(), payload: payload.into() }
}

/// Phase 2: recovers VF and the Verifier's nonce.
pub fn open_phase2(factors: &Factors, phase2: &[u8]) -> Result<ValidatorFactor> {
    let open = || {
        let envelope = Envelope::parse(phase2).ok()?;
        envelope.signed_by(&VerifyingKey(envelope.kid().try_into().ok()?), b"").then_some(())?;
        let payload: Phase2Payload = cbor::decode(envelope.unverified_payload()).ok()?;
        let joined = from_b64u(&payload.ciphertext)?;
        let (enc, ciphertext) = joined.split_at_checked(ENC_LEN)?;
        let sealed = Sealed { enc: enc.into(), ciphertexts: vec![ciphertext.into()] };
        let plaintext =
            factors.kem_key().open(HPKE_INFO, &sealed, |_| factors.id.to_string().into()).ok()?.pop()?;
        ValidatorFactor::from_bytes(plaintext.expose())
            .filter(|validator| b64u(&validator.nonce) == payload.vnonce)
    };
    open().ok_or_else(|| Code::ReplyInvalid.because("Phase 2 is not sealed to this enrolment"))
}

/// Phase 3: proves BF and VF. Also returns the identity key, which has one job left: see
/// [`Handover`](super::renewal::Handover).
pub fn phase3(factors: &Factors, validator: &ValidatorFactor, now: Timestamp) -> (Phase3, SigningKey) {
    let key = factors.identity_key(validator);
    let claims = Eat {
        id: factors.id.to_string(),
        expires: now.plus(EVIDENCE_LIFETIME),
        not_before: now,
        issued_at: now,
        vnonce: b64u(&validator.nonce),
        identity: key.public().id().to_string(),
        ihb: factors.ihb().to_string(),
        proof: b64u(&factors.binding_proof(validator, &key.public())),
    };
    let evidence = Bytes(cose::sign(&key, &key.public().0, b"", claims.encode()));
    (Phase3 { id: factors.id, evidence }, key)
}
