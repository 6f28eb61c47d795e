//! The server, which is the Attester.

use std::{collections::BTreeSet, sync::Mutex};

use keyvouch_client::Model;
use keyvouch_protocol::{
    Bytes, Result, Secret,
    agreement::{Answer, Confirmation, Offer, Opener, Record, Schedule, Sealer, Side, answer_share},
    cbor, crypto, ensure,
};

use crate::{
    lock,
    peer::{Attestation, Statement},
};

/// Streams may arrive out of order, by up to this many.
const WINDOW: usize = 1024;

/// A server with a tentative secret.
#[derive(Debug)]
pub struct Responder {
    offer: Offer,
    share: Bytes,
    shared: Secret,
    statement: Statement,
}

impl Responder {
    /// Reads an offer, and makes `pk_server` for it.
    pub fn new(offer: &[u8]) -> Result<Self> {
        let offer = Offer::parse(offer)?;
        let (suite, share, shared) = answer_share(&offer.share)?;
        Ok(Self { statement: super::statement(&offer, suite, &share)?, offer, share, shared })
    }

    /// The name of the channel.
    pub fn session_id(&self) -> [u8; 16] {
        self.offer.session_id
    }

    /// The model that the client asked for.
    pub fn model(&self) -> Model {
        if self.offer.passport { Model::Passport } else { Model::BackgroundCheck }
    }

    /// What to attest.
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// The answer to send.
    pub fn answer(&self, attestation: &Attestation) -> Vec<u8> {
        cbor::encode(&Answer { share: self.share.clone(), attestation: attestation.to_cmw().into() })
    }

    /// Checks the client's confirmation, and gives the proof to send back. A failure wipes the secret.
    pub fn confirm(self, confirmation: &[u8]) -> Result<(Server, Vec<u8>)> {
        let Confirmation { result, proof } = cbor::decode(confirmation)?;
        let schedule = Schedule::new(self.shared, &self.offer, &self.share, &result);
        let agreed = crypto::same(&proof, &schedule.proof(Side::Client));
        ensure!(agreed, HandshakeInvalid, "the client does not hold the channel's secret");
        let proof = schedule.proof(Side::Server).0;
        Ok((Server { schedule, statement: self.statement, accepted: Mutex::default() }, proof))
    }
}

/// The server's end of a channel. It knows nothing about who the client is.
#[derive(Debug)]
pub struct Server {
    schedule: Schedule,
    statement: Statement,
    /// The highest numbers so far. Once it is full, whatever is below them counts as accepted.
    accepted: Mutex<BTreeSet<u64>>,
}

/// A stream that may be a replay. Act on nothing in it until [`Server::accept`] has passed.
#[derive(Debug)]
pub struct Arriving {
    channel: Bytes,
    number: u64,
    opener: Opener,
    authentic: bool,
}

impl Server {
    /// Starts to read the client's stream with this number.
    pub fn stream(&self, number: u64) -> Arriving {
        let (channel, opener) =
            (self.schedule.proof(Side::Server), self.schedule.opener(Side::Client, number));
        Arriving { channel, number, opener, authentic: false }
    }

    /// Accepts a stream once, and gives its two directions. So no request runs twice, and no nonce is used twice.
    /// A record must have opened first, or a stranger could use up the numbers.
    pub fn accept(&self, stream: Arriving) -> Result<(Opener, Sealer)> {
        let Arriving { channel, number, opener, authentic } = stream;
        let ours = authentic && channel == self.schedule.proof(Side::Server);
        ensure!(ours, RecordInvalid, "the stream has shown no record of this channel");
        let mut accepted = lock(&self.accepted);
        let too_old = accepted.len() == WINDOW && accepted.first().is_some_and(|lowest| number < *lowest);
        ensure!(
            !too_old && accepted.insert(number),
            RecordInvalid,
            "stream {number} is a replay, or too late"
        );
        if accepted.len() > WINDOW {
            accepted.pop_first();
        }
        Ok((opener, self.schedule.sealer(Side::Server, number)))
    }

    /// What to attest when the client challenges again: the same key and session, under a new nonce.
    pub fn challenged(&self, nonce: &[u8; 32]) -> Statement {
        self.statement.clone().with_nonce(nonce)
    }
}

impl Arriving {
    /// As [`Opener::open`].
    pub fn open(&mut self, input: &mut &[u8]) -> Result<Option<Record>> {
        self.opener.open(input).inspect(|record| self.authentic |= record.is_some())
    }
}
