//! From a VCEK or VLEK, through the ASK or ASVK, to a pinned ARK.

use std::{collections::BTreeMap, sync::Arc};

use keyvouch_protocol::{Code, Digest, Result, Timestamp, appraisal::Basis, challenge::Evidence, ensure};
use quick_cache::sync::Cache;
use sev::certs::snp::builtin::{genoa, milan, turin};
use x509_cert::der::{Decode, asn1::Ia5StringRef};

use super::{
    CHAIN, CRL,
    report::{Product, SigningKey},
};
use crate::{
    Endorsements,
    endorsements::{Validity, amd::Item},
    x509::{self, Certificate, Crl},
};

/// AMD's certificate extensions.
pub(crate) mod oid {
    use x509_cert::der::asn1::ObjectIdentifier;

    pub(crate) const PRODUCT_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3704.1.2");
    pub(crate) const TCB: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3704.1.3");
    pub(crate) const HARDWARE_ID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3704.1.4");
    pub(crate) const PROVIDER: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3704.1.5");
}

struct Root {
    ark: Certificate,
    product: Product,
    basis: Basis,
}

/// The pinned roots, and the chains already verified under them.
pub(crate) struct Roots {
    roots: Vec<Root>,
    /// AMD's published ASKs, for hosts that supply only the VCEK.
    asks: Vec<Certificate>,
    verified: Cache<Digest, Arc<Signer>>,
}

/// What a verified chain says about the key that signs reports.
pub(super) struct Signer {
    pub(super) kind: SigningKey,
    pub(super) product: Product,
    pub(super) basis: Basis,
    pub(super) public_key: Vec<u8>,
    pub(super) tcb: BTreeMap<String, u64>,
    pub(super) hardware_id: Option<Vec<u8>>,
    pub(super) product_name: Option<String>,
    pub(super) provider: Option<String>,
    /// When every certificate, and the operator's revocation list, holds.
    valid: Validity,
    /// When each revocation list that was consulted is current.
    lists: Vec<Validity>,
}

impl Signer {
    pub(super) fn revocation_checked(&self, now: Timestamp) -> bool {
        self.lists.iter().any(|list| list.contains(now))
    }
}

#[derive(Default)]
struct Files<'a> {
    /// The signing key's certificate, which its chain may follow.
    leaf: &'a [u8],
    chain: Option<&'a [u8]>,
    hosts_crl: Option<&'a [u8]>,
    /// One for each of [`Product::ALL`].
    operators_crls: [Option<&'a [u8]>; 3],
}

impl Roots {
    pub(crate) fn amd() -> Self {
        let parse = |pem| Certificate::parse("a built-in AMD certificate", pem).expect("a test parses these");
        let arks = [(milan::ARK, Product::Milan), (genoa::ARK, Product::Genoa), (turin::ARK, Product::Turin)];
        Self {
            roots: arks
                .map(|(ark, product)| Root { ark: parse(ark), product, basis: Basis::Hardware })
                .into(),
            asks: [milan::ASK, genoa::ASK, turin::ASK].map(parse).into(),
            verified: Cache::new(x509::CACHED_CHAINS),
        }
    }

    pub(crate) fn add_simulated(&mut self, ark: Certificate) {
        self.roots.push(Root { ark, product: crate::sim::snp::PRODUCT, basis: Basis::Simulated });
    }

    /// Verifies the chain for a report's signing key. The cache is keyed by every input but the time.
    pub(super) fn endorse(
        &self,
        kind: SigningKey,
        evidence: &Evidence,
        held: &Endorsements,
        now: Timestamp,
    ) -> Result<Arc<Signer>> {
        let operators = |file| held.get(file).map(|bytes| &bytes[..]);
        let either = |file| evidence.part(file).or_else(|| operators(file));
        let missing =
            || Code::EndorsementMissing.because(format!("there is no {} for this report", kind.file()));
        let files = Files {
            leaf: either(kind.file()).ok_or_else(missing)?,
            chain: either(CHAIN),
            hosts_crl: evidence.part(CRL),
            operators_crls: std::array::from_fn(|at| {
                operators(Product::ALL[at].crl_file()).or(operators(CRL))
            }),
        };
        let inputs = [Some(kind.name().as_bytes()), Some(files.leaf), files.chain, files.hosts_crl];
        let key = x509::cache_key(inputs.into_iter().chain(files.operators_crls));
        if let Some(signer) = self.verified.get(&key).filter(|signer| signer.valid.contains(now)) {
            return Ok(signer);
        }
        let signer = Arc::new(self.verify(kind, &files, now)?);
        self.verified.insert(key, Arc::clone(&signer));
        Ok(signer)
    }

