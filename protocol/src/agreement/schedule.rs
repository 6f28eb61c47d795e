//! From the shared secret to a key for each direction of each stream.

use super::{Offer, Opener, Sealer};
use crate::{Bytes, Digest, Secret, cbor, crypto};

/// One end of a channel.
#[derive(Clone, Copy, Debug)]
pub enum Side {
    /// The Relying Party.
    Client,
    /// The Attester.
    Server,
}

impl Side {
    fn label(self, purpose: &str) -> String {
        match self {
            Self::Client => format!("keyvouch/v1/channel/client {purpose}"),
            Self::Server => format!("keyvouch/v1/channel/server {purpose}"),
        }
    }
}

/// A channel's secret.
#[derive(Debug)]
pub struct Schedule(Secret);

impl Schedule {
    /// Two ends agree only if they saw the same session, shares and result. `shared` is wiped.
    pub fn new(shared: Secret, offer: &Offer, server_share: &Bytes, result: &Bytes) -> Self {
        let transcript = Digest::of(&cbor::encode(&(offer, server_share, result)));
        Self(crypto::derive(&shared, &transcript.0, b"keyvouch/v1/channel/secret"))
    }

    /// What shows that `side` has this secret.
    pub fn proof(&self, side: Side) -> Bytes {
        crypto::derive(&self.0, b"", side.label("proof").as_bytes()).expose().into()
    }

    /// Seals what `side` sends on a stream. Calling this twice for one stream would reuse nonces.
    pub fn sealer(&self, side: Side, stream: u64) -> Sealer {
        Sealer::new(self.stream_secret(side, stream))
    }

    /// Opens what `side` sends on a stream.
    pub fn opener(&self, side: Side, stream: u64) -> Opener {
        Opener::new(self.stream_secret(side, stream))
    }

    fn stream_secret(&self, side: Side, stream: u64) -> Secret {
        crypto::derive(&self.0, &stream.to_be_bytes(), side.label("stream").as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_secret_depends_on_both_shares_the_session_and_the_result() {
        let proof = |[session, client, server, result]: [u8; 4]| {
            let share = vec![client].into();
            let offer =
                Offer { version: 1, session_id: [session; 16], nonce: [0; 32], share, passport: false };
            Schedule::new(Secret::new(vec![7; 32]), &offer, &vec![server].into(), &vec![result].into())
                .proof(Side::Client)
        };
        assert_eq!(proof([0; 4]), proof([0; 4]));
        for changed in [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]] {
            assert_ne!(proof(changed), proof([0; 4]), "{changed:?}");
        }
    }
}
