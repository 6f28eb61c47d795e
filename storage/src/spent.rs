//! What may be used once, and the purge of what can no longer be used at all.

use keyvouch_protocol::{Code, Digest, Error, Timestamp, session::OpenSession};

use crate::{Batch, sql::sql};

/// Seconds that a row outlives its expiry, so that a clock which is set back finds it still there.
const GRACE: u64 = 3600;
/// Seconds that an ended enrolment or an expired identity stays, so that a late guest is told why.
const AFTERLIFE: u64 = 7 * 86_400;

impl Batch {
    /// Spends a session, or fails with `SESSION_SPENT`.
    pub fn spend_session(self, session: &OpenSession) -> Self {
        let session = session.get();
        self.spend(&session.id, session.expires, Code::SessionSpent.because("the session has been used"))
    }

    /// Accepts a renewal's `procedure_id`, or fails with `REPLAY_DETECTED`.
    ///
    /// The id covers the Renewal Factor, so it need only be remembered until that `expires`.
    pub fn spend_procedure(self, id: &Digest, expires: Timestamp) -> Self {
        self.spend(&id.0, expires, Code::ReplayDetected.because("this renewal has been presented before"))
    }

    /// Deletes state that has expired.
    pub fn purge(self, now: Timestamp) -> Self {
        self.then(sql!("DELETE FROM spent WHERE expires < $1", now.minus(GRACE)))
            .then(sql!("DELETE FROM enrolments WHERE deadline < $1", now.minus(AFTERLIFE)))
            .then(sql!("DELETE FROM service_keys WHERE expires < $1", now.minus(GRACE)))
            .then(sql!("DELETE FROM kbs_handshakes WHERE expires < $1", now))
            .then(sql!("DELETE FROM approvals WHERE expires < $1", now))
            .then(sql!("DELETE FROM identities WHERE expires < $1", now.minus(AFTERLIFE)))
            .then(sql!(
                "DELETE FROM identity_hosts WHERE NOT EXISTS (SELECT 1 FROM identities WHERE id = guest)"
            ))
    }

    fn spend(self, id: &[u8], expires: Timestamp, otherwise: Error) -> Self {
        self.must(
            sql!("INSERT INTO spent (expires, id) VALUES {rows} ON CONFLICT DO NOTHING", expires, id),
            otherwise,
        )
    }
}
