//! The gates that our own Verifier's results cannot be made to fail, with results that are signed here.

use keyvouch_protocol::{
    Code, Name, Secret, Timestamp,
    admin::{KeyInfo, KeyType, Rules, VersionInfo},
    appraisal::{Appraisal, Basis, Facts, Matched, claim},
    bind::{authenticate, bind, bind_kbs},
    crypto::SigningKey,
    edek::Edek,
    hpke::{PrivateKey, Suite},
    jwe,
    kbs::Handshake,
    key_binding::KeyBinding,
    reference::{Expectation, Reference},
    release::{Attestation, Operation, ReceivedRequest, ReleaseRequest},
    result::{AttestationResult, Outcome, Renewed},
    session::SessionKey,
};

use crate::{Ask, Policy, Standing, authorize, authorize_rewrap};

const NOW: Timestamp = Timestamp(1000);

/// Decides a good request for a secret, after `change`. The error is the operator's code.
fn decide(change: impl FnOnce(&mut Appraisal, &mut Rules)) -> Result<(), Code> {
    let (name, matched): (Name, _) = ("s".parse().unwrap(), Matched { id: "1".into(), name: "good".into() });
    let vector = [claim::INSTANCE_IDENTITY, claim::EXECUTABLES, claim::HARDWARE, claim::CONFIGURATION]
        .map(|name| (name.into(), 2));
    let mut appraisal = Appraisal {
        vector: vector.into(),
        facts: Facts::new("snp", Basis::Hardware),
        references: vec![matched.clone()],
    };
    let mut rules = Rules::default();
    rules.allow.push(matched);
    change(&mut appraisal, &mut rules);

    let (sessions, cnf) = (SessionKey(Secret::random(32)), SigningKey::generate());
    let session = sessions.issue(NOW.plus(1));
    let binding = KeyBinding::for_distribution(PrivateKey::generate(Suite::X25519).public(), &session.id);
    let (recipient, key_bindings) = (binding.key_hash().unwrap(), vec![binding]);
    let renewed = Renewed {
        extensions: Default::default(),
        namespace: name.namespace().clone(),
        audience: "us".into(),
        nonce: session.nonce,
        cnf: cnf.public(),
        appraisal,
        key_bindings,
    };
    let (issuer, subject, procedure_id, outcome) =
        ("us".into(), "guest".into(), "1".into(), Outcome::Renewed(renewed.into()));
    let result =
        AttestationResult { issuer, subject, issued_at: NOW, expires: NOW.plus(1), procedure_id, outcome }
            .sign(&SigningKey::generate());
    let (attestation, operations) =
        (Attestation::Result(result.bytes().clone()), vec![Operation::FetchSecret { key: name.clone() }]);
    let request =
        ReleaseRequest { session_id: session.id.clone(), attestation, recipient, operations }.sign(&cnf);
    let holder = authenticate(ReceivedRequest::parse(&request).unwrap(), result, NOW).unwrap();
    let bound = bind(holder, sessions.open(&session.id, NOW).unwrap(), "us", None).unwrap();

    let policy = rules.policy.as_deref().and_then(|source| Policy::compile(source).ok());
    let key = KeyInfo::builder().name(name).kind(KeyType::Secret).rules(rules).created(NOW).build();
    let references = &[Reference::builder()
        .id("1".into())
        .name("good".parse().unwrap())
        .expects(Expectation::new("snp"))
        .created(NOW)
        .build()];
    let versions = &[VersionInfo::builder().version(1).created(NOW).build()];
    let standing = Standing { references, credential: None, active: true, trustee: None, dev: false };
    let decision =
        authorize(bound, &standing, |_| Some(Ask { key: &key, versions, policy: policy.as_ref() }), NOW);
    decision.map(drop).map_err(|denial| denial.cause.code)
}

#[test]
fn a_degraded_or_unknown_appraisal_is_refused() {
    assert_eq!(decide(|_, _| ()), Ok(()));
    for name in [claim::INSTANCE_IDENTITY, claim::EXECUTABLES, claim::HARDWARE] {
        assert_eq!(
            decide(|appraisal, _| _ = appraisal.vector.remove(name)),
            Err(Code::AppraisalDegraded),
            "{name}"
        );
    }
    for name in [claim::EXECUTABLES, claim::HARDWARE, claim::CONFIGURATION, "file-system"] {
        for value in [-128, -33, -1, 0, 1, 32, 99] {
            let outcome = decide(|appraisal, _| _ = appraisal.vector.insert(name.into(), value));
            assert_eq!(outcome, Err(Code::AppraisalDegraded), "{name} {value}");
        }
    }
}

