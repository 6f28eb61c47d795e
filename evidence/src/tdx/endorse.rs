//! From a quote's attestation key, through the quoting enclave and the PCK, to Intel's root.

use std::sync::Arc;

use dcap_qvl::{
    QuoteCollateralV3,
    config::{Config, CryptoProvider},
    intel::{self, PckExtension},
    signature::DerSigEncoder,
    verify::QuoteVerifier,
    x509::X509CertBackend,
};
use keyvouch_protocol::{Code, Digest, Result, Timestamp, appraisal::Basis, challenge::Evidence, ensure};
use quick_cache::sync::Cache;

use super::{
    Piece, Quote,
    collateral::{self, Unchecked},
    rating::{self, Rating},
};
use crate::{
    Endorsements,
    endorsements::{
        Validity, Wanted,
        intel::{Authority, Item},
    },
    tpm::Hash,
    x509::{self, Anchors, Certificate, Path},
};

const PCK_CHAIN: &str = "the quote's PCK chain";
/// The last of dcap-qvl's checks, so all the others have passed. It is a matter for references, which pin
/// `td_attributes`: Azure's paravisor has run without the bit. Cargo.toml pins the version that was read.
const ONLY_SEPT_VE: &str = "SEPT_VE_DISABLE is not enabled";

/// The pinned roots, and the TDs already endorsed under them.
pub(crate) struct Roots {
    anchors: Anchors,
    verified: Cache<Digest, Arc<Endorsed>>,
}

/// What Intel says about the platform that made a quote.
pub(super) struct Endorsed {
    pub(super) basis: Basis,
    pub(super) pck: PckExtension,
    pub(super) rating: Rating,
    pub(super) evaluation: u32,
    valid: Validity,
}

impl Roots {
    pub(crate) fn intel() -> Self {
        Self {
            anchors: Anchors::built_in("Intel", &[include_bytes!("../../roots/intel-sgx-root.pem")]),
            verified: Cache::new(x509::CACHED_CHAINS),
        }
    }

    pub(crate) fn add_simulated(&mut self, root: Certificate) {
        self.anchors.add(root, Basis::Simulated);
    }

    /// All four pieces, even beside a host's own. The PCK is verified first, so no made-up FMSPC is asked for.
    pub(crate) fn wanted(&self, quote: &Quote<'_>, evidence: &Evidence) -> Result<Vec<Wanted>> {
        let path = self.anchors.link(PCK_CHAIN, &[quote.chain()?])?;
        let items = [
            Item::TcbInfo(extension(&path)?.fmspc),
            Item::QeIdentity,
            Item::PckCrl(Authority::named(&path.issuer().name())),
            Item::RootCrl,
        ];
        let elsewhere = (path.basis == Basis::Hardware).then_some(Item::PublishedRootCrl);
        let required = evidence.part(super::COLLATERAL).is_none();
        Ok(items
            .into_iter()
            .chain(elsewhere)
            .map(|item| Wanted { required, ..item.wanted(path.basis) })
            .collect())
    }

    /// Whether `bytes` are the item that `item` names, under a root of this basis.
    pub(crate) fn check(&self, item: &Item, basis: Basis, bytes: &[u8], now: Timestamp) -> Result<Validity> {
        let piece = Unchecked::parse(item.piece(), bytes)?;
        let (signer, valid) = match item {
            Item::TcbInfo(fmspc) => {
                piece.tcb_info(&self.anchors, fmspc, now).map(|info| (info.signer, info.valid))?
            }
            Item::QeIdentity => {
                piece.qe_identity(&self.anchors, now).map(|identity| (identity.signer, identity.valid))?
            }
            Item::PckCrl(authority) => {
                let list = piece.pck_crl(&self.anchors, now)?;
                let name = list.signer.leaf().name();
                ensure!(
                    name.contains("PCK") && Authority::named(&name) == *authority,
                    CertMismatch,
                    "it is the list of {name}"
                );
                (list.signer, list.valid)
            }
            Item::RootCrl | Item::PublishedRootCrl => {
                return Ok(piece.root_crl(&self.anchors, basis, now)?.validity());
            }
        };
        ensure!(signer.basis == basis, UntrustedRoot, "it is signed under {}", signer.root().name());
        Ok(valid)
    }

    /// The cache is keyed by every input but the time and the report data, which [`Quote::parse`] has verified.
    pub(super) fn endorse(
        &self,
        quote: &Quote<'_>,
        evidence: &Evidence,
        held: &Endorsements,
        now: Timestamp,
    ) -> Result<Arc<Endorsed>> {
        let pck = self.anchors.verify(PCK_CHAIN, &[quote.chain()?], now)?;
        let files = Piece::ALL.map(|piece| piece.find(evidence, held));
        let files = files.into_iter().collect::<Result<Vec<_>>>()?;
        let key = x509::cache_key(files.iter().copied().chain([&quote.lasting_part().0[..]]).map(Some));
        if let Some(endorsed) = self.verified.get(&key).filter(|endorsed| endorsed.valid.contains(now)) {
            return Ok(endorsed);
        }
        let [a, b, c, d] = std::array::from_fn(|at| Unchecked::parse(Piece::ALL[at], files[at]));
        let endorsed = Arc::new(self.verify(quote, &pck, &[a?, b?, c?, d?], now)?);
        self.verified.insert(key, Arc::clone(&endorsed));
        Ok(endorsed)
    }

