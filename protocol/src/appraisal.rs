//! What the Verifier found out about a guest, as results and audit records carry it.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The platform of a guest that has no hardware Evidence.
pub const SOFTWARE: &str = "software";

/// The platform of a guest whose Evidence only an outside issuer has seen.
pub const ISSUED: &str = "ear";

/// What stands behind a guest's claims.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Basis {
    /// A vendor's hardware root.
    Hardware,
    /// A simulator's root.
    Simulated,
    /// Only an enrolment credential.
    #[default]
    Software,
}

impl fmt::Display for Basis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hardware => "hardware",
            Self::Simulated => "simulated",
            Self::Software => "software",
        })
    }
}

/// The claims that policy judges. They hold no chip id or other stable hardware identifier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Facts {
    /// The platform, such as `snp`.
    pub platform: String,
    /// What stands behind the claims.
    pub basis: Basis,
    /// Whether the host can read or change the guest's memory.
    pub debug: bool,
    /// What identifies the workload, by name. Byte strings are lower-case hex.
    pub measurements: BTreeMap<String, String>,
    /// Security version numbers, by component.
    pub tcb: BTreeMap<String, u64>,
    /// The vendor's verdict on the TCB, where the vendor gives one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcb_status: Option<String>,
    /// The vendor's advisories that apply to this TCB.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advisories: Vec<String>,
    /// Whether the certificates were checked against a current revocation list.
    pub revocation_checked: bool,
    /// Devices that attested beside the CPU, under the same binding.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub devices: Vec<Facts>,
    /// The hosts that vouched for the guest, nearest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<crate::chain::Host>,
}

impl Facts {
    /// The `tcb_status` of a platform with nothing to patch.
    pub const UP_TO_DATE: &str = "UpToDate";

    /// Facts that name a platform and claim nothing yet.
    pub fn new(platform: &str, basis: Basis) -> Self {
        Self { platform: platform.into(), basis, ..Self::default() }
    }

    /// The vendor's verdict on the TCB, if it is anything but up to date.
    pub fn tcb_problem(&self) -> Option<&str> {
        self.tcb_status.as_deref().filter(|status| *status != Self::UP_TO_DATE)
    }
}

/// A reference that the guest matched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Matched {
    /// The reference's immutable id.
    pub id: String,
    /// Its name within the namespace.
    pub name: String,
}

/// An AR4SI trustworthiness vector: a value for each claim that the Verifier can speak to.
pub type Vector = BTreeMap<String, i8>;

/// The names of the AR4SI claims that this Verifier makes.
pub mod claim {
    /// The guest is one that the Verifier knows.
    pub const INSTANCE_IDENTITY: &str = "instance-identity";
    /// The guest's configuration has no known flaw.
    pub const CONFIGURATION: &str = "configuration";
    /// The guest booted approved code.
    pub const EXECUTABLES: &str = "executables";
    /// The hardware is genuine.
    pub const HARDWARE: &str = "hardware";
    /// The host cannot read the guest's memory.
    pub const RUNTIME_OPAQUE: &str = "runtime-opaque";
}

/// An AR4SI tier, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    /// The Verifier vouches for it.
    Affirming,
    /// The Verifier says nothing.
    None,
    /// The Verifier has doubts.
    Warning,
    /// The Verifier advises against it.
    Contraindicated,
}

impl Tier {
    /// The tier of one claim's value. These are ranges: "below 32" would admit 0, 1 and -128.
    pub fn of(value: i8) -> Self {
        match value {
            -1..=1 => Self::None,
            2..=31 | -32..=-2 => Self::Affirming,
            32..=95 | -96..=-33 => Self::Warning,
            96..=127 | -128..=-97 => Self::Contraindicated,
        }
    }
}

/// The Verifier's judgement of one guest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appraisal {
    /// The AR4SI trustworthiness vector.
    pub vector: Vector,
    /// What the Evidence showed.
    pub facts: Facts,
    /// The references that it matched.
    pub references: Vec<Matched>,
}

impl Appraisal {
    /// The worst tier in the vector.
    pub fn status(&self) -> Tier {
        self.vector.values().copied().map(Tier::of).max().unwrap_or(Tier::None)
    }
}
