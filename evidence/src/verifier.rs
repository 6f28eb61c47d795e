use std::collections::BTreeMap;

use keyvouch_protocol::{Bytes, Result, Timestamp, challenge::Evidence};

use crate::{
    Claims,
    endorsements::{Item, Validity, Wanted, amd},
    platform, snp,
    x509::Certificate,
};

/// Certificates and revocation lists that the operator holds, under their evidence-directory names.
///
/// A host can withhold whatever travels with the Evidence. It cannot withhold these, so a stale
/// revocation list here is an error, while one in the Evidence only counts as no check.
pub type Endorsements = BTreeMap<String, Bytes>;

/// Checks Evidence against the vendors' pinned roots.
pub struct Verifier {
    snp: snp::Roots,
    tpm: Vec<Certificate>,
}

impl Default for Verifier {
    fn default() -> Self {
        Self { snp: snp::Roots::amd(), tpm: Vec::new() }
    }
}

impl Verifier {
    /// Also trusts one simulator's root, given as PEM or DER. Its claims say `simulated`.
    pub fn trust_simulator(&mut self, root: &[u8]) -> Result<()> {
        self.snp.add_simulated(Certificate::parse("the simulator's root", root)?);
        Ok(())
    }

    /// Also trusts the TPM attestation keys that chain to a root in this PEM or DER file.
    pub fn trust_tpm_root(&mut self, roots: &[u8]) -> Result<()> {
        self.tpm.extend(Certificate::parse_all("the TPM root", roots)?);
        Ok(())
    }

    /// What a vendor could add to this Evidence, which nobody has checked yet.
    pub fn wanted(&self, evidence: &Evidence) -> Result<Vec<Wanted>> {
        platform::named(&evidence.platform)?;
        amd::wanted(&snp::report(evidence)?, evidence)
    }

    /// When `bytes` hold, if a trusted root vouches for them as the very item that is wanted, at `now`.
    pub fn check_endorsement(&self, wanted: &Wanted, bytes: &[u8], now: Timestamp) -> Result<Validity> {
        let checked = match &wanted.item {
            Item::Amd(item) => self.snp.check(item, wanted.basis, bytes, now),
        };
        checked.map_err(|error| error.about(wanted.id()))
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
        snp::verify(&self.snp, &snp::report(evidence)?, evidence, held, now)
    }
}
