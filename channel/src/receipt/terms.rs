//! What a channel's attestation says that its receipts will be like.

use keyvouch_protocol::{
    Bytes, Code, Digest, Result, Timestamp,
    air::{self, Expected, Measurements, SecurityMode, Verified},
    crypto::VerifyingKey,
    ensure,
    key_binding::Usage,
};

use super::{DOCUMENT, MODEL};
use crate::peer::Admitted;

/// The nonce shows that a receipt is fresh. This only keeps its date honest, with room for a slow reader.
const MAX_AGE: u64 = 3600;

/// All of it comes from a result that passed the policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub(crate) key: VerifyingKey,
    pub(crate) document: Digest,
    model: Digest,
    measurements: Measurements,
    mode: SecurityMode,
}

impl Terms {
    /// `None` if the server binds no receipt key.
    pub(crate) fn of(peer: &Admitted) -> Result<Option<Self>> {
        let Some(claim) = peer.key_bindings().iter().find(|claim| claim.usage == Usage::RECEIPT) else {
            return Ok(None);
        };
        let lacking =
            |what| Code::ReceiptInvalid.because(format!("the server binds a receipt key, and no {what}"));
        let digest =
            |name| peer.extension(name).and_then(|value| value.try_into().ok()).ok_or_else(|| lacking(name));
        Ok(Some(Self {
            key: air::key_from_cose(claim.value.as_deref().unwrap_or_default())?,
            document: Digest(digest(DOCUMENT)?),
            model: Digest(digest(MODEL)?),
            measurements: Measurements::of(peer.facts())
                .ok_or_else(|| lacking("registers that AIR knows"))?,
            mode: SecurityMode::of(peer.facts()),
        }))
    }

    /// Checks a receipt against these terms, and against the hashes of what was sent and received.
    pub(crate) fn check(
        &self,
        receipt: &[u8],
        nonce: Bytes,
        [sent, received]: [Digest; 2],
        now: Timestamp,
    ) -> Result<Verified> {
        let mut expected = Expected::default();
        (expected.max_age, expected.nonce) = (Some(MAX_AGE), Some(nonce));
        (expected.request_hash, expected.response_hash) = (Some(sent), Some(received));
        (expected.model_hash, expected.attestation_doc_hash) = (Some(self.model), Some(self.document));
        expected.security_mode = Some(self.mode);
        let verified = air::verify(receipt, &self.key, &expected, now)?;
        let same = verified.claims().measurements == self.measurements;
        ensure!(same, ReceiptInvalid, "the receipt's registers are not those that the server attested");
        Ok(verified)
    }
}
