//! Renewal's five gates, and revocation.

use keyvouch_client::{
    api::{Expectation, ListQuery, NewCredential, NewReference, ReferenceSource},
    attester::Simulated,
    evidence_dir,
};
use keyvouch_protocol::{
    Code, Namespace, cbor,
    crypto::SigningKey,
    eca::{
        Phase1, ResultReply,
        renewal::{Handover, Proof, Terms},
    },
    enrol::{Credential, EnrolReply},
    key_binding::Usage,
    reply::route,
    result::{Outcome, SignedResult},
};

use crate::support::{
    vector,
    wire::{Enrolled, World, code},
};

async fn is_revoked(world: &World, id: &str) -> bool {
    let identities = world.admin.identities(&ListQuery::default()).await.unwrap().items;
    identities.iter().find(|identity| identity.id == id).unwrap().revoked.is_some()
}

#[tokio::test]
async fn a_result_echoes_the_terms_and_names_no_chip() {
    let world = World::start().await;
    let guest = world.guest().await;
    let terms = Terms {
        audience: "https://elsewhere.example".into(),
        nonce: vec![1; 8].into(),
        ..world.attempt(&guest).await.terms
    };
    let bytes = world.renew(&guest, &terms).await.unwrap();
    let result = SignedResult::verify(&bytes, &world.trust.keys().result_keys).unwrap();
    let Outcome::Renewed(renewed) = &result.claims().outcome else { panic!("{result:?}") };
    assert_eq!(result.claims().subject, guest.id);
    assert_eq!(
        result.claims().procedure_id,
        terms.challenge(&world.server.pin()).procedure_id(&[]).to_string()
    );
    assert_eq!(
        (&renewed.audience, &renewed.nonce, &renewed.key_bindings),
        (&terms.audience, &terms.nonce, &terms.key_bindings)
    );
    assert_eq!((renewed.cnf, renewed.appraisal.references[0].name.as_str()), (terms.cnf, "good"));

    let Proof::Hardware(evidence) = world.renewal(&guest, &terms).proof else { panic!() };
    let chip_id = &evidence.parts["report.bin"][0x1A0..0x1E0];
    for form in [chip_id, hex::encode(chip_id).as_bytes()] {
        assert!(!bytes.windows(form.len()).any(|window| window == form));
    }
    // It serves as the next Renewal Factor.
    world.renew(&guest, &Terms { renewal_factor: bytes, ..terms }).await.unwrap();
}

#[tokio::test]
async fn gate_1_the_renewal_factor_is_ours_successful_and_current() {
    let world = World::start().await;
    let guest = world.guest().await;
    let terms = world.attempt(&guest).await.terms;
    let claims =
        SignedResult::verify(&guest.first_result, &world.trust.keys().result_keys).unwrap().claims().clone();
    let mut altered = guest.first_result.clone();
    *altered.0.last_mut().unwrap() ^= 1;
    let junk = cbor::encode(&Phase1 { id: guest.factors.id, payload: vec![].into(), mac: vec![].into() });
    let failure = world.exchange::<ResultReply>(route::PHASE1, &junk).await.unwrap_err().result.unwrap();
    for renewal_factor in [claims.sign(&SigningKey::generate()).bytes().clone(), altered, failure] {
        assert_eq!(
            code(world.renew(&guest, &Terms { renewal_factor, ..terms.clone() }).await),
            Code::CredentialInvalid
        );
    }
    world.clock.advance(86_399);
    world.renew(&guest, &terms).await.unwrap();
    world.clock.advance(1);
    assert_eq!(code(world.renew(&guest, &world.attempt(&guest).await.terms).await), Code::CredentialInvalid);
}

#[tokio::test]
async fn gate_2_the_sender_continues_the_identity() {
    let world = World::start().await;
    let (guest, other) = (world.guest().await, world.guest().await);
    let terms = world.attempt(&guest).await.terms;
    let good = world.renewal(&guest, &terms);
    assert_eq!(code(world.submit(good.sign(&other.cnf)).await), Code::IdentityMismatch);
    for bad in [
        Terms { binding_factor: other.factors.binding, ..terms.clone() },
        Terms { namespace: "other".parse().unwrap(), ..terms.clone() },
    ] {
        assert_eq!(code(world.renew(&guest, &bad).await), Code::IdentityMismatch);
    }
    // A thief with the result, but with no handover, another identity's, or one that names another key.
    for handover in [None, Some(other.handover.clone()), Some(guest.handover.clone())] {
        let mut stolen = world.renewal(&other, &Terms { cnf: other.cnf.public(), ..terms.clone() });
        stolen.handover = handover;
        assert_eq!(code(world.submit(stolen.sign(&other.cnf)).await), Code::IdentityMismatch);
    }
    world.submit(good.sign(&guest.cnf)).await.unwrap();
}

