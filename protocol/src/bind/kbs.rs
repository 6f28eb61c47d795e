//! A guest of Trustee's protocol. Its handshake has bound its key, and spent the nonce.

use super::{BoundKey, Holder, Origin, Vouched};
use crate::{
    Name, Result, Timestamp, appraisal::Appraisal, ensure, kbs::SignedHandshake, release::Operation,
};

/// Asks for one secret, sealed to the key of the handshake. Such a guest names no namespace until it asks,
/// so `appraisal` is of its claims against the references in the secret's.
pub fn bind_kbs(
    signed: &SignedHandshake,
    appraisal: &Appraisal,
    secret: Name,
    now: Timestamp,
) -> Result<BoundKey> {
    let handshake = signed.get();
    ensure!(now < handshake.expires, ResultExpired, "the attestation expired at {}", handshake.expires);
    ensure!(appraisal.facts == handshake.facts, ResultInvalid, "the appraisal is of another guest");
    let holder = Holder {
        origin: Origin::Kbs,
        identity: handshake.identity(),
        namespace: secret.namespace().clone(),
        appraisal: appraisal.clone(),
        operations: vec![Operation::FetchSecret { key: secret }],
        vouched: Vouched::default(),
        named: Default::default(),
    };
    Ok(BoundKey { holder, session: None, key: signed.recipient().clone() })
}
