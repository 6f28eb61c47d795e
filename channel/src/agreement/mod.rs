//! Attestation-bound key agreement. Nothing here does I/O: carry the messages however you like.
//!
//! The client's private share is inside [`Unverified`], whose one way on is [`Unverified::admit`].
//! So no traffic key exists, and nothing can be sealed, until the server's result has passed the policy.
//!
//! ```no_run
//! use keyvouch_channel::{agreement::*, peer::{Policy, Verifier}};
//! use keyvouch_client::{Guest, Result, Suite, Model, Timestamp};
//!
//! # async fn example(guest: Guest, verifier: Verifier, policy: Policy, now: Timestamp) -> Result<()> {
//! let (initiator, offer) = Initiator::new(Suite::Hybrid, Model::BackgroundCheck);
//!
//! let responder = Responder::new(&offer)?;
//! let answer = responder.answer(&responder.statement().attest(&guest, responder.model()).await?);
//!
//! let unverified = initiator.receive(&answer)?;
//! let appraised = verifier.appraise(unverified.attestation()).await?;
//! let (confirming, confirmation) = unverified.admit(appraised, &policy, now)?;
//!
//! let (server, proof) = responder.confirm(&confirmation)?;
//!
//! let client = confirming.finish(&proof)?;
//! let (number, sealer, _opener) = client.stream();
//! let mut wire = Vec::new();
//! sealer.end(b"a prompt", &mut wire)?;
//!
//! let mut arriving = server.stream(number);
//! let record = arriving.open(&mut &wire[..])?;
//! let (_opener, _sealer) = server.accept(arriving)?;
//! # Ok(())
//! # }
//! ```

mod client;
mod server;

pub use client::{Client, Confirming, Initiator, Unverified};
pub use keyvouch_protocol::agreement::{Kind, Opener, Record, Sealer};
use keyvouch_protocol::{
    Bytes, Digest, Result,
    agreement::{Offer, server_key},
    cbor,
    hpke::Suite,
    key_binding::Usage,
};
pub use server::{Arriving, Responder, Server};

use crate::peer::Statement;

const AUDIENCE: &str = "urn:keyvouch:channel:v1";

/// The hardware vouches for `pk_server`, and for the offer that it answers.
fn statement(offer: &Offer, suite: Suite, server_share: &Bytes) -> Result<Statement> {
    Ok(Statement::new(AUDIENCE, &offer.session_id, &offer.nonce)
        .with_key(server_key(suite, server_share)?, Usage::AGREEMENT)
        .with_extension("offer", &Digest::of(&cbor::encode(offer)).0))
}

#[cfg(test)]
mod tests;
