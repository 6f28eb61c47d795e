//! Rewrapping, holders, policy history and root keys.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use typed_builder::TypedBuilder;

use crate::{Bytes, Name, Timestamp, edek::Context};

/// Asks for an EDEK under the newest version of its key.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RewrapRequest {
    /// The key that the EDEK names.
    pub key: Name,
    /// The EDEK.
    pub edek: Bytes,
    /// The context that it was made with.
    #[serde(default)]
    pub context: Context,
}

/// The same DEK, under the newest version of its key.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Rewrapped {
    /// The key.
    pub key: Name,
    /// The version that it is under now.
    pub version: u32,
    /// The new EDEK.
    pub edek: Bytes,
}

/// Selects one version of a key.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct VersionQuery {
    /// The version; the newest if it is left out.
    pub version: Option<u32>,
}

/// Someone who was given something under one version of a key.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct KeyHolder {
    /// The version.
    pub version: u32,
    /// Who, as the audit log names them.
    pub actor: String,
    /// How many times.
    pub releases: u64,
    /// The first time.
    pub first: Timestamp,
    /// The latest time.
    pub last: Timestamp,
}

/// A key's policy as it was at one time.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct PolicyVersion {
    /// Its number, from 1.
    pub version: u32,
    /// The Rego, or `None` where the policy was removed.
    pub policy: Option<String>,
    /// Who set it.
    pub author: String,
    /// When.
    pub created: Timestamp,
}

/// Asks what a draft policy would have made of one page of a key's recorded decisions.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PolicyTest {
    /// The draft.
    pub policy: String,
    /// Only decisions from this time on.
    pub since: Option<Timestamp>,
    /// The `next` of the page before.
    pub after: Option<String>,
}

/// What a draft policy makes of one page of decisions.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Replay {
    /// How many decisions had reached the policy, and were replayed.
    pub replayed: u64,
    /// Those that would go the other way.
    pub changes: Vec<Reversal>,
    /// Pass this as `after` for the next page.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// A recorded decision that a draft policy reverses.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Reversal {
    /// Its audit record.
    pub id: String,
    /// When it was made.
    pub time: Timestamp,
    /// The guest.
    pub actor: String,
    /// The operation.
    pub action: String,
    /// Why the draft denies it, or `None` if the draft allows it.
    pub denial: Option<String>,
}

/// Starts to put everything under another root key, or under a new version of the present one.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MigrateRoot {
    /// A name in the broker's roots file, or `file`.
    pub to: String,
}

/// Starts a new generation of the keys that sign results, sign replies and make sessions.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RotateWorkingKeys {
    /// Stop believing the old keys as soon as the new ones sign, so that every guest enrols again.
    pub distrust_old: bool,
}

/// What the deployment's keys are under.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct RootStatus {
    /// The root key that wraps whatever is stored from now on.
    pub root: String,
    /// Grows with each rotation and migration.
    pub epoch: u64,
    /// How many keys are still to be rewrapped, by the root that they are under.
    pub pending: BTreeMap<String, u64>,
    /// How many key versions live in each Vault or HSM. Migration does not move these.
    pub held: BTreeMap<String, u64>,
    /// The serial of the newest working keys.
    pub working_keys: u64,
}

/// Selects a page of one audit chain.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChainQuery {
    /// The chain.
    pub chain: String,
    /// The page starts after this record.
    pub after: u64,
    /// It ends with this record at the latest.
    pub until: u64,
}
