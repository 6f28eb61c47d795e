//! The Workload Identity Token: a name, and the key that may use it.

use serde::Deserialize;
use serde_json::Value;

use super::{TrustDomain, WorkloadKey};
use crate::{Code, Result, Timestamp, ensure, foreign::ForeignKey, json, jws::Jws, limits};

pub(super) const TYPE: &str = "wit+jwt";

/// A current WIT from the trust domain's own issuer. Anyone who saw it could be presenting it.
#[derive(Debug)]
pub struct Wit {
    subject: String,
    key: WorkloadKey,
    algorithm: String,
}

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: u64,
    #[serde(default)]
    nbf: u64,
    cnf: Value,
}

impl Wit {
    /// Checks a token against the keys of one trust domain. Its `iss` is never read, let alone fetched.
    pub fn verify(token: &str, domain: &TrustDomain, keys: &[ForeignKey], now: Timestamp) -> Result<Self> {
        let check = || -> Result<Self> {
            let token = Jws::parse(token)?;
            ensure!(has_type(&token, TYPE), WitInvalid, "its typ is not {TYPE}");
            let payload = token.payload_signed_by(keys);
            let Claims { sub, exp, nbf, cnf } =
                json::decode(payload.ok_or_else(|| Code::WitInvalid.because("no trusted key signed it"))?)?;
            ensure!(domain.path_of(&sub).is_some(), WitInvalid, "its subject is not in {domain}");
            ensure!(now.0 < exp, WitInvalid, "it expired at {}", Timestamp(exp));
            ensure!(nbf <= now.plus(limits::CLOCK_SKEW).0, WitInvalid, "it is not valid yet");
            let (key, algorithm) = (WorkloadKey::from_jwk(&cnf["jwk"])?, cnf["jwk"]["alg"].as_str());
            let algorithm = algorithm.filter(|name| key.jose_names().contains(name));
            let algorithm =
                algorithm.ok_or_else(|| Code::WitInvalid.because("its key lacks a fitting alg"))?;
            Ok(Self { subject: sub, key, algorithm: algorithm.into() })
        };
        check().map_err(|error| error.as_code(Code::WitInvalid).about("the WIT"))
    }

    /// The workload's identifier.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The key that it confirms.
    pub fn key(&self) -> &WorkloadKey {
        &self.key
    }

    pub(super) fn algorithm(&self) -> &str {
        &self.algorithm
    }
}

/// RFC 7515, 4.1.9: a media type, whose `application/` may be left out.
pub(super) fn has_type(token: &Jws<'_>, wanted: &str) -> bool {
    let written = token.header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
    written.strip_prefix("application/").unwrap_or(&written) == wanted
}
