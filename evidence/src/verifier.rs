use std::collections::BTreeMap;

use keyvouch_protocol::{Bytes, Result, Timestamp, challenge::Evidence};

use crate::{Claims, platform, snp};

/// Certificates and revocation lists that the operator holds, under their evidence-directory names.
///
/// A host can withhold whatever travels with the Evidence. It cannot withhold these, so a stale
/// revocation list here is an error, while one in the Evidence only counts as no check.
pub type Endorsements = BTreeMap<String, Bytes>;

/// Checks Evidence against the vendors' pinned roots.
pub struct Verifier {
    snp: snp::Roots,
}

impl Default for Verifier {
    fn default() -> Self {
        Self { snp: snp::Roots::amd() }
    }
}

impl Verifier {
    /// Also trusts one simulator's root, given as PEM or DER. Its claims say `simulated`.
    pub fn trust_simulator(&mut self, root: &[u8]) -> Result<()> {
        self.snp.add_simulated(root)
    }

    /// Verifies Evidence from a directory. Its user chose all of it, so its revocation list must be current.
    pub fn verify_alone(&self, mut evidence: Evidence, now: Timestamp) -> Result<Claims> {
        let held = evidence.parts.remove_entry(snp::CRL).into_iter().collect();
        self.verify(&evidence, &held, now)
    }

    /// The claims of `evidence`, if it is authentic at `now`.
    pub fn verify(&self, evidence: &Evidence, held: &Endorsements, now: Timestamp) -> Result<Claims> {
        evidence.check_limits()?;
        keyvouch_protocol::ensure!(
            evidence.devices.is_empty(),
            EvidenceUnsupported,
            "no device can be verified"
        );
        platform::named(&evidence.platform)?;
        snp::verify(&self.snp, evidence, held, now)
    }
}
