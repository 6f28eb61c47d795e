//! Key agreement for attested channels: the messages, the shares, the key schedule and the records.
//!
//! `keyvouch-channel` puts these in their order, behind the client's policy. `docs/channel.md` gives every byte.

mod record;
mod schedule;
mod share;

pub use record::{Kind, Opener, RECORD_LIMIT, Record, Sealer};
pub use schedule::{Schedule, Side};
use serde::{Deserialize, Serialize};
pub use share::{ClientShare, answer_share, server_key};

use crate::{Bytes, Result, cbor, ensure};

/// The version that an offer names.
pub const VERSION: u32 = 1;

/// The client's first message.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Offer {
    /// [`VERSION`].
    pub version: u32,
    /// Random. It names the channel.
    #[serde(with = "serde_bytes")]
    pub session_id: [u8; 16],
    /// Random.
    #[serde(with = "serde_bytes")]
    pub nonce: [u8; 32],
    /// The client's ephemeral key as a COSE_Key, whose type chooses the suite.
    pub share: Bytes,
    /// Whether the client wants a result rather than Evidence.
    pub passport: bool,
}

impl Offer {
    /// Reads an offer. Its version is judged first, since a later one may have other fields.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }

        let Versioned { version } = cbor::decode(bytes)?;
        ensure!(version == VERSION, UnsupportedVersion, "the offer has version {version}, not {VERSION}");
        cbor::decode(bytes)
    }
}

/// The server's reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Answer {
    /// `pk_server`: the KEM's encapsulated key.
    pub share: Bytes,
    /// A CMW record with Evidence or a result.
    pub attestation: Bytes,
}

/// The client's second message, which it sends only once the server has passed its policy.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Confirmation {
    /// The result that passed. In the background-check model the server has not seen it yet.
    pub result: Bytes,
    /// Shows that the client has the same keys.
    pub proof: Bytes,
}
