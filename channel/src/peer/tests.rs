use keyvouch_protocol::{
    Code, Digest, Namespace, Timestamp,
    appraisal::{Appraisal, Basis, Facts, Matched, claim},
    crypto::SigningKey,
    key_binding::Usage,
    result::{AttestationResult, Outcome, Renewed},
};

use super::*;

pub(crate) const NOW: Timestamp = Timestamp(1_800_000_000);

pub(crate) fn policy() -> Policy {
    Policy::new(&Namespace::default(), &["good"]).unwrap()
}

/// What a Verifier would say of an approved TDX guest that attested `statement`, after `change`.
pub(crate) fn appraised(statement: &Statement, change: impl FnOnce(&mut Renewed)) -> Appraised {
    let (key, mut facts) = (SigningKey::generate(), Facts::new("tdx", Basis::Hardware));
    facts.measurements = ["mrtd", "rtmr0", "rtmr1"].map(|name| (name.into(), "ab".repeat(48))).into();
    let vector = [claim::INSTANCE_IDENTITY, claim::EXECUTABLES, claim::HARDWARE].map(|name| (name.into(), 2));
    let references = vec![Matched { id: "1".into(), name: "good".into() }];
    let mut renewed = Renewed {
        namespace: Namespace::default(),
        audience: statement.audience.into(),
        nonce: statement.nonce.clone(),
        cnf: key.public(),
        appraisal: Appraisal { vector: vector.into(), facts, references },
        key_bindings: statement.keys.clone(),
        extensions: statement.extensions.clone(),
    };
    change(&mut renewed);
    let result = AttestationResult {
        issuer: "verifier".into(),
        subject: "guest".into(),
        issued_at: NOW,
        expires: NOW.plus(60),
        procedure_id: String::new(),
        outcome: Outcome::Renewed(renewed.into()),
    };
    Appraised { result: result.sign(&key), pin: Digest::default(), dev: false }
}

#[test]
fn each_part_of_a_statement_must_be_bound() {
    let statement = Statement::new("here", b"session", b"nonce")
        .with_key(vec![1].into(), Usage::AGREEMENT)
        .with_extension("x", b"1");
    let verdict = |change: fn(&mut Renewed), now| {
        statement.admit(appraised(&statement, change), &policy(), now).err().map(|refusal| refusal.error.code)
    };
    assert_eq!(verdict(|_| {}, NOW), None);
    assert_eq!(verdict(|_| {}, NOW.plus(60)), Some(Code::ResultExpired));
    let refused = |change, code| assert_eq!(verdict(change, NOW), Some(code));
    refused(|result| result.audience.push('!'), Code::AudienceMismatch);
    refused(|result| result.key_bindings[0].session_id.0.push(0), Code::SessionMismatch);
    refused(|result| result.nonce.0.push(0), Code::NonceMismatch);
    refused(|result| result.key_bindings[0].hash = Some(Digest::default()), Code::KeyClaimInvalid);
    refused(|result| result.key_bindings[0].value = None, Code::KeyMismatch);
    refused(|result| result.key_bindings.clear(), Code::KeyMismatch);
    refused(|result| result.key_bindings[0].usage = Usage::DISTRIBUTION, Code::UsageMismatch);
    refused(|result| result.extensions.clear(), Code::BindingInvalid);
    refused(|result| result.namespace = "other".parse().unwrap(), Code::NamespaceMismatch);
    refused(|result| result.appraisal.facts.basis = Basis::Simulated, Code::HardwareRequired);
    refused(|result| result.appraisal.facts.debug = true, Code::DebugEnabled);
    refused(|result| result.appraisal.references.clear(), Code::ReferenceNotAllowed);
}
