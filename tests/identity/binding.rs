//! What the broker demands of a workload's key, message by message.

use keyvouch_protocol::{
    Bytes, Code, Result, cbor,
    crypto::{SigningKey, b64u},
    eca::{ResultReply, renewal::Terms},
    key_binding::{KeyBinding, Usage},
    release::Operation,
    reply::route,
    wimse::{EvidenceRequest, Form, KeyStatement, WorkloadKey},
};

use crate::support::wire::{World, code};

fn new_key() -> WorkloadKey {
    SigningKey::generate().public().into()
}

#[tokio::test]
async fn a_wit_carries_only_a_key_that_was_attested_for_it() {
    let world = World::start().await;
    let (guest, key) = (world.guest().await, new_key());
    let ask = async |name: &str, binding: &dyn Fn(&Bytes) -> KeyBinding| {
        let mut attempt = world.attempt(&guest).await;
        attempt.terms.key_bindings.push(binding(&attempt.session.id));
        let mut request = world.background_check(&guest, &attempt);
        request.operations =
            vec![Operation::Issue { key: name.parse().unwrap(), form: Form::Wit { key: key.to_der() } }];
        world.release(&request.sign(&guest.cnf), &attempt).await
    };
    assert_eq!(ask("good", &|session| key.binding(session)).await.unwrap().len(), 1);
    assert_eq!(code(ask("good", &|session| new_key().binding(session)).await), Code::KeyMismatch);
    assert_eq!(code(ask("good", &|_| key.binding(&Bytes::default())).await), Code::KeyMismatch);
    let misused = |session: &Bytes| KeyBinding { usage: Usage::RECEIPT, ..key.binding(session) };
    assert_eq!(code(ask("good", &misused).await), Code::KeyMismatch);
    for name in ["k", "s", "another", "team/good"] {
        assert_eq!(code(ask(name, &|session| key.binding(session)).await), Code::AccessDenied, "{name}");
    }
}

#[tokio::test]
async fn a_callers_evidence_is_recent_and_about_its_own_key_and_jti() {
    let world = World::start().await;
    let (guest, private) = (world.guest().await, SigningKey::generate());
    let key = WorkloadKey::from(private.public());
    let confirm = |terms: &mut Terms| {
        terms.key_bindings = vec![key.binding(&terms.session_id)];
        let statement = KeyStatement::sign(&private, &terms.audience, &terms.session_id, &terms.nonce);
        terms.extensions.insert(KeyStatement::NAME.into(), statement.into());
    };
    let submit =
        async |change: &dyn Fn(&mut Terms), ask: &dyn Fn(&mut EvidenceRequest)| -> Result<ResultReply> {
            let mut terms = world.attempt(&guest).await.terms;
            confirm(&mut terms);
            change(&mut terms);
            let evidence = world.renewal(&guest, &terms).sign(&guest.cnf);
            let mut request = EvidenceRequest { evidence, jti: b64u(&terms.nonce), key: key.to_der() };
            ask(&mut request);
            world.post(route::WORKLOAD_EVIDENCE, &cbor::encode(&request)).await
        };
    assert!(submit(&|_| {}, &|_| {}).await.is_ok());
    assert_eq!(code(submit(&|_| {}, &|request| request.jti = "another".into()).await), Code::NonceMismatch);
    assert_eq!(code(submit(&|_| {}, &|request| request.key = new_key().to_der()).await), Code::KeyMismatch);
    assert_eq!(code(submit(&|terms| terms.extensions.clear(), &|_| {}).await), Code::KeyMismatch);
    assert_eq!(code(submit(&|terms| terms.key_bindings.clear(), &|_| {}).await), Code::KeyMismatch);
    // Another guest's statement, seen on its way.
    assert_eq!(code(submit(&|terms| terms.nonce.0.push(0), &|_| {}).await), Code::PossessionInvalid);

    // A report made in advance, under a timestamp that is written only now.
    let invented = |terms: &mut Terms| {
        terms.session_id = vec![1; 41].into();
        confirm(terms);
    };
    assert_eq!(code(submit(&invented, &|_| {}).await), Code::SessionInvalid);
    assert_eq!(code(submit(&|_| world.clock.advance(120), &|_| {}).await), Code::SessionExpired);
}
