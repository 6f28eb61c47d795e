//! TPM 2.0: a quote over PCRs, by an attestation key that is pinned or certified.

use keyvouch_protocol::{Bytes, Digest, challenge::Evidence};

/// The attestation key, as a SubjectPublicKeyInfo.
pub const AK: &str = "ak.der";

/// The attestation key of TPM Evidence, with the `ak_anchor` that the Evidence has once that key is pinned.
pub fn pinnable_key(evidence: &Evidence) -> Option<(String, Bytes)> {
    let key = evidence.part(AK).filter(|_| evidence.platform == "tpm")?;
    Some((Digest::of(key).to_string(), key.into()))
}