    fn verify(
        &self,
        quote: &Quote<'_>,
        path: &Path,
        pieces: &[Unchecked; 4],
        now: Timestamp,
    ) -> Result<Endorsed> {
        let ([tcb_info, qe_identity, pck_crl, root_crl], pck) = (pieces, extension(path)?);
        let info = tcb_info.tcb_info(&self.anchors, &pck.fmspc, now)?;
        let identity = qe_identity.qe_identity(&self.anchors, now)?;
        let (pck_crl, root_crl) =
            (pck_crl.pck_crl(&self.anchors, now)?, root_crl.root_crl(&self.anchors, path.basis, now)?);
        let issuer = path.issuer();
        ensure!(
            pck_crl.signer.leaf().public_key() == issuer.public_key(),
            CollateralInvalid,
            "pck_crl is not the list of {}",
            issuer.name()
        );
        pck_crl.content.check(path.leaf())?;
        [issuer, info.signer.leaf(), identity.signer.leaf()]
            .into_iter()
            .try_for_each(|certificate| root_crl.check(certificate))?;

        let rating = rating::rate(quote, &pck, &info.content, &identity.content)?;
        confirm(quote, path.root(), &collateral::joined(pieces)?, &rating, now)?;
        Ok(Endorsed {
            basis: path.basis,
            pck,
            rating,
            evaluation: info
                .content
                .tcb_evaluation_data_number
                .min(identity.content.tcb_evaluation_data_number),
            valid: [info.valid, identity.valid, pck_crl.valid, root_crl.validity()]
                .into_iter()
                .fold(path.valid, Validity::and),
        })
    }
}

/// Has dcap-qvl verify the whole: the chains, the quoting enclave's report and identity, the module's identity and the TCB.
fn confirm(
    quote: &Quote<'_>,
    root: &Certificate,
    collateral: &QuoteCollateralV3,
    rating: &Rating,
    now: Timestamp,
) -> Result<()> {
    // Debugging is a claim for policy to judge. A service TD has no say over a TD that cannot migrate.
    let verifier =
        QuoteVerifier::<AwsLc>::new_with_config(root.der().into()).allow_debug(true).allow_service_td(true);
    let cause = match verifier.verify(quote.bytes, collateral, now.0) {
        Ok(report) if report.status == rating.status.to_string() => return Ok(()),
        Ok(report) => format!("the TCB is rated both {} and {}", report.status, rating.status),
        Err(error) => format!("{error:#}"),
    };
    let code = match cause.as_str() {
        ONLY_SEPT_VE => return Ok(()),
        "Signature is invalid for qe_report in quote" | "QE report hash mismatch" => Code::ReportSignature,
        "TD migration is enabled" | "Reserved bits in TD attributes are set" => Code::EvidenceUnsupported,
        _ => Code::CollateralInvalid,
    };
    Err(code.because(format!("{cause:.300}")))
}

fn extension(path: &Path) -> Result<PckExtension> {
    intel::parse_pck_extension_with::<AwsLc>(path.leaf().der()).map_err(|error| {
        Code::CertMismatch.because(format!("{} is not a PCK certificate: {error}", path.leaf().name()))
    })
}

/// dcap-qvl on the library that checks every other signature here.
struct AwsLc;

impl Config for AwsLc {
    type X509 = X509CertBackend;
    type SigEncoder = DerSigEncoder;
    type Crypto = Self;
}

impl CryptoProvider for AwsLc {
    fn sig_algo() -> &'static dyn rustls_pki_types::SignatureVerificationAlgorithm {
        webpki::aws_lc_rs::ECDSA_P256_SHA256
    }

    fn sha256(data: &[u8]) -> [u8; 32] {
        Digest::of(data).0
    }

    fn sha384(data: &[u8]) -> [u8; 48] {
        Hash::Sha384.of(data).try_into().expect("SHA-384 has 48 bytes")
    }
}

#[cfg(test)]
mod tests {
    use dcap_qvl::tcb_info::TcbStatus;

    use super::*;
    use crate::sim::{Launch, tdx::Simulator};

    #[test]
    fn a_rating_that_dcap_qvl_does_not_share_is_refused() {
        let (simulator, mut roots) = (Simulator::generate(), Roots::intel());
        let (now, held) = (Timestamp(1_800_000_000), Endorsements::new());
        roots.add_simulated(Certificate::parse("the root", &simulator.root()).unwrap());
        let evidence = simulator.attest(&Launch { updates_behind: 1, ..Launch::default() }, &[0; 64]);
        let quote = Quote::parse(evidence.part(crate::tdx::QUOTE).unwrap()).unwrap();
        let path = roots.anchors.verify(PCK_CHAIN, &[quote.chain().unwrap()], now).unwrap();
        let pieces =
            Piece::ALL.map(|piece| Unchecked::parse(piece, piece.find(&evidence, &held).unwrap()).unwrap());

        let mut rating = roots.verify(&quote, &path, &pieces, now).unwrap().rating;
        rating.status = TcbStatus::UpToDate;
        let refusal = confirm(&quote, path.root(), &collateral::joined(&pieces).unwrap(), &rating, now);
        assert_eq!(refusal.unwrap_err().detail, "the TCB is rated both OutOfDate and UpToDate");
    }

    #[test]
    fn dcap_qvl_is_given_sha384() {
        assert!(hex::encode(AwsLc::sha384(b"abc")).starts_with("cb00753f45a35e8bb5a03d699ac65007"));
    }
}
