//! Sessions: the Relying Party's freshness. They carry a MAC, so an unused one stores nothing.

use serde::{Deserialize, Serialize};

use crate::{Bytes, Code, Result, Secret, Timestamp, crypto, ensure};

const VERSION: u8 = 1;
const TAG_LEN: usize = 16;

/// A request for a session.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SessionRequest {
    /// Random, so that the signed reply cannot be a replay.
    pub nonce: Bytes,
}

/// A session as the guest sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    /// Opaque to everyone but the Relying Party.
    pub id: Bytes,
    /// The nonce that the result must echo.
    pub nonce: Bytes,
    /// From this time on it is refused.
    pub expires: Timestamp,
}

/// A session that this deployment issued and that has not expired. Storage decides whether it is spent.
#[derive(Debug)]
pub struct OpenSession(Session);

impl OpenSession {
    /// The session.
    pub fn get(&self) -> &Session {
        &self.0
    }
}

/// The key that makes and recognises sessions.
#[derive(Debug)]
pub struct SessionKey(pub Secret);

impl SessionKey {
    /// A new session.
    pub fn issue(&self, expires: Timestamp) -> Session {
        let body = [&[VERSION][..], &crypto::random::<16>(), &expires.0.to_be_bytes()].concat();
        self.complete(&body, expires)
    }

    /// Recognises a session by its id.
    pub fn open(&self, id: &[u8], now: Timestamp) -> Result<OpenSession> {
        let foreign = || Code::SessionInvalid.because("this broker did not issue the session");
        let (body, _) = id.split_last_chunk::<TAG_LEN>().ok_or_else(foreign)?;
        let (_, expires) = body.split_last_chunk().ok_or_else(foreign)?;
        let session = self.complete(body, Timestamp(u64::from_be_bytes(*expires)));
        if !crypto::same(&session.id, id) {
            return Err(foreign());
        }
        ensure!(now < session.expires, SessionExpired, "the session expired at {}", session.expires);
        Ok(OpenSession(session))
    }

    /// The MAC on what Trustee's handshake proved in a session.
    pub(crate) fn handshake_tag(&self, stored: &[u8]) -> [u8; 32] {
        crypto::mac(&self.0, &[b"handshake", stored])
    }

    fn complete(&self, body: &[u8], expires: Timestamp) -> Session {
        let tag = crypto::mac(&self.0, &[b"id", body]);
        let nonce = crypto::mac(&self.0, &[b"nonce", body]);
        Session { id: [body, &tag[..TAG_LEN]].concat().into(), nonce: nonce.to_vec().into(), expires }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_unchanged_until_its_deadline() {
        let key = SessionKey(Secret::random(32));
        let session = key.issue(Timestamp(100));
        assert_eq!(key.open(&session.id, Timestamp(99)).unwrap().get(), &session);
        assert_eq!(key.open(&session.id, Timestamp(100)).unwrap_err().code, Code::SessionExpired);
        for at in 0..session.id.len() {
            let mut changed = session.id.0.clone();
            changed[at] ^= 1;
            assert_eq!(key.open(&changed, Timestamp(0)).unwrap_err().code, Code::SessionInvalid);
            assert_eq!(key.open(&session.id[..at], Timestamp(0)).unwrap_err().code, Code::SessionInvalid);
        }
    }
}
