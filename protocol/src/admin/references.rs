//! Questions about a reference, and the one change that it can take.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use typed_builder::TypedBuilder;

use super::IdentityInfo;
use crate::{Bytes, Name, Timestamp, audit::Check, challenge::Evidence};

/// A CoRIM, and how to read it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Corim {
    /// The file, signed or not.
    pub file: Bytes,
    /// The public key that must have signed it, as PEM or a JWK.
    pub signer: Option<String>,
    /// Which of its builds to take, from 1, if it has several.
    pub entry: Option<usize>,
    /// The processor, if it names none: `Milan`, `Genoa` or `Turin`.
    pub product: Option<String>,
    /// Leave out its values that describe one machine or one boot, which a reference cannot pin.
    pub any_machine: bool,
}

/// Asks how Evidence compares with a reference.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Comparison {
    /// The reference.
    pub reference: Name,
    /// The Evidence, which has to be authentic.
    pub evidence: Evidence,
    /// The time at which its certificates are judged, for an old capture.
    #[serde(default)]
    #[builder(default)]
    pub at: Option<Timestamp>,
}

/// Raises a reference's TCB floors.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RaiseFloors {
    /// The new floor of each component that changes.
    pub tcb: BTreeMap<String, u64>,
    /// Until this time the old floors still do.
    pub grace_until: Option<Timestamp>,
}

/// Asks whom a change to a reference would lock out. It changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ImpactQuery {
    /// The reference.
    pub reference: Name,
    /// Higher floors to try. With none, the change is a revocation.
    #[serde(default)]
    #[builder(default)]
    pub tcb: BTreeMap<String, u64>,
    /// The `next` of the page before.
    #[serde(default)]
    #[builder(default)]
    pub after: Option<String>,
}

/// A live identity that would no longer match a reference.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Affected {
    /// The identity, with what its latest Evidence showed.
    pub identity: IdentityInfo,
    /// The comparisons that it would fail.
    pub failing: Vec<Check>,
    /// Other active references that it matched. Keys that allow one of them still serve it.
    pub still_matches: Vec<String>,
}