#[tokio::test]
async fn the_bootstrap_key_is_worthless_once_a_key_is_pinned() {
    let world = World::start().await;
    let factors = world.enrol(&world.attester("good"), &Namespace::default()).await;
    let validator = world.phase1(&factors).await.unwrap();
    let mut guest = world.bootstrap(factors, world.attester("good"), Namespace::default()).await;
    world.renew(&guest, &world.attempt(&guest).await.terms).await.unwrap();

    let (_, derived) =
        keyvouch_protocol::eca::attester::phase3(&guest.factors, &validator, Default::default());
    guest.cnf = SigningKey::generate();
    guest.handover = Handover::new(derived, &guest.cnf.public());
    assert!(guest.handover.names(&guest.id, &guest.cnf.public()));
    assert_eq!(code(world.renew(&guest, &world.attempt(&guest).await.terms).await), Code::IdentityMismatch);
}

#[tokio::test]
async fn gate_3_a_changed_measurement_revokes_but_a_changed_policy_only_denies() {
    let world = World::start().await;
    let (mut changed, mut behind, steady) = (world.guest().await, world.guest().await, world.guest().await);
    let renew = async |guest| world.renew(guest, &world.attempt(guest).await.terms).await;

    changed.attester = world.attester("tampered");
    assert_eq!(code(renew(&changed).await), Code::MeasurementRejected);
    assert_eq!(code(renew(&changed).await), Code::IdentityRevoked);

    let mut simulation = world.simulation("good");
    simulation.updates_behind = 1;
    behind.attester = Simulated::snp(simulation).unwrap();
    assert_eq!(code(renew(&behind).await), Code::TcbOutOfDate);
    world.admin.revoke_reference(&"good".parse().unwrap()).await.unwrap();
    assert_eq!(code(renew(&steady).await), Code::MeasurementRejected);
    assert!(!is_revoked(&world, &behind.id).await && !is_revoked(&world, &steady.id).await);
}

#[tokio::test]
async fn gate_3_hardware_is_genuine_and_cannot_be_traded_for_a_mac() {
    let world = World::start().await;
    let guest = world.guest().await;
    let mut forged = world.renewal(&guest, &world.attempt(&guest).await.terms);
    let Proof::Hardware(evidence) = &mut forged.proof else { panic!() };
    evidence.parts.get_mut("report.bin").unwrap().0[0x90] ^= 1;
    assert_eq!(code(world.submit(forged.sign(&guest.cnf)).await), Code::ReportSignature);

    let mut downgraded = world.renewal(&guest, &world.attempt(&guest).await.terms);
    let procedure_id = downgraded.terms.challenge(&world.server.pin()).procedure_id(&[]);
    downgraded.proof = Proof::Software(guest.factors.prove(&procedure_id).to_vec().into());
    assert_eq!(code(world.submit(downgraded.sign(&guest.cnf)).await), Code::MeasurementRejected);
    assert!(!is_revoked(&world, &guest.id).await);
}

#[tokio::test]
async fn gate_4_the_report_vouches_for_every_term() {
    let world = World::start().await;
    let mut guest = world.guest().await;
    let other_factor = world.renew(&guest, &world.attempt(&guest).await.terms).await.unwrap();
    // Even a report of a tampered build revokes nobody while it is unbound.
    guest.attester = world.attester("tampered");
    let changes: [&dyn Fn(&mut Terms); 6] = [
        &|terms| terms.audience.push('x'),
        &|terms| terms.renewal_factor = other_factor.clone(),
        &|terms| terms.session_id.0[0] ^= 1,
        &|terms| terms.nonce.0[0] ^= 1,
        &|terms| terms.key_bindings[0].value.as_mut().unwrap().0[20] ^= 1,
        &|terms| terms.key_bindings[0].usage = Usage::AGREEMENT,
    ];
    for change in changes {
        let mut renewal = world.renewal(&guest, &world.attempt(&guest).await.terms);
        change(&mut renewal.terms);
        assert_eq!(code(world.submit(renewal.sign(&guest.cnf)).await), Code::BindingInvalid);
    }
    assert!(!is_revoked(&world, &guest.id).await);
}

#[tokio::test]
async fn gate_4_a_procedure_is_accepted_once_even_across_a_restart() {
    let world = World::start().await;
    let guest = world.guest().await;
    let terms = world.attempt(&guest).await.terms;
    world.renew(&guest, &terms).await.unwrap();
    let (records, world) = (world.records().await.len(), world.restart().await);
    world.clock.advance(7200);
    assert_eq!(code(world.renew(&guest, &terms).await), Code::ReplayDetected);
    assert_eq!(world.records().await.len(), records);
    assert!(!is_revoked(&world, &guest.id).await);
}

