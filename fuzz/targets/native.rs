//! The messages of the native protocol. Where a signature guards a parser, the input also gets a good one.

#![no_main]

use std::sync::LazyLock;

use keyvouch_protocol::{
    Bytes, Code, Digest, Error, Secret, Timestamp, air, cbor, cose,
    crypto::{self, SigningKey},
    eca::{
        Factors, Phase1, ValidatorFactor, attester, gates,
        renewal::{ReceivedRenewal, RenewRequest},
    },
    enrol::EnrolRequest,
    kbs::SignedHandshake,
    kubernetes::PodRequest,
    release::{ReceivedRequest, ReleaseReply},
    result::SignedResult,
    session::SessionKey,
    trust::Trust,
    watch::WatchRequest,
};

const NOW: Timestamp = Timestamp(1_759_020_000);
static KEY: LazyLock<SigningKey> = LazyLock::new(SigningKey::generate);
static FACTORS: LazyLock<(Factors, ValidatorFactor)> = LazyLock::new(|| {
    let factors = Factors::generate();
    let validator = ValidatorFactor { value: Secret::random(32), nonce: [0; 16] };
    (factors, validator)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (cbor::decode::<EnrolRequest>(bytes), cbor::decode::<PodRequest>(bytes));
    let _ = (
        cbor::decode::<RenewRequest>(bytes),
        cbor::decode::<Phase1>(bytes),
        cbor::decode::<ReleaseReply>(bytes),
        cbor::decode::<Error>(bytes),
    );
    let _ = (Factors::from_bytes(bytes), ValidatorFactor::from_bytes(bytes));
    let sessions = SessionKey(Secret::new(vec![1; 32]));
    assert!(sessions.open(bytes, NOW).is_err() && SignedHandshake::verify(bytes, [&sessions]).is_err());
    read_signed(bytes);
    if cbor::check(bytes).is_ok() {
        read_signed(&cose::sign(&KEY, &KEY.public().0, b"", bytes.into()));
        let result = cose::sign(&KEY, &KEY.public().id().0, b"", bytes.into());
        let _ =
            SignedResult::verify(&result, &[KEY.public()]).map(|result| result.claims().check_current(NOW));
        let factors = &FACTORS.0;
        let phase1 = Phase1 { id: factors.id, payload: bytes.into(), mac: phase1_mac(factors, bytes) };
        let refusal = gates::appraise_phase1(factors, &phase1, Ok(())).map(drop).map_err(|error| error.code);
        assert_eq!(refusal, Err(Code::IhbMismatch));
    }
});

fn phase1_mac(factors: &Factors, payload: &[u8]) -> Bytes {
    let material = Secret::joined(&[&factors.binding.0, factors.instance.expose()]);
    let salt = format!("ECA:salt:auth:v1{}", factors.id);
    crypto::mac(&crypto::derive(&material, salt.as_bytes(), b"ECA:info:auth:v1"), &[payload]).to_vec().into()
}

fn read_signed(bytes: &[u8]) {
    if let Ok(received) = ReceivedRequest::parse(bytes) {
        received.request.operations.iter().for_each(|operation| drop(operation.target()));
    }
    if let Ok(received) = ReceivedRenewal::parse(bytes) {
        received.renewal.terms.challenge(&Digest::default());
        received.renewal.terms.key_bindings.iter().for_each(|claim| drop(claim.key_hash()));
    }
    let ((factors, validator), key) = (&*FACTORS, KEY.public());
    assert!(gates::appraise_phase3(factors, validator, bytes, NOW).is_err());
    assert!(attester::open_phase2(factors, bytes).is_err());
    let _ = (SignedResult::unverified_issuer(bytes), air::own_appraisal(bytes));
    let _ = WatchRequest::parse(bytes, NOW);
    let _ = Trust::verify(bytes, &[key.id()], &[], NOW);
}
