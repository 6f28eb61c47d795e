//! Keys and their rules.

use std::{collections::BTreeSet, fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use typed_builder::TypedBuilder;

use crate::{Code, Error, Name, Result, Timestamp, appraisal::Matched, error::serde_as_text};

/// What a key is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyType {
    /// A 256-bit key that wraps data keys and never leaves.
    #[default]
    Aes256,
    /// A value that is released as it is.
    Secret,
}

impl KeyType {
    const NAMES: &[(Self, &str)] = &[(Self::Aes256, "aes256"), (Self::Secret, "secret")];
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
        f.pad(Self::NAMES.iter().find(|(kind, _)| kind == self).ok_or(fmt::Error)?.1)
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
}

/// A revoked or unlisted TCB is missing on purpose: no key can accept one.
const TCB_STATUSES: &[&str] = &[
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
];

impl FromStr for Accept {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.to_ascii_lowercase();
        let status = |name: &str| TCB_STATUSES.iter().find(|status| status.eq_ignore_ascii_case(name));
        match text.as_str() {
            "software" => Ok(Self::Software),
            "simulated" => Ok(Self::Simulated),
            "debug" => Ok(Self::Debug),
            _ => text
                .strip_prefix("tcb:")
                .and_then(status)
                .map(|status| Self::Tcb((*status).into()))
                .ok_or_else(|| {
                    Code::BadInput.because(format!(
                        "a key can accept software, simulated, debug, or tcb: followed by one of {}",
                        TCB_STATUSES.join(", ")
                    ))
                }),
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
        }
    }
}

serde_as_text!(KeyType, Accept);

/// Who may use a key. The default allows nobody.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rules {
    /// A guest must match one of these references.
    pub allow: Vec<Matched>,
    /// Exceptions to the built-in gates.
    pub accept: BTreeSet<Accept>,
    /// A Rego policy that narrows access further.
    pub policy: Option<String>,
}

/// A key, without its material.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, TypedBuilder)]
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
}
