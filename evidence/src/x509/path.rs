//! From a leaf to a pinned root, for the vendors whose chains vary in length.

use std::sync::Arc;

use keyvouch_protocol::{Code, Digest, Result, Timestamp, appraisal::Basis, ensure, limits};
use quick_cache::sync::Cache;

use super::{CACHED_CHAINS, Certificate};
use crate::endorsements::Validity;

/// One vendor's pinned roots, and the paths already verified under them.
pub(crate) struct Anchors {
    vendor: &'static str,
    roots: Vec<(Certificate, Basis)>,
    verified: Cache<Digest, Arc<Path>>,
}

/// Certificates that each have the next for their issuer.
pub(crate) struct Path {
    /// The leaf first and the pinned root last: at least those two.
    links: Vec<Certificate>,
    pub(crate) basis: Basis,
    pub(crate) valid: Validity,
}

impl Path {
    pub(crate) fn leaf(&self) -> &Certificate {
        &self.links[0]
    }

    pub(crate) fn issuer(&self) -> &Certificate {
        &self.links[1]
    }

    pub(crate) fn root(&self) -> &Certificate {
        &self.links[self.intermediates() + 1]
    }

    pub(crate) fn intermediates(&self) -> usize {
        self.links.len() - 2
    }
}

impl Anchors {
    pub(crate) fn built_in(vendor: &'static str, roots: &[&[u8]]) -> Self {
        let parse = |pem| Certificate::parse("a built-in root", pem).expect("a test parses these");
        let roots = roots.iter().map(|pem| (parse(pem), Basis::Hardware)).collect();
        Self { vendor, roots, verified: Cache::new(CACHED_CHAINS) }
    }

    pub(crate) fn add(&mut self, root: Certificate, basis: Basis) {
        self.roots.push((root, basis));
    }

    pub(crate) fn roots(&self, basis: Basis) -> impl Iterator<Item = &Certificate> {
        self.roots.iter().filter(move |root| root.1 == basis).map(|root| &root.0)
    }

    /// The path from the first certificate in `files` that is no authority, through the others in any order, at `now`.
    pub(crate) fn verify(&self, what: &str, files: &[&[u8]], now: Timestamp) -> Result<Arc<Path>> {
        let path = self.link(what, files)?;
        if !path.valid.contains(now) {
            super::check_dates(&path.links, now)?;
        }
        Ok(path)
    }

    /// The same, whatever the time.
    pub(crate) fn link(&self, what: &str, files: &[&[u8]]) -> Result<Arc<Path>> {
        let key = super::cache_key(files.iter().copied().map(Some));
        if let Some(path) = self.verified.get(&key) {
            return Ok(path);
        }
        let mut pool = Vec::new();
        for file in files {
            pool.extend(Certificate::parse_all(what, file)?);
            ensure!(
                pool.len() <= limits::CHAIN,
                LimitExceeded,
                "{what} has more than {} certificates",
                limits::CHAIN
            );
        }
        ensure!(!pool.is_empty(), EvidenceMalformed, "{what} has no certificate");
        let path = Arc::new(self.build(what, pool)?);
        self.verified.insert(key, Arc::clone(&path));
        Ok(path)
    }

    fn build(&self, what: &str, mut pool: Vec<Certificate>) -> Result<Path> {
        let leaf = pool.iter().position(|certificate| !certificate.is_authority()).unwrap_or(0);
        let (mut links, mut top) = (Vec::new(), pool.remove(leaf));
        let (root, basis) = loop {
            if let Some(root) = self.roots.iter().find(|(root, _)| root.issued(&top)) {
                break root;
            }
            let Some(issuer) = pool.iter().position(|candidate| candidate.issued(&top)) else {
                ensure!(pool.is_empty(), ChainInvalid, "no certificate in {what} signed {}", top.name());
                let cause =
                    format!("{what} ends in {}, and not in a pinned {} root", top.issuer_name(), self.vendor);
                return Err(Code::UntrustedRoot.because(cause));
            };
            links.push(std::mem::replace(&mut top, pool.remove(issuer)));
        };
        links.extend([top, root.clone()]);
        // A root that arrives with the Evidence is never trusted, only compared.
        let related =
            |other: &Certificate| links.iter().any(|link| link.der() == other.der()) || root.issued(other);
        ensure!(
            pool.iter().all(related),
            ChainInvalid,
            "{what} has a certificate that is no part of its chain"
        );
        for (depth, link) in links.iter().enumerate() {
            link.check_constraints(depth.saturating_sub(1))?;
        }
        let valid = links.iter().map(Certificate::validity).fold(Validity::ALWAYS, Validity::and);
        Ok(Path { links, basis: *basis, valid })
    }
}
