//! Keys and their rules.

use std::{collections::BTreeSet, fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use typed_builder::TypedBuilder;

use crate::{
    Bytes, Code, Error, Name, Result, Timestamp, appraisal::Matched, error::serde_as_text, release::Operation,
};

/// What a key is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyType {
    /// A 256-bit key that wraps data keys and never leaves.
    #[default]
    Aes256,
    /// A value that is released as it is.
    Secret,
    /// Signs with Ed25519.
    Ed25519,
    /// Signs with ECDSA on P-256 and SHA-256.
    EcdsaP256,
    /// Signs with ECDSA on P-384 and SHA-384.
    EcdsaP384,
    /// Signs with RSA-PSS, SHA-256 and a 32-byte salt. The modulus has this many bits.
    RsaPss(u16),
    /// Decrypts RSA-OAEP with SHA-256. The modulus has this many bits.
    RsaOaep(u16),
    /// Decrypts HPKE with X25519, HKDF-SHA-256 and ChaCha20-Poly1305.
    HpkeX25519,
    /// Decrypts HPKE with P-384, HKDF-SHA-384 and AES-256-GCM.
    HpkeP384,
    /// A name that guests are issued credentials under. The deployment's keys sign those.
    Identity,
}

impl KeyType {
    const NAMES: &[(Self, &str)] = &[
        (Self::Aes256, "aes256"),
        (Self::Secret, "secret"),
        (Self::Ed25519, "ed25519"),
        (Self::EcdsaP256, "ecdsa-p256"),
        (Self::EcdsaP384, "ecdsa-p384"),
        (Self::RsaPss(2048), "rsa-pss-2048"),
        (Self::RsaPss(3072), "rsa-pss-3072"),
        (Self::RsaPss(4096), "rsa-pss-4096"),
        (Self::RsaOaep(2048), "rsa-oaep-2048"),
        (Self::RsaOaep(3072), "rsa-oaep-3072"),
        (Self::RsaOaep(4096), "rsa-oaep-4096"),
        (Self::HpkeX25519, "hpke-x25519"),
        (Self::HpkeP384, "hpke-p384"),
        (Self::Identity, "identity"),
    ];

    /// Whether a key of this type can do `operation`. No key serves two purposes.
    pub fn serves(self, operation: &Operation) -> bool {
        match operation {
            Operation::NewDataKey { .. } | Operation::OpenDataKey { .. } | Operation::Rewrap { .. } => {
                self == Self::Aes256
            }
            Operation::FetchSecret { .. } => self == Self::Secret,
            Operation::Sign { .. } => {
                matches!(self, Self::Ed25519 | Self::EcdsaP256 | Self::EcdsaP384 | Self::RsaPss(_))
            }
            Operation::Decrypt { .. } => matches!(self, Self::RsaOaep(_) | Self::HpkeX25519 | Self::HpkeP384),
            Operation::Issue { .. } => self == Self::Identity,
        }
    }
}

impl FromStr for KeyType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        found.map(|(kind, _)| *kind).ok_or_else(|| {
            let names: Vec<_> = Self::NAMES.iter().map(|(_, name)| *name).collect();
            Code::BadInput.because(format!("the key types are {}", names.join(", ")))
        })
    }
}

impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES.iter().find(|(kind, _)| kind == self).map_or("unknown", |(_, name)| name))
    }
}

/// An exception to a built-in gate, for one key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Accept {
    /// `software`: guests with no hardware Evidence.
    Software,
    /// `simulated`: a simulator's Evidence, on a broker that is not a dev one.
    Simulated,
    /// `debug`: guests whose memory the host can read.
    Debug,
    /// `tcb:STATUS`: a TCB that its vendor rates so.
    Tcb(String),
    /// `tcb:STATUS@TIME`: the same, until that time. It gives a fleet a period in which to be patched.
    TcbUntil(String, Timestamp),
    /// `kbs`: guests that speak Trustee's protocol, and so do no ECA renewal.
    Kbs,
    /// `issuer:NAME`: guests that this outside Verifier vouches for.
    Issuer(String),
}

/// A revoked or unlisted TCB is missing on purpose: no key can accept one.
const TCB_STATUSES: &[&str] = &[
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
    "TDRelaunchAdvised",
    "TDRelaunchAdvisedConfigurationNeeded",
];