#[tokio::test]
async fn gate_4_without_hardware_the_mac_proves_the_instance_factor() {
    let world = World::start().await;
    let reference =
        NewReference::new("ci".parse().unwrap(), ReferenceSource::Values(Expectation::new("software")));
    world.admin.add_reference(&reference).await.unwrap();
    let issued = world.admin.issue_credential(&NewCredential::new(reference.name)).await.unwrap();
    let credential: Credential = str::from_utf8(issued.credential.0.expose()).unwrap().parse().unwrap();
    let guest = world.bootstrap(credential.factors, world.attester("good"), Namespace::default()).await;
    for flip in [1, 0] {
        let mut renewal = world.renewal(&guest, &world.attempt(&guest).await.terms);
        let mut mac = guest.factors.prove(&renewal.terms.challenge(&world.server.pin()).procedure_id(&[]));
        mac[0] ^= flip;
        renewal.proof = Proof::Software(mac.to_vec().into());
        let outcome = world.submit(renewal.sign(&guest.cnf)).await.map(drop).map_err(|error| error.code);
        assert_eq!(outcome, if flip == 0 { Ok(()) } else { Err(Code::BindingInvalid) });
    }
}

#[tokio::test]
async fn gate_5_the_timestamp_is_within_a_minute() {
    let world = World::start().await;
    let guest = world.guest().await;
    for (offset, expected) in [(-61, Err(Code::TimeExpired)), (61, Err(Code::TimeExpired)), (60, Ok(()))] {
        let mut renewal = world.renewal(&guest, &world.attempt(&guest).await.terms);
        renewal.timestamp.0 = renewal.timestamp.0.strict_add_signed(offset);
        assert_eq!(
            world.submit(renewal.sign(&guest.cnf)).await.map(drop).map_err(|error| error.code),
            expected
        );
    }
}

#[tokio::test]
async fn a_refused_renewal_is_recorded_and_one_that_meets_an_outage_is_not() {
    let world = World::start().await;
    let (guest, mut simulation) = (world.guest().await, world.simulation("good"));
    let mut late = world.renewal(&guest, &world.attempt(&guest).await.terms);
    late.timestamp = late.timestamp.minus(61);
    assert!(world.submit(late.sign(&guest.cnf)).await.unwrap_err().id.is_some());

    simulation.no_certificates = true;
    let guest = Enrolled { attester: Simulated::snp(simulation).unwrap(), ..guest };
    let outage = world.renew(&guest, &world.attempt(&guest).await.terms).await.unwrap_err();
    assert_eq!((outage.code, outage.id), (Code::EndorsementMissing, None));
}

#[tokio::test]
async fn an_operators_revocation_bars_the_whole_instance() {
    let world = World::start().await;
    let (guest, spare) = (world.guest().await, world.guest().await);
    let mut simulation = world.simulation("good");
    simulation.instance = "another".into();
    let attester = Simulated::snp(simulation).unwrap();
    let mut neighbour = world
        .bootstrap(world.enrol(&attester, &Namespace::default()).await, attester, Namespace::default())
        .await;
    world.admin.revoke_identity(&guest.id).await.unwrap();

    for revoked in [&guest, &spare] {
        assert_eq!(
            code(world.renew(revoked, &world.attempt(revoked).await.terms).await),
            Code::IdentityRevoked
        );
    }
    let (again, _) = world.enrol_request(&guest.attester, &Namespace::default()).await;
    assert_eq!(
        code(world.post::<EnrolReply>(route::ENROL, &cbor::encode(&again)).await),
        Code::IdentityRevoked
    );
    world.renew(&neighbour, &world.attempt(&neighbour).await.terms).await.unwrap();
    // Nor can it carry on under an identity that it got from a neighbour.
    neighbour.attester = guest.attester;
    assert_eq!(
        code(world.renew(&neighbour, &world.attempt(&neighbour).await.terms).await),
        Code::IdentityRevoked
    );
}

#[tokio::test]
#[ignore = "needs KEYVOUCH_VECTORS"]
async fn a_captured_report_is_authentic_but_not_bound() {
    let world = World::start().await;
    let guest = world.guest().await;
    let captured = evidence_dir::load(&vector("hardware/snp/genoa-v5-vcek")).unwrap();
    for approved in [false, true] {
        if approved {
            let reference =
                NewReference::new("real".parse().unwrap(), ReferenceSource::Evidence(captured.clone()));
            world.admin.add_reference(&reference).await.unwrap();
        }
        let mut renewal = world.renewal(&guest, &world.attempt(&guest).await.terms);
        renewal.proof = Proof::Hardware(captured.clone());
        let refusal = world.submit(renewal.sign(&guest.cnf)).await.unwrap_err();
        assert_eq!(refusal.code, Code::BindingInvalid);
        assert!(refusal.detail.starts_with("the report is authentic"));
    }
}
