use std::sync::Arc;

use keyvouch_protocol::{Code, Result};
use rustls::{
    ClientConnection, Connection, ServerConnection, crypto::aws_lc_rs::default_provider,
    pki_types::PrivateKeyDer, sign::CertifiedKey,
};

use super::*;
use crate::{
    peer::{
        Attestation, Statement,
        tests::{NOW, appraised, policy},
    },
    tunnel::tls,
};

fn unconnected() -> (ClientConnection, ServerConnection) {
    let client = ClientConnection::new(tls::client_config().unwrap(), "keyvouch".try_into().unwrap());
    let server = ServerConnection::new(tls::server_config(&Identity::generate().unwrap()).unwrap());
    (client.unwrap(), server.unwrap())
}

fn connected() -> (ClientConnection, ServerConnection) {
    let (client, server) = unconnected();
    let mut ends = [Connection::Client(client), Connection::Server(server)];
    for _ in 0..4 {
        let mut flight = Vec::new();
        while ends[0].write_tls(&mut flight).unwrap() > 0 {}
        let mut unread = &flight[..];
        while !unread.is_empty() {
            ends[1].read_tls(&mut unread).unwrap();
            ends[1].process_new_packets().unwrap();
        }
        ends.reverse();
    }
    let [Connection::Client(client), Connection::Server(server)] = ends else {
        panic!("the ends are swapped")
    };
    (client, server)
}

/// What the prover would attest, and its authenticator.
fn prove(end: End<'_>, request: &[u8], identity: &Identity) -> (Statement, Vec<u8>) {
    let prover = Prover::new(end, request, identity).unwrap();
    (prover.statement().clone(), prover.authenticate(&Attestation::Evidence(vec![7].into())).unwrap())
}

fn judge(challenge: Challenge, attested: &Statement, authenticator: &[u8]) -> Result<()> {
    let (statement, _) = challenge.verify(authenticator)?;
    Ok(statement.admit(appraised(attested, |_| {}), &policy(), NOW).map(drop)?)
}

#[test]
fn either_end_attests_again_and_again_with_each_kind_of_key() {
    let (client, server) = connected();
    for algorithm in [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ED25519] {
        let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
        let chain = vec![rcgen::CertificateParams::default().self_signed(&key).unwrap().der().clone(); 2];
        let key = CertifiedKey::from_der(
            chain,
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
            &default_provider(),
        );
        let identity = Identity::from(Arc::new(key.unwrap()));
        for (asker, attester) in
            [(End::from(&client), End::from(&server)), (End::from(&server), End::from(&client))]
        {
            let (challenge, request) = Challenge::new(asker).unwrap();
            let (attested, authenticator) = prove(attester, &request, &identity);
            assert_eq!(judge(challenge, &attested, &authenticator), Ok(()));
        }
    }
}

#[test]
fn nothing_can_be_relayed_from_another_connection() {
    let ((victim, impostor), (_, guest), identity) =
        (connected(), connected(), Identity::generate().unwrap());

    // The whole authenticator.
    let (challenge, request) = Challenge::new(&victim).unwrap();
    let (attested, relayed) = prove((&guest).into(), &request, &identity);
    assert_eq!(judge(challenge, &attested, &relayed).unwrap_err().code, Code::AuthenticatorInvalid);

    // The guest's Evidence for the same context, in the impostor's own authenticator, even under the guest's key.
    let (challenge, request) = Challenge::new(&victim).unwrap();
    let (attested, _) = prove((&guest).into(), &request, &identity);
    let (_, own) = prove((&impostor).into(), &request, &identity);
    assert_eq!(judge(challenge, &attested, &own).unwrap_err().code, Code::NonceMismatch);
}

#[test]
fn the_evidence_is_bound_to_the_key_that_signs() {
    let ((client, server), [ours, other]) = (connected(), [(); 2].map(|()| Identity::generate().unwrap()));
    let (challenge, request) = Challenge::new(&client).unwrap();
    let ((attested, _), (_, authenticator)) =
        (prove((&server).into(), &request, &ours), prove((&server).into(), &request, &other));
    assert_eq!(judge(challenge, &attested, &authenticator).unwrap_err().code, Code::NonceMismatch);

    let borrowed = Identity(CertifiedKey::new(ours.0.cert.clone(), Arc::clone(&other.0.key)).into());
    let (challenge, request) = Challenge::new(&client).unwrap();
    let (attested, authenticator) = prove((&server).into(), &request, &borrowed);
    assert!(judge(challenge, &attested, &authenticator).unwrap_err().detail.contains("did not sign"));
}

#[test]
fn an_altered_replayed_or_declined_authenticator_is_refused() {
    let ((client, server), identity) = (connected(), Identity::generate().unwrap());
    let changes: [fn(&mut Vec<u8>); 5] = [
        Vec::clear,
        |bytes| bytes.push(0),
        |bytes| bytes.truncate(100),
        |bytes| bytes[60] ^= 1,
        |bytes| *bytes.last_mut().unwrap() ^= 1,
    ];
    for change in changes {
        let (challenge, request) = Challenge::new(&client).unwrap();
        let (_, mut authenticator) = prove((&server).into(), &request, &identity);
        let later = Challenge::new(&client).unwrap().0;
        assert_eq!(later.verify(&authenticator).unwrap_err().code, Code::AuthenticatorInvalid);
        change(&mut authenticator);
        assert_eq!(challenge.verify(&authenticator).unwrap_err().code, Code::AuthenticatorInvalid);
    }
    let (challenge, request) = Challenge::new(&client).unwrap();
    let declined = Prover::new(&server, &request, &identity).unwrap().decline();
    assert!(challenge.verify(&declined).unwrap_err().detail.contains("declined"));
}

#[test]
fn bad_requests_and_unfinished_handshakes_are_refused() {
    let ((client, server), identity) = (connected(), Identity::generate().unwrap());
    let (_, request) = Challenge::new(&client).unwrap();
    assert_eq!(Prover::new(&client, &request, &identity).unwrap_err().code, Code::Malformed);
    for length in 0..request.len() {
        assert_eq!(Prover::new(&server, &request[..length], &identity).unwrap_err().code, Code::Malformed);
    }
    let too_much = Attestation::Evidence(vec![0; 1 << 16].into());
    let refused = Prover::new(&server, &request, &identity).unwrap().authenticate(&too_much);
    assert_eq!(refused.unwrap_err().code, Code::LimitExceeded);
    assert_eq!(Challenge::new(&unconnected().0).unwrap_err().code, Code::AuthenticatorInvalid);
}
