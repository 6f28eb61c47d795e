use std::collections::{BTreeMap, BTreeSet};

use keyvouch_protocol::{Bytes, Code, Result, Timestamp, appraisal::Basis, challenge::Evidence, ensure};

use crate::{
    Claims,
    azure::{self, Hcl},
    endorsements::{Item, Validity, Wanted, amd},
    nitro, nvidia, part, platform, sample, sim, snp, tdx, tpm,
    x509::{Anchors, Certificate},
};

/// What the operator holds: certificates, revocation lists, collateral and a pinned key, each under its
/// name in an evidence directory or its [`Wanted::file`].
///
/// A host can withhold whatever travels with the Evidence. It cannot withhold these, so a stale
/// revocation list here is an error, while one of AMD's in the Evidence only counts as no check.
pub type Endorsements = BTreeMap<String, Bytes>;

/// Checks Evidence against the vendors' pinned roots.
pub struct Verifier {
    snp: snp::Roots,
    tdx: tdx::Roots,
    tpm: Anchors,
    nitro: Anchors,
    nvidia: Anchors,
    sample: bool,
}

/// Evidence, opened as far as the report that the hardware signed.
enum Opened<'a> {
    Snp(snp::report::Report<'a>),
    Tdx(Box<tdx::Quote<'a>>),
    Tpm,
    Nitro,
    Nvidia,
    Sample,
}

impl Default for Verifier {
    fn default() -> Self {
        Self {
            snp: snp::Roots::amd(),
            tdx: tdx::Roots::intel(),
            tpm: tpm::anchors(),
            nitro: nitro::anchors(),
            nvidia: nvidia::anchors(),
            sample: false,
        }
    }
}

impl Verifier {
    /// Also trusts simulators' roots, given as PEM or DER, each for its own platform. Their claims say `simulated`.
    pub fn trust_simulator(&mut self, roots: &[u8]) -> Result<()> {
        for root in Certificate::parse_all("the simulators' roots", roots)? {
            match root.name().as_str() {
                sim::snp::ARK_NAME => self.snp.add_simulated(root),
                sim::tdx::ROOT_NAME => self.tdx.add_simulated(root),
                sim::nvidia::ROOT_NAME => self.nvidia.add(root, Basis::Simulated),
                other => return Err(Code::BadInput.because(format!("{other} is not a simulator's root"))),
            }
        }
        Ok(())
    }

    /// Also believes Trustee's sample TEE, which anyone can imitate. Its claims say `simulated`.
    pub fn trust_sample(&mut self) {
        self.sample = true;
    }

    /// Also trusts the TPM attestation keys that chain to a root in this PEM or DER file.
    pub fn trust_tpm_root(&mut self, roots: &[u8]) -> Result<()> {
        for root in Certificate::parse_all("the TPM root", roots)? {
            ensure!(root.is_authority(), BadInput, "{} is not a certificate authority", root.name());
            self.tpm.add(root, Basis::Hardware);
        }
        Ok(())
    }

    /// The claims of `evidence` and its devices, if all are authentic at `now`.
    pub fn verify(&self, evidence: &Evidence, held: &Endorsements, now: Timestamp) -> Result<Claims> {
        evidence.check_limits()?;
        let mut claims = self.verify_one(evidence, held, now)?;
        let mut seen = BTreeSet::from([claims.instance]);
        for (index, device) in evidence.devices.iter().enumerate() {
            ensure!(
                platform::named(&device.platform)?.is_device,
                EvidenceUnsupported,
                "{} is not a device",
                device.platform
            );
            let device =
                self.verify_one(device, held, now).map_err(|error| error.about(format!("device {index}")))?;
            // Otherwise one GPU could answer for the eight that a reference requires.
            ensure!(seen.insert(device.instance), EvidenceMalformed, "device {index} has already attested");
            if device.facts.basis == Basis::Simulated {
                claims.facts.basis = Basis::Simulated;
            }
            claims.facts.devices.push(device.facts.clone());
            claims.devices.push(device);
        }
        Ok(claims)
    }

    /// Verifies Evidence from a directory. Its user chose all of it, so its revocation list must be current,
    /// and an attestation key without a certificate counts as pinned.
    pub fn verify_alone(&self, mut evidence: Evidence, now: Timestamp) -> Result<Claims> {
        let mut held: Endorsements = evidence.parts.remove_entry(snp::CRL).into_iter().collect();
        if let Some(key) = evidence.part(tpm::AK).filter(|_| tpm::certificates(&evidence).is_empty()) {
            held.insert(tpm::AK.into(), key.into());
        }
        self.verify(&evidence, &held, now)
    }

    /// What a vendor could add to this Evidence, which nobody has checked yet.
    pub fn wanted(&self, evidence: &Evidence) -> Result<Vec<Wanted>> {
        match open(evidence)?.0 {
            Opened::Snp(report) => amd::wanted(&report, evidence),
            Opened::Tdx(quote) => self.tdx.wanted(&quote, evidence),
            Opened::Tpm | Opened::Nitro | Opened::Nvidia | Opened::Sample => Ok(Vec::new()),
        }
    }

    /// When `bytes` hold, if a trusted root vouches for them as the very item that is wanted, at `now`.
    pub fn check_endorsement(&self, wanted: &Wanted, bytes: &[u8], now: Timestamp) -> Result<Validity> {
        let checked = match &wanted.item {
            Item::Amd(item) => self.snp.check(item, wanted.basis, bytes, now),
            Item::Intel(item) => self.tdx.check(item, wanted.basis, bytes, now),
        };
        checked.map_err(|error| error.about(wanted.id()))
    }

    fn verify_one(&self, evidence: &Evidence, held: &Endorsements, now: Timestamp) -> Result<Claims> {
        let (opened, paravisor) = open(evidence)?;
        let claims = match opened {
            Opened::Snp(report) => snp::verify(&self.snp, &report, evidence, held, now),
            Opened::Tdx(quote) => tdx::verify(&self.tdx, &quote, evidence, held, now),
            Opened::Tpm => tpm::verify(&self.tpm, evidence, held, now),
            Opened::Nitro => nitro::verify(&self.nitro, evidence, now),
            Opened::Nvidia => nvidia::verify(&self.nvidia, evidence, now),
            Opened::Sample if self.sample => sample::read(evidence),
            Opened::Sample => Err(Code::UntrustedRoot.because("only `serve --dev` believes sample Evidence")),
        }?;
        match paravisor {
            Some(hcl) => azure::verify(claims, &self.tpm, &hcl, evidence, now),
            None => Ok(claims),
        }
    }
}

/// The hardware's report, and on Azure the paravisor's around it.
fn open(evidence: &Evidence) -> Result<(Opened<'_>, Option<Hcl<'_>>)> {
    let name = platform::named(&evidence.platform)?.name;
    let quote = |file| {
        Ok::<_, keyvouch_protocol::Error>(Opened::Tdx(tdx::Quote::parse(part(evidence, file)?)?.into()))
    };
    let hcl = || Hcl::parse(part(evidence, azure::HCL_REPORT)?);
    Ok(match name {
        "snp" => (Opened::Snp(snp::report(evidence)?), None),
        "tdx" => (quote(tdx::QUOTE)?, None),
        "azure-snp" => hcl().and_then(|hcl| Ok((Opened::Snp(hcl.snp_report()?), Some(hcl))))?,
        "azure-tdx" => (quote(azure::TD_QUOTE)?, Some(hcl()?)),
        "tpm" => (Opened::Tpm, None),
        "nitro" => (Opened::Nitro, None),
        "nvidia" => (Opened::Nvidia, None),
        "sample" | "sampledevice" => (Opened::Sample, None),
        _ => return Err(Code::EvidenceUnsupported.because(format!("{name} has no verifier"))),
    })
}
