use keyvouch_client::Model;
use keyvouch_protocol::Code;

use super::*;
use crate::peer::{
    Attestation,
    tests::{NOW, appraised, policy},
};

fn until_confirmation(suite: Suite) -> (Responder, Confirming, Vec<u8>) {
    let (initiator, offer) = Initiator::new(suite, Model::Passport);
    let responder = Responder::new(&offer).unwrap();
    let unverified = initiator.receive(&responder.answer(&Attestation::Result(vec![0].into()))).unwrap();
    let (confirming, confirmation) =
        unverified.admit(appraised(responder.statement(), |_| {}), &policy(), NOW).unwrap();
    (responder, confirming, confirmation)
}

fn channel(suite: Suite) -> (Client, Server) {
    let (responder, confirming, confirmation) = until_confirmation(suite);
    let (server, proof) = responder.confirm(&confirmation).unwrap();
    (confirming.finish(&proof).unwrap(), server)
}

fn request(client: &Client) -> (u64, Vec<u8>, Opener) {
    let ((number, sealer, opener), mut wire) = (client.stream(), Vec::new());
    sealer.end(b"prompt", &mut wire).unwrap();
    (number, wire, opener)
}

fn deliver(server: &Server, number: u64, wire: &[u8]) -> Result<Sealer, Code> {
    let mut arriving = server.stream(number);
    let record = arriving.open(&mut &wire[..]).map_err(|error| error.code)?;
    assert_eq!(record.unwrap().plaintext, b"prompt");
    server.accept(arriving).map(|(_, sealer)| sealer).map_err(|error| error.code)
}

#[test]
fn every_suite_carries_both_directions() {
    for suite in [Suite::Hybrid, Suite::X25519, Suite::P384] {
        let (client, server) = channel(suite);
        let ((number, wire, mut opener), mut back) = (request(&client), Vec::new());
        deliver(&server, number, &wire).unwrap().end(b"answer", &mut back).unwrap();
        assert_eq!(opener.open(&mut &back[..]).unwrap().unwrap().plaintext, b"answer");

        // Neither a reflection nor another stream's answer opens.
        let (_, wire, mut opener) = request(&client);
        assert!(opener.open(&mut &wire[..]).is_err() && request(&client).2.open(&mut &back[..]).is_err());
    }
}

#[test]
fn each_end_needs_the_others_proof() {
    let ((responder, confirming, _), (other, _, foreign)) =
        (until_confirmation(Suite::X25519), until_confirmation(Suite::X25519));
    assert_eq!(responder.confirm(&foreign).unwrap_err().code, Code::HandshakeInvalid);
    assert_eq!(
        confirming.finish(&other.confirm(&foreign).unwrap().1).unwrap_err().code,
        Code::HandshakeInvalid
    );
}

#[test]
fn a_stream_is_accepted_once_however_late() {
    let (client, server) = channel(Suite::X25519);
    let requests: Vec<_> = (0..1100).map(|_| request(&client)).collect();
    let delivered = |at: usize| deliver(&server, requests[at].0, &requests[at].1).map(drop);
    assert_eq!(server.accept(server.stream(1)).unwrap_err().code, Code::RecordInvalid);
    assert_eq!(deliver(&server, 1, &requests[2].1).unwrap_err(), Code::RecordInvalid);
    assert_eq!([2, 1, 2].map(delivered), [Ok(()), Ok(()), Err(Code::RecordInvalid)]);
    (3..1100).for_each(|at| delivered(at).unwrap());
    assert!((0..1100).all(|at| delivered(at) == Err(Code::RecordInvalid)));
}

#[test]
fn an_answer_to_one_challenge_does_not_pass_for_the_next() {
    let (client, server) = channel(Suite::X25519);
    let (nonce, statement) = client.challenge();
    let answer = || appraised(&server.challenged(&nonce), |_| {});
    assert!(statement.admit(answer(), &policy(), NOW).is_ok());
    assert_eq!(
        client.challenge().1.admit(answer(), &policy(), NOW).unwrap_err().error.code,
        Code::NonceMismatch
    );
}

#[test]
fn a_bad_offer_is_refused() {
    let good: Offer = cbor::decode(&Initiator::new(Suite::X25519, Model::Passport).1).unwrap();
    let mut zero = good.share.to_vec();
    zero.iter_mut().rev().take(32).for_each(|byte| *byte = 0);
    for (offer, code) in [
        (Offer { version: 2, ..good.clone() }, Code::UnsupportedVersion),
        (Offer { share: vec![0xa0].into(), ..good.clone() }, Code::Malformed),
        (Offer { share: zero.into(), ..good }, Code::HandshakeInvalid),
    ] {
        assert_eq!(Responder::new(&cbor::encode(&offer)).unwrap_err().code, code);
    }
}