#[test]
fn a_tcb_status_needs_its_own_exception() {
    let with = |accept: &str| {
        decide(|appraisal, rules| {
            appraisal.facts.tcb_status = Some("OutOfDate".into());
            appraisal.vector.insert(claim::HARDWARE.into(), 32);
            rules.accept.insert(accept.parse().unwrap());
        })
    };
    assert_eq!(with("tcb:OutOfDate"), Ok(()));
    assert_eq!(with("tcb:SWHardeningNeeded"), Err(Code::TcbOutOfDate));
    assert_eq!(with("debug"), Err(Code::TcbOutOfDate));
}

#[test]
fn a_reference_is_known_by_its_id_and_not_its_name() {
    assert_eq!(
        decide(|appraisal, _| appraisal.references[0].id = "2".into()),
        Err(Code::ReferenceNotAllowed)
    );
    assert_eq!(decide(|_, rules| rules.allow.clear()), Err(Code::ReferenceNotAllowed));
}

#[test]
fn only_true_allows_and_rego_cannot_widen() {
    let with = |rule: &str| decide(|_, rules| rules.policy = Some(format!("package p\n{rule}")));
    assert_eq!(
        with(
            r#"allow if { input.operation == "fetch-secret"; input.guest.platform == "snp"; input.key.name == "s" }"#
        ),
        Ok(())
    );
    for denying in ["allow := false", "allow if input.absent", "allow := 1", "allow := \"true\""] {
        assert_eq!(with(denying), Err(Code::PolicyDenied), "{denying}");
    }
    for failing in ["allow if not startswith(1, 2)", "allow if {"] {
        assert_eq!(with(failing), Err(Code::PolicyError), "{failing}");
    }
    let widening = decide(|appraisal, rules| {
        (appraisal.facts.debug, rules.policy) = (true, Some("package p\nallow := true".into()))
    });
    assert_eq!(widening, Err(Code::DebugEnabled));
}

#[test]
fn a_handshake_binds_only_its_own_guest_until_it_expires() {
    let key = serde_json::from_value(jwe::PrivateKey::generate().unwrap().jwk().clone()).unwrap();
    let facts = Facts::new("snp", Basis::Hardware);
    let handshake = Handshake {
        id: Default::default(),
        issued_at: NOW,
        expires: NOW.plus(1),
        facts: facts.clone(),
        instance: None,
        key,
        annotated: Vec::new(),
    };
    let (signed, _) = handshake.sign(&SigningKey::generate()).unwrap();
    let bind = |facts, now| {
        let appraisal = Appraisal { vector: Default::default(), facts, references: Vec::new() };
        bind_kbs(&signed, &appraisal, "s".parse().unwrap(), now).map(drop).map_err(|error| error.code)
    };
    assert_eq!(bind(facts.clone(), NOW), Ok(()));
    assert_eq!(bind(facts, NOW.plus(1)), Err(Code::ResultExpired));
    assert_eq!(bind(Facts::new("tdx", Basis::Hardware), NOW), Err(Code::ResultInvalid));
}

#[test]
fn an_administrator_rewraps_only_under_the_key_that_was_looked_up() {
    let key = KeyInfo::builder()
        .name("k".parse().unwrap())
        .kind(KeyType::Aes256)
        .rules(Rules::default())
        .created(NOW)
        .build();
    let ask =
        Ask { key: &key, versions: &[VersionInfo::builder().version(1).created(NOW).build()], policy: None };
    let rewrap = |name: &str| {
        let edek = Edek::new(&name.parse().unwrap(), 1, vec![0]).to_bytes();
        authorize_rewrap("admin:a", ask, edek, Default::default(), NOW).map(drop).map_err(|error| error.code)
    };
    assert_eq!([rewrap("k"), rewrap("other")], [Ok(()), Err(Code::EdekInvalid)]);
}
