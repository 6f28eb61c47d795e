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
    kbs::{Handshake, SignedHandshake},
    key_binding::KeyBinding,
    reference::{Expectation, Reference},
    release::{Attestation, Operation, ReceivedRequest, ReleaseRequest},
    result::{AttestationResult, Outcome, Renewed},
    session::SessionKey,
};

use crate::{Ask, Denial, Grant, Policy, Standing, authorize, authorize_rewrap};

const NOW: Timestamp = Timestamp(1000);

/// Decides a good request for a secret, after `change`. The error is the operator's code.
fn decide(change: impl FnOnce(&mut Appraisal, &mut Rules)) -> Result<(), Code> {
    decide_on(|_| (), change).map(drop).map_err(|denial| denial.cause.code)
}

fn decide_on(
    change_version: impl FnOnce(&mut VersionInfo),
    change: impl FnOnce(&mut Appraisal, &mut Rules),
) -> Result<Grant, Box<Denial>> {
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
    let mut key = KeyInfo::builder().name(name).kind(KeyType::Secret).rules(rules).created(NOW).build();
    key.revision = 7;
    let references = &[Reference::builder()
        .id("1".into())
        .name("good".parse().unwrap())
        .expects(Expectation::new("snp"))
        .created(NOW)
        .build()];
    let versions = &mut [VersionInfo::builder().version(1).created(NOW).build()];
    change_version(&mut versions[0]);
    let standing = Standing { references, credential: None, active: true, trustee: None, dev: false };
    authorize(bound, &standing, |_| Some(Ask { key: &key, versions, policy: policy.as_ref() }), NOW)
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
    assert_eq!(with(&format!("tcb:OutOfDate@{NOW}")), Ok(()));
    assert_eq!(with(&format!("tcb:OutOfDate@{}", NOW.minus(1))), Err(Code::TcbOutOfDate));
    assert_eq!(with(&format!("tcb:SWHardeningNeeded@{NOW}")), Err(Code::TcbOutOfDate));
}

#[test]
fn accepting_debug_guests_accepts_what_that_does_to_their_appraisal() {
    let outcome = decide(|appraisal, rules| {
        appraisal.facts.debug = true;
        appraisal.vector.insert(claim::CONFIGURATION.into(), 96);
        rules.accept.insert("debug".parse().unwrap());
    });
    assert_eq!(outcome, Ok(()));
}

#[test]
fn only_an_enabled_version_is_granted() {
    let grant = decide_on(|_| (), |_, _| ()).unwrap();
    let permit = &grant.permits()[0];
    assert_eq!((permit.revision(), &*permit.record().actor), (7, "identity:guest"));
    type Change = fn(&mut VersionInfo);
    let changes: [(Change, Code); _] = [
        (|version| version.version = 2, Code::KeyNotFound),
        (|version| version.enabled = false, Code::VersionDisabled),
        (|version| version.destroyed = true, Code::KeyDestroyed),
        (|version| version.destroy_at = Some(NOW.plus(9)), Code::KeyDestroyed),
    ];
    for (change, code) in changes {
        let denial = decide_on(change, |_, _| ()).unwrap_err();
        assert_eq!((denial.cause.code, denial.checks.last().unwrap().passed), (code, false));
    }
}

#[test]
fn a_star_that_is_meant_for_trustees_guests_admits_no_other() {
    let with = |accept: &str| {
        let star = |_: &mut Appraisal, rules: &mut Rules| {
            rules.allow = vec![Matched { id: Rules::ANY.into(), name: Rules::ANY.into() }];
            rules.accept.insert(accept.parse().unwrap());
        };
        decide_on(|_| (), star)
            .map(drop)
            .map_err(|denial| (denial.cause.code, denial.checks.last().unwrap().passed))
    };
    assert_eq!([with("debug"), with("kbs")], [Ok(()), Err((Code::ReferenceNotAllowed, false))]);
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
    let denial =
        decide_on(|_| (), |_, rules| rules.policy = Some("package p\nallow := false".into())).unwrap_err();
    assert_eq!(crate::reference::failures(&denial.checks).count(), 1, "only the policy is blamed");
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
    let [ours, other] = [(); 2].map(|()| SessionKey(Secret::random(32)));
    let (_, stored) = handshake.sign(&ours).unwrap();
    let signed = SignedHandshake::verify(&stored, [&other, &ours]).unwrap();
    assert_eq!(SignedHandshake::verify(&stored, [&other]).unwrap_err().code, Code::ResultInvalid);
    for at in 0..stored.len() {
        let mut changed = stored.clone();
        changed[at] ^= 1;
        for bad in [&changed, &stored[..at]] {
            assert_eq!(SignedHandshake::verify(bad, [&ours]).unwrap_err().code, Code::ResultInvalid);
        }
    }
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
