use keyvouch_protocol::{Digest, air, key_binding::Usage};

use super::*;
use crate::peer::{
    Statement,
    tests::{NOW, appraised, policy},
};

#[test]
fn a_receipt_must_fit_the_attestation_and_the_exchange() {
    let key = SigningKey::generate();
    let statement = Statement::new("here", b"session", b"nonce")
        .with_key(air::cose_key(&key.public()), Usage::RECEIPT)
        .with_extension(MODEL, &[1; 32])
        .with_extension(DOCUMENT, &[2; 32]);
    let peer = statement.admit(appraised(&statement, |_| {}), &policy(), NOW).unwrap();
    let (terms, exchange) = (Terms::of(&peer).unwrap().unwrap(), [Digest([3; 32]), Digest([4; 32])]);
    let verdict = |key, change: fn(&mut Claims)| {
        let mut claims = Claims {
            issuer: "test".into(),
            issued_at: NOW,
            id: [0; 16],
            nonce: Some(vec![5; 8].into()),
            model_id: "model".into(),
            model_version: "1".into(),
            model_hash: Digest([1; 32]),
            request_hash: exchange[0],
            response_hash: exchange[1],
            attestation_doc_hash: Digest([2; 32]),
            measurements: Measurements::of(peer.facts()).unwrap(),
            policy_version: "good".into(),
            sequence_number: 1,
            execution_time_ms: 1,
            memory_peak_mb: 0,
            security_mode: SecurityMode::Production,
            model_hash_scheme: None,
        };
        change(&mut claims);
        terms.check(&sign(&claims, key).unwrap(), vec![5; 8].into(), exchange, NOW).map(drop)
    };
    assert_eq!(verdict(&key, |_| {}), Ok(()));
    let stranger = SigningKey::generate();
    assert!(verdict(&stranger, |_| {}).unwrap_err().detail.contains("SIG_FAILED"));
    let refused =
        |change, cause| assert!(verdict(&key, change).unwrap_err().detail.contains(cause), "{cause}");
    refused(|claims| claims.nonce = None, "NONCE_MISSING");
    refused(|claims| claims.model_hash.0[0] = 9, "MODEL_HASH_MISMATCH");
    refused(|claims| claims.request_hash.0[0] = 9, "REQUEST_HASH_MISMATCH");
    refused(|claims| claims.response_hash.0[0] = 9, "RESPONSE_HASH_MISMATCH");
    refused(|claims| claims.attestation_doc_hash.0[0] = 9, "ATTESTATION_DOC_HASH_MISMATCH");
    refused(|claims| claims.security_mode = SecurityMode::Evaluation, "SECURITY_MODE_MISMATCH");
    refused(|claims| claims.measurements.platform = Platform::Nitro, "registers");
}
