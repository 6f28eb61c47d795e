use super::{Reason::*, *};
use crate::{
    Digest,
    cbor::{self, Value},
};

const NOW: Timestamp = Timestamp(1_800_000_000);

fn claims() -> Claims {
    let registers = ["pcr0", "pcr1", "pcr2"].map(|name| (name.into(), vec![1; 48].into())).into();
    Claims {
        issuer: "test".into(),
        issued_at: NOW,
        id: [1; 16],
        nonce: None,
        model_id: "model".into(),
        model_version: "1".into(),
        model_hash: Digest([2; 32]),
        request_hash: Digest([3; 32]),
        response_hash: Digest([4; 32]),
        attestation_doc_hash: Digest([5; 32]),
        measurements: Measurements { platform: Platform::Tdx, registers },
        policy_version: "1".into(),
        sequence_number: 1,
        execution_time_ms: 2,
        memory_peak_mb: 3,
        security_mode: SecurityMode::Evaluation,
        model_hash_scheme: Some(HashScheme::Single),
    }
}

fn verdict(receipt: &[u8], key: &VerifyingKey) -> Option<Reason> {
    verify(receipt, key, &Expected::default(), NOW).err().map(|failure| failure.reason)
}

fn verdict_on(payload: Vec<u8>) -> Option<Reason> {
    let key = SigningKey::generate();
    verdict(&envelope::sign(payload, &key), &key.public())
}

/// The payload with one claim replaced, added or removed.
fn with(label: i64, value: Option<Value>) -> Vec<u8> {
    let mut map = cbor::decode::<Value>(&claims().encode()).unwrap().into_map().unwrap();
    map.retain(|(key, _)| *key != label.into());
    map.extend(value.map(|value| (label.into(), value)));
    cbor::encode(&Value::Map(map))
}

#[test]
fn the_envelope_is_exactly_airs() {
    let key = SigningKey::generate();
    let good = hex::encode(sign(&claims(), &key).unwrap());
    let signature = good.len() - 132;
    let cases = [
        (good.clone(), None),
        ("00".repeat(SIZE_LIMIT + 1), Some(ReceiptTooLarge)),
        (format!("{good}00"), Some(CoseDecodeFailed)),
        (good[2..].into(), Some(CoseDecodeFailed)),
        (good.replacen("d28446", "d2845806", 1), Some(CoseDecodeFailed)),
        (good.replacen("46a2012703183d", "49a3012703183d044100", 1), Some(CoseDecodeFailed)),
        (good.replacen("46a2012703183d", "40", 1), Some(BadAlg)),
        (good.replacen("03183d", "03183c", 1), Some(BadContentType)),
        (good.replacen("183da0", "183da1044100", 1), Some(NonEmptyUnprotected)),
        (format!("{}f6{}", &good[..20], &good[signature..]), Some(MissingPayload)),
        (format!("{}4100", &good[..signature]), Some(BadSigLength)),
    ];
    for (index, (receipt, expected)) in cases.into_iter().enumerate() {
        assert_eq!(verdict(&hex::decode(receipt).unwrap(), &key.public()), expected, "case {index}");
    }
}

#[test]
fn signatures_are_strict() {
    let key = SigningKey::generate();
    let good = sign(&claims(), &key).unwrap();
    let (body, signature) = good.split_at(good.len() - 64);

    // With the neutral point as key and as R, and S = 0, the equation holds for every message.
    let mut neutral = [0; 32];
    neutral[0] = 1;
    assert_eq!(verdict(&[body, &neutral, &[0; 32]].concat(), &VerifyingKey(neutral)), Some(SigFailed));

    let order = hex::decode("edd3f55c1a631258d69cf7a2def9de1400000000000000000000000000000010").unwrap();
    let add = |carry: &mut u16, (left, right): (&u8, u8)| {
        *carry = (*carry >> 8) + u16::from(*left) + u16::from(right);
        Some(*carry as u8)
    };
    let unreduced: Vec<u8> = signature[32..].iter().zip(order).scan(0, add).collect();
    assert_eq!(verdict(&[body, &signature[..32], &unreduced].concat(), &key.public()), Some(SigFailed));
}

#[test]
fn each_claim_is_validated() {
    let measurements = |kind: &str, names: &[&str]| {
        let registers = names.iter().map(|name| ((*name).into(), vec![1u8; 48].into()));
        Some(Value::Map(registers.chain([("measurement_type".into(), kind.into())]).collect()))
    };
    let cases = [
        (with(265, Some("https://cyntrisec.com/spec/air/v1".into())), WrongProfile),
        (with(1, None), MissingClaim),
        (with(1, Some("".into())), WrongType),
        (with(1, Some("x".repeat(1025).into())), WrongType),
        (with(6, Some(0.into())), WrongType),
        (with(6, Some(1.5.into())), WrongType),
        (with(10, Some(vec![0u8; 7].into())), WrongType),
        (with(7, Some(vec![0u8; 15].into())), BadCtiLength),
        (with(-65_540, Some(vec![0u8; 31].into())), BadHashLength),
        (with(-65_543, measurements("sev-snp", &["pcr0", "pcr1", "pcr2"])), UnknownMtype),
        (with(-65_543, measurements("nitro-pcr", &["pcr0", "pcr1"])), MissingClaim),
        (with(-65_543, measurements("tdx-mrtd-rtmr", &["pcr0", "pcr1", "pcr2", "pcr8"])), UnknownClaim),
        (with(-65_548, Some("ShieldMode".into())), UnknownSecurityMode),
        (with(-65_549, Some("md5".into())), UnknownModelHashScheme),
        (with(-65_550, Some(0.into())), UnknownClaim),
        (vec![0x80], PayloadNotMap),
        ([claims().encode(), vec![0]].concat(), NonCanonical),
        ([&[0xb8, 17], &claims().encode()[1..]].concat(), NonCanonical),
        ([&[0xb2, 1, 0x61, b'x'], &claims().encode()[1..]].concat(), NonCanonical),
    ];
    for (index, (payload, expected)) in cases.into_iter().enumerate() {
        assert_eq!(verdict_on(payload), Some(expected), "case {index}");
    }
}

#[test]
fn each_expectation_is_compared() {
    let (key, other) = (SigningKey::generate(), Some(Digest([9; 32])));
    let (receipt, none) = (sign(&claims(), &key).unwrap(), Expected::default);
    let verdict =
        |expected, now| verify(&receipt, &key.public(), &expected, now).err().map(|failure| failure.reason);
    let fresh = || Expected { max_age: Some(10), ..none() };
    let by_time = [NOW.minus(61), NOW.minus(60), NOW.plus(10), NOW.plus(11)].map(|now| verdict(fresh(), now));
    assert_eq!(by_time, [Some(TimestampFuture), None, None, Some(TimestampStale)]);
    for (expected, reason) in [
        (Expected { nonce: Some(vec![0; 8].into()), ..none() }, NonceMissing),
        (Expected { model_id: Some("other".into()), ..none() }, ModelIdMismatch),
        (Expected { seen: [[1; 16]].into(), ..none() }, ReplayCti),
        (Expected { request_hash: other, ..none() }, RequestHashMismatch),
        (Expected { response_hash: other, ..none() }, ResponseHashMismatch),
        (Expected { attestation_doc_hash: other, ..none() }, AttestationDocHashMismatch),
        (Expected { security_mode: Some(SecurityMode::Production), ..none() }, SecurityModeMismatch),
        (Expected { production: true, ..none() }, EvaluationModeRejected),
    ] {
        assert_eq!(verdict(expected, NOW), Some(reason));
    }
}
