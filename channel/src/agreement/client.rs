//! The client, which is the Relying Party. Each state consumes the last, and a failure wipes its secret.

use std::sync::atomic::{AtomicU64, Ordering};

use keyvouch_client::Model;
use keyvouch_protocol::{
    Bytes, Code, Error, Result, Timestamp,
    agreement::{Answer, ClientShare, Confirmation, Offer, Opener, Schedule, Sealer, Side, VERSION},
    cbor, crypto, ensure,
    hpke::Suite,
};

use crate::peer::{Admitted, Appraised, Attestation, Policy, Refusal, Statement};

/// A client that has made its offer.
#[derive(Debug)]
pub struct Initiator {
    offer: Offer,
    share: ClientShare,
}

impl Initiator {
    /// Makes a session id, a nonce and a share, and the offer that carries them.
    pub fn new(suite: Suite, model: Model) -> (Self, Vec<u8>) {
        let share = ClientShare::generate(suite);
        let offer = Offer {
            version: VERSION,
            session_id: crypto::random(),
            nonce: crypto::random(),
            share: share.public(),
            passport: model == Model::Passport,
        };
        let message = cbor::encode(&offer);
        (Self { offer, share }, message)
    }

    /// The name of the channel.
    pub fn session_id(&self) -> [u8; 16] {
        self.offer.session_id
    }

    /// Reads the server's answer.
    pub fn receive(self, answer: &[u8]) -> Result<Unverified> {
        let invalid = |error: Error| error.as_code(Code::HandshakeInvalid).about("the server's answer");
        let Answer { share, attestation } = cbor::decode(answer).map_err(invalid)?;
        Ok(Unverified {
            statement: super::statement(&self.offer, self.share.suite(), &share).map_err(invalid)?,
            attestation: Attestation::from_cmw(&attestation).map_err(invalid)?,
            server_share: share,
            initiator: self,
        })
    }
}

/// A client with an answer that anyone could have written.
#[derive(Debug)]
pub struct Unverified {
    initiator: Initiator,
    server_share: Bytes,
    statement: Statement,
    attestation: Attestation,
}

impl Unverified {
    /// What to take to the Verifier.
    pub fn attestation(&self) -> &Attestation {
        &self.attestation
    }

    /// Derives the channel's secret if the result binds this exchange and passes `policy`,
    /// and gives the confirmation to send.
    pub fn admit(
        self,
        appraised: Appraised,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<(Confirming, Vec<u8>), Refusal> {
        let Self { initiator: Initiator { offer, share }, server_share, statement, .. } = self;
        let peer = statement.admit(appraised, policy, now)?;
        let schedule = Schedule::new(share.agree(&server_share)?, &offer, &server_share, peer.result());
        let confirmation =
            Confirmation { result: peer.result().clone(), proof: schedule.proof(Side::Client) };
        let client = Client { schedule, statement, peer, next_stream: AtomicU64::new(0) };
        Ok((Confirming(client), cbor::encode(&confirmation)))
    }
}

/// A client that waits for the server to show that it holds the same secret.
#[derive(Debug)]
pub struct Confirming(Client);

impl Confirming {
    /// Checks the server's proof.
    pub fn finish(self, proof: &[u8]) -> Result<Client> {
        let agreed = crypto::same(proof, &self.0.schedule.proof(Side::Server));
        ensure!(agreed, HandshakeInvalid, "the server does not hold the channel's secret");
        Ok(self.0)
    }
}

/// The client's end of a channel to an admitted server.
#[derive(Debug)]
pub struct Client {
    schedule: Schedule,
    statement: Statement,
    peer: Admitted,
    next_stream: AtomicU64,
}

impl Client {
    /// The server, as it was when the channel opened.
    pub fn peer(&self) -> &Admitted {
        &self.peer
    }

    /// A new stream: the number to send beside it, and its two directions.
    pub fn stream(&self) -> (u64, Sealer, Opener) {
        let number = self.next_stream.fetch_add(1, Ordering::Relaxed);
        (number, self.schedule.sealer(Side::Client, number), self.schedule.opener(Side::Server, number))
    }

    /// A nonce for [`Server::challenged`](super::Server::challenged), and what the answer has to bind.
    pub fn challenge(&self) -> ([u8; 32], Statement) {
        let nonce = crypto::random();
        (nonce, self.statement.clone().with_nonce(&nonce))
    }
}