    /// Whether `bytes` are the item that `item` names, under a root of this basis.
    pub(crate) fn check(&self, item: &Item, basis: Basis, bytes: &[u8], now: Timestamp) -> Result<Validity> {
        let roots =
            |product| self.roots.iter().filter(move |root| (root.product, root.basis) == (product, basis));
        let unsigned =
            || Code::UntrustedRoot.because("it is not signed by the pinned AMD root of its product");
        match item {
            Item::Vcek { product, hardware_id, tcb } => {
                let signer =
                    self.verify(SigningKey::Vcek, &Files { leaf: bytes, ..Files::default() }, now)?;
                let levels = product.tcb_layout().iter().map(|(name, ..)| signer.tcb.get(*name).copied());
                let named = (signer.product, signer.basis) == (*product, basis)
                    && signer.hardware_id.as_ref() == Some(hardware_id)
                    && levels.eq(tcb.iter().map(|level| Some(u64::from(*level))));
                ensure!(named, CertMismatch, "it is the certificate of another chip or TCB");
                Ok(signer.valid)
            }
            Item::Chain(product, kind) => {
                let chain = Certificate::parse_all(CHAIN, bytes)?;
                roots(*product)
                    .find(|root| chain.iter().all(|link| root.ark.issued(link)))
                    .ok_or_else(unsigned)?;
                let signs_kind = |link: &Certificate| {
                    !link.issued(link) && link.name().contains("VLEK") == (*kind == SigningKey::Vlek)
                };
                ensure!(
                    chain.iter().any(signs_kind),
                    CertMismatch,
                    "it has no issuer of {} certificates",
                    kind.name()
                );
                x509::check_dates(&chain, now)
            }
            Item::Crl(product, _) => {
                let list = roots(*product).map(|root| Crl::verify(CRL, bytes, &root.ark)).reduce(Result::or);
                list.ok_or_else(unsigned)??.validity().check_current(CRL, now)
            }
        }
    }

    fn verify(&self, kind: SigningKey, files: &Files<'_>, now: Timestamp) -> Result<Signer> {
        let mut chain = Certificate::parse_all(kind.file(), files.leaf)?;
        let leaf = chain.remove(0);
        if let Some(bytes) = files.chain.filter(|_| chain.is_empty()) {
            chain = Certificate::parse_all(CHAIN, bytes)?;
        }
        let candidates = if chain.is_empty() { &self.asks } else { &chain };
        let Some(intermediate) = candidates.iter().find(|candidate| candidate.issued(&leaf)) else {
            ensure!(!chain.is_empty(), EndorsementMissing, "there is no {CHAIN} for {}", kind.file());
            return Err(
                Code::ChainInvalid.because(format!("no certificate in {CHAIN} signed {}", kind.file()))
            );
        };
        // A root that arrives with the Evidence is never trusted, only compared.
        let root = self.roots.iter().find(|root| root.ark.issued(intermediate)).ok_or_else(|| {
            Code::UntrustedRoot.because(format!("{} is not signed by a pinned AMD root", intermediate.name()))
        })?;
        let related = |other: &Certificate| std::ptr::eq(other, intermediate) || root.ark.issued(other);
        ensure!(chain.iter().all(related), ChainInvalid, "{CHAIN} has a certificate from another root");

        let mut valid = x509::check_dates([&leaf, intermediate, &root.ark], now)?;
        // AMD revokes ASKs only. Every VCEK has serial number 0, and is retired by raising the TCB.
        let mut lists = Vec::new();
        for (bytes, must_be_current) in
            [(files.hosts_crl, false), (files.operators_crls[root.product as usize], true)]
        {
            let Some(bytes) = bytes else { continue };
            let list = Crl::verify(CRL, bytes, &root.ark)?;
            list.check(intermediate)?;
            if must_be_current {
                valid = valid.and(list.validity().check_current(CRL, now)?);
            }
            lists.push(list.validity());
        }

        let hardware_id = leaf.extension(&oid::HARDWARE_ID).map(|id| match id {
            // Some certificates wrap it in an OCTET STRING.
            [4, len @ (8 | 64), inner @ ..] if inner.len() == usize::from(*len) => inner.to_vec(),
            bare => bare.to_vec(),
        });
        ensure!(
            hardware_id.is_some() == (kind == SigningKey::Vcek),
            CertMismatch,
            "the report says that a {} signed it, and the certificate is not one",
            kind.name()
        );
        let text = |id| Some(Ia5StringRef::from_der(leaf.extension(id)?).ok()?.to_string());
        Ok(Signer {
            kind,
            product: root.product,
            basis: root.basis,
            public_key: leaf.public_key().to_vec(),
            tcb: certified_tcb(&leaf, root.product)?,
            hardware_id,
            product_name: text(&oid::PRODUCT_NAME),
            provider: text(&oid::PROVIDER),
            valid,
            lists,
        })
    }
}

fn certified_tcb(leaf: &Certificate, product: Product) -> Result<BTreeMap<String, u64>> {
    let component = |&(name, _, arc): &(&str, usize, u32)| {
        let value = oid::TCB.push_arc(arc).ok().and_then(|id| u8::from_der(leaf.extension(&id)?).ok());
        let missing = || Code::CertMismatch.because(format!("the certificate states no {name} version"));
        Ok((name.to_owned(), value.ok_or_else(missing)?.into()))
    };
    product.tcb_layout().iter().map(component).collect()
}
