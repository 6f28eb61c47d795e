//! What a vendor's service can supply, how to ask for it, and how to read the answer.
//!
//! The caller does the asking. It stores nothing before
//! [`Verifier::check_endorsement`](crate::Verifier::check_endorsement) has passed it.

pub(crate) mod amd;
pub(crate) mod intel;

use std::collections::BTreeMap;

use keyvouch_protocol::{Code, Result, Timestamp, appraisal::Basis, ensure, json};

/// What sets a simulator's items apart from the vendor's own, in ids.
const SIMULATED: &str = "sim-";

/// The service that answers a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Vendor {
    /// AMD's Key Distribution Service, or a cache of it.
    Amd,
    /// Intel's Provisioning Certification Service, or a PCCS.
    Intel,
    /// Intel's certificate site. It has the root's revocation list, which a PCCS serves and PCS does not.
    IntelCertificates,
}

/// A successful answer from a vendor.
#[derive(Clone, Debug, Default)]
pub struct Response {
    /// Its header fields, with names in lower case.
    pub headers: BTreeMap<String, String>,
    /// Its body.
    pub body: Vec<u8>,
}

/// The first and last seconds at which something holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    /// When it was issued. A replacement that was issued earlier is a rollback.
    pub from: Timestamp,
    /// When it expires, or when the next is due.
    pub until: Timestamp,
}

impl Validity {
    pub(crate) const ALWAYS: Self = Self { from: Timestamp(0), until: Timestamp(u64::MAX) };

    pub(crate) fn contains(self, now: Timestamp) -> bool {
        (self.from..=self.until).contains(&now)
    }

    /// When both hold.
    pub(crate) fn and(self, other: Self) -> Self {
        Self { from: self.from.max(other.from), until: self.until.min(other.until) }
    }

    /// Refuses a revocation list or a TCB rating outside its period.
    pub(crate) fn check_current(self, what: &str, now: Timestamp) -> Result<Self> {
        let Self { from, until } = self;
        ensure!(
            self.contains(now),
            CollateralExpired,
            "{what} is current from {from} to {until}, not at {now}"
        );
        Ok(self)
    }
}

/// One endorsement. Those with the same [`file`](Self::file) are alternatives: the first that exists is used.
#[derive(Clone, Debug, Eq)]
pub struct Wanted {
    pub(crate) item: Item,
    pub(crate) basis: Basis,
    pub(crate) required: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Item {
    Amd(amd::Item),
    Intel(intel::Item),
}

impl Wanted {
    /// A stable key of letters, digits, `-` and `/`, such as `amd/Milan/crl`.
    pub fn id(&self) -> String {
        let prefix = if self.simulated() { SIMULATED } else { "" };
        match &self.item {
            Item::Amd(item) => format!("{prefix}amd/{}", item.id()),
            Item::Intel(item) => format!("{prefix}intel/{}", item.id()),
        }
    }

    /// The inverse of [`id`](Self::id).
    pub fn from_id(id: &str) -> Result<Self> {
        let (basis, rest) =
            id.strip_prefix(SIMULATED).map_or((Basis::Hardware, id), |rest| (Basis::Simulated, rest));
        let wanted = match rest.split('/').collect::<Vec<_>>()[..] {
            ["amd", ref words @ ..] => amd::Item::parse(words).map(|item| item.wanted(basis)),
            ["intel", ref words @ ..] => intel::Item::parse(words).map(|item| item.wanted(basis)),
            _ => None,
        };
        // One spelling for each item, so that none is stored twice.
        wanted
            .filter(|wanted| wanted.id() == id)
            .ok_or_else(|| Code::BadInput.because(format!("{id:.200?} names no endorsement")))
    }

    /// Its name in [`Endorsements`](crate::Endorsements).
    pub fn file(&self) -> &'static str {
        match &self.item {
            Item::Amd(item) => item.file(),
            Item::Intel(item) => item.piece().file(),
        }
    }

    /// Whether the Evidence cannot be verified without it.
    pub fn required(&self) -> bool {
        self.required
    }

    /// Whether it is under a simulator's root, so that the real vendor has no such thing.
    pub fn simulated(&self) -> bool {
        self.basis == Basis::Simulated
    }

    /// The service that has it.
    pub fn vendor(&self) -> Vendor {
        match &self.item {
            Item::Amd(_) => Vendor::Amd,
            Item::Intel(item) => item.vendor(),
        }
    }

    /// What to GET: paths and queries, each starting with `/`, to append to the service's base URL.
    pub fn requests(&self) -> Vec<String> {
        match &self.item {
            Item::Amd(item) => item.requests(),
            Item::Intel(item) => vec![item.request()],
        }
    }

    /// The file, from the answers to [`requests`](Self::requests) in their order. It is still to be checked.
    pub fn assemble(&self, responses: &[Response]) -> Result<Vec<u8>> {
        let (id, expected) = (self.id(), self.requests().len());
        ensure!(
            responses.len() == expected,
            BadInput,
            "{id} takes {expected} answers, not {}",
            responses.len()
        );
        let file = match &self.item {
            Item::Amd(item) => item.assemble(responses),
            Item::Intel(item) => {
                item.members(&responses[0]).map(|members| json::encode(&members).into_bytes())
            }
        };
        file.map_err(|error| error.as_code(Code::CollateralInvalid).about(id))
    }
}

/// The same item, whether or not some Evidence can do without it.
impl PartialEq for Wanted {
    fn eq(&self, other: &Self) -> bool {
        (&self.item, self.basis) == (&other.item, other.basis)
    }
}
