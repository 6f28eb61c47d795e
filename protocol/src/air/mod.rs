//! Attested Inference Receipts, version 1: a closed profile of COSE_Sign1, CWT and EAT.
//!
//! [`verify`] runs AIR's four layers. They show who signed what, and nothing about a TEE.

mod claims;
mod envelope;
mod expected;
mod failure;
mod platform;

pub use claims::{Claims, HashScheme, SecurityMode};
pub use envelope::SIZE_LIMIT;
pub use expected::Expected;
pub use failure::{Failure, Reason};
pub use platform::{Measurements, Platform, cose_key, key_from_cose, own_appraisal};

use crate::{
    Timestamp,
    crypto::{SigningKey, VerifyingKey},
};

/// A receipt that passed all four layers. Only [`verify`] makes one.
#[derive(Debug)]
pub struct Verified {
    claims: Claims,
    key: VerifyingKey,
}

/// Parses, checks the signature, validates the claims, and compares them with what is expected.
pub fn verify(
    receipt: &[u8],
    key: &VerifyingKey,
    expected: &Expected,
    now: Timestamp,
) -> Result<Verified, Failure> {
    let envelope = envelope::Unverified::parse(receipt)?;
    let payload = envelope.payload_signed_by(key)?;
    let claims = Claims::decode(&payload)?;
    expected.check(&claims, now)?;
    Ok(Verified { claims, key: *key })
}

/// Signs a receipt. Claims that layer 3 would refuse are refused here.
pub fn sign(claims: &Claims, key: &SigningKey) -> Result<Vec<u8>, Failure> {
    let payload = claims.encode();
    Claims::decode(&payload)?;
    Ok(envelope::sign(payload, key))
}

impl Verified {
    /// What the receipt says.
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// The key that signed it.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }
}

#[cfg(test)]
mod tests;
