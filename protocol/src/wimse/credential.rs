//! What a guest may ask to be issued, and the name that it is issued under.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::WorkloadKey;
use crate::{
    Bytes, Code, Digest, Error, Name, Result, Timestamp, crypto::b64u, edek::Context, ensure,
    error::serde_as_text, key_binding::KeyBinding, limits, release::Operation, text,
};

/// Bytes in a public key or a certificate request.
const REQUEST_LIMIT: usize = 8 << 10;

/// A kind of credential, with what it is to carry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Form {
    /// A WIMSE Workload Identity Token.
    Wit {
        /// The key that it confirms, as a DER SubjectPublicKeyInfo.
        key: Bytes,
    },
    /// A SPIFFE JWT-SVID.
    JwtSvid {
        /// The one service that is to accept it.
        audience: String,
    },
    /// A SPIFFE X.509-SVID.
    X509Svid {
        /// A PKCS#10 request in DER. Only its key is used.
        csr: Bytes,
    },
}

impl Form {
    /// An X.509-SVID for a request in PEM or DER.
    pub fn for_csr(file: &[u8]) -> Result<Self> {
        let blocks = text::decode(file).ok().and_then(|text| pem::parse_many(text).ok()).unwrap_or_default();
        let block = blocks.into_iter().find(|block| block.tag().ends_with("CERTIFICATE REQUEST"));
        let form =
            Self::X509Svid { csr: block.map_or_else(|| file.to_vec(), pem::Pem::into_contents).into() };
        form.check_limits().and_then(|()| form.key()).map_err(|error| error.as_code(Code::BadInput))?;
        Ok(form)
    }

    /// The key that the credential will carry. A JWT-SVID has none.
    pub fn key(&self) -> Result<Option<WorkloadKey>> {
        match self {
            Self::Wit { key } => {
                let key = WorkloadKey::from_der(key)?;
                ensure!(!key.jose_names().is_empty(), Malformed, "a WIT's key is Ed25519, P-256 or P-384");
                Ok(Some(key))
            }
            Self::JwtSvid { .. } => Ok(None),
            Self::X509Svid { csr } => WorkloadKey::from_csr(csr).map(Some),
        }
    }

    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Wit { .. } => "issue-wit",
            Self::JwtSvid { .. } => "issue-jwt-svid",
            Self::X509Svid { .. } => "issue-x509-svid",
        }
    }

    pub(crate) fn check_limits(&self) -> Result<()> {
        match self {
            Self::Wit { key: bytes } | Self::X509Svid { csr: bytes } => ensure!(
                bytes.len() <= REQUEST_LIMIT,
                LimitExceeded,
                "a key or a certificate request has at most {REQUEST_LIMIT} bytes"
            ),
            Self::JwtSvid { audience } => ensure!(
                (1..=limits::OPAQUE).contains(&audience.len()),
                BadInput,
                "an audience has from 1 to {} bytes",
                limits::OPAQUE
            ),
        }
        Ok(())
    }

    /// What policy and the audit log are told of it.
    pub(crate) fn particulars(&self) -> Context {
        match (self, self.key()) {
            (Self::JwtSvid { audience }, _) => [("audience".into(), audience.clone())].into(),
            (_, Ok(Some(key))) => [("thumbprint".into(), b64u(&key.thumbprint().0))].into(),
            _ => Context::new(),
        }
    }
}

/// A credential carries only a key that the hardware vouched for, to that end and in this session.
pub(crate) fn check_attested(
    operations: &[Operation],
    claims: &[KeyBinding],
    session_id: &Bytes,
) -> Result<()> {
    for operation in operations {
        if let Operation::Issue { form, .. } = operation
            && let Some(key) = form.key().map_err(|error| error.as_code(Code::KeyClaimInvalid))?
        {
            ensure!(
                key.is_bound(claims, session_id),
                KeyMismatch,
                "the result does not bind the credential's key for workload identity in this session"
            );
        }
    }
    Ok(())
}

/// One credential that policy has allowed.
#[derive(Debug)]
pub struct Issue<'a> {
    /// What was asked for.
    pub form: &'a Form,
    /// The deployment's trust domain.
    pub domain: &'a TrustDomain,
    /// The identity.
    pub name: &'a Name,
    /// The id of its audit record, which becomes its `jti` or its serial number.
    pub id: &'a str,
    /// When it is issued.
    pub issued_at: Timestamp,
    /// When it expires.
    pub expires: Timestamp,
}

/// The authority of every identity that one deployment issues.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrustDomain(String);

impl TrustDomain {
    /// One that no other deployment has, under the top-level name that is reserved for private use.
    pub fn of_deployment(pin: &Digest) -> Self {
        Self(format!("{pin:.16}.keyvouch.internal"))
    }

    /// The SPIFFE ID of an identity. A name's alphabet has no way out of its namespace's prefix.
    pub fn subject(&self, name: &Name) -> String {
        format!("spiffe://{self}/{name}")
    }

    /// The path of `uri`, without its first slash, if this is its whole authority.
    pub(super) fn path_of<'a>(&self, uri: &'a str) -> Option<&'a str> {
        let (scheme, rest) = uri.split_once("://")?;
        rest.strip_prefix(&self.0)?.strip_prefix('/').filter(|_| matches!(scheme, "spiffe" | "wimse"))
    }
}

impl FromStr for TrustDomain {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
        ensure!(
            (1..=255).contains(&text.len()) && text.bytes().all(allowed),
            BadInput,
            "a trust domain is a name such as example.org: lower-case letters, digits, '.', '-' and '_'"
        );
        Ok(Self(text.into()))
    }
}

impl fmt::Display for TrustDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(TrustDomain);