impl FromStr for Accept {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unknown = || {
            Code::BadInput.because(format!(
                "a key can accept software, simulated, debug, kbs, issuer:NAME, or tcb:STATUS and optionally @TIME, \
                 where STATUS is one of {}",
                TCB_STATUSES.join(", ")
            ))
        };
        let status = |name: &str| {
            let found = TCB_STATUSES.iter().find(|status| status.eq_ignore_ascii_case(name));
            found.map(|status| (*status).into()).ok_or_else(unknown)
        };
        let (word, rest) = text.split_once(':').map_or((text, None), |(word, rest)| (word, Some(rest)));
        match (word.to_ascii_lowercase().as_str(), rest) {
            ("software", None) => Ok(Self::Software),
            ("simulated", None) => Ok(Self::Simulated),
            ("debug", None) => Ok(Self::Debug),
            ("kbs", None) => Ok(Self::Kbs),
            ("issuer", Some(name)) => name.parse::<crate::Namespace>().map(|_| Self::Issuer(name.into())),
            ("tcb", Some(rest)) => match rest.split_once('@') {
                Some((name, until)) => Ok(Self::TcbUntil(status(name)?, until.parse()?)),
                None => status(rest).map(Self::Tcb),
            },
            _ => Err(unknown()),
        }
    }
}

impl fmt::Display for Accept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Software => f.write_str("software"),
            Self::Simulated => f.write_str("simulated"),
            Self::Debug => f.write_str("debug"),
            Self::Tcb(status) => write!(f, "tcb:{status}"),
            Self::TcbUntil(status, until) => write!(f, "tcb:{status}@{until}"),
            Self::Kbs => f.write_str("kbs"),
            Self::Issuer(name) => write!(f, "issuer:{name}"),
        }
    }
}

serde_as_text!(KeyType, Accept);

/// Who may use a key. The default allows nobody.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Rules {
    /// A guest must match one of these references. `*` is any in the namespace, and `ISSUER:NAME` is an issuer's.
    pub allow: Vec<Matched>,
    /// Exceptions to the built-in gates.
    pub accept: BTreeSet<Accept>,
    /// A Rego policy that narrows access further.
    pub policy: Option<String>,
}

impl Rules {
    /// In place of a reference's name: any active one.
    pub const ANY: &str = "*";
}

/// A key, without its material.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its name.
    pub name: Name,
    /// What it is.
    #[serde(rename = "type")]
    pub kind: KeyType,
    /// The newest version, which new EDEKs are wrapped under.
    #[builder(default = 1)]
    pub version: u32,
    /// Whether it can be used at all.
    #[builder(default = true)]
    pub enabled: bool,
    /// Who may use it.
    #[serde(flatten)]
    pub rules: Rules,
    /// Grows with every change.
    #[builder(default = 1)]
    pub revision: u32,
    /// When it was created.
    pub created: Timestamp,
    /// The Vault or HSM that holds it, if the broker does not.
    #[builder(default)]
    pub held_in: Option<String>,
    /// Seconds between automatic rotations.
    #[builder(default)]
    pub rotate_every: Option<u64>,
    /// When the next of those is due.
    #[builder(default)]
    pub rotate_at: Option<Timestamp>,
    /// When all its versions are, or were, due to be destroyed.
    #[builder(default)]
    pub destroy_at: Option<Timestamp>,
    /// How many times its policy has been set or removed.
    #[builder(default)]
    pub policy_version: u32,
}

/// One version of a key, without its material.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct VersionInfo {
    /// Its number, from 1.
    pub version: u32,
    /// Whether it can be used while its key is enabled.
    #[builder(default = true)]
    pub enabled: bool,
    /// When it was made.
    pub created: Timestamp,
    /// When it is, or was, due to be destroyed.
    #[builder(default)]
    pub destroy_at: Option<Timestamp>,
    /// Whether its material is gone.
    #[builder(default)]
    pub destroyed: bool,
    /// The public half of a key pair, as a DER SubjectPublicKeyInfo.
    #[builder(default)]
    pub public: Option<Bytes>,
}

impl VersionInfo {
    /// `enabled`, `disabled`, `awaiting destruction` or `destroyed`.
    pub fn state(&self) -> &'static str {
        match self {
            Self { destroyed: true, .. } => "destroyed",
            Self { destroy_at: Some(_), .. } => "awaiting destruction",
            Self { enabled: false, .. } => "disabled",
            _ => "enabled",
        }
    }
}

/// All that a version's stored material is bound to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyVersion {
    /// The key.
    pub key: Name,
    /// Its type, so that relabelling a wrapping key as a secret does not get it released.
    pub kind: KeyType,
    /// The version.
    pub version: u32,
    /// Where it is held, so that the name of a key in an HSM cannot be made to serve as a key.
    pub held_in: Option<String>,
}

impl KeyVersion {
    /// One version of `key`.
    pub fn of(key: &KeyInfo, version: u32) -> Self {
        Self { key: key.name.clone(), kind: key.kind, version, held_in: key.held_in.clone() }
    }

    /// The associated data that the root key wraps it with.
    pub fn place(&self) -> Vec<u8> {
        crate::cbor::encode(&("keyvouch/v1/key-version", &self.key, self.kind, self.version, &self.held_in))
    }
}
