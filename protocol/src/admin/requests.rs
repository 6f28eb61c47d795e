//! What administrators send. Start from a constructor or `default()`, then set the fields that you need.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Accept, KeyType, SecretText};
use crate::{
    Bytes, Digest, Name, Namespace, Timestamp, audit::Outcome, challenge::Evidence, reference::Expectation,
};

/// Creates a key.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CreateKey {
    /// Its name.
    pub name: Name,
    /// What it is.
    #[serde(default, rename = "type")]
    pub kind: KeyType,
    /// References that may use it. A bare name is looked up in the key's namespace.
    pub allow: Vec<String>,
    /// Exceptions to the built-in gates.
    #[serde(default)]
    pub accept: Vec<Accept>,
    /// A Rego policy.
    #[serde(default)]
    pub policy: Option<String>,
    /// A file's bytes in base64, to import as version 1 in place of fresh material.
    #[serde(default)]
    pub material: Option<SecretText>,
    /// A Vault or HSM from the broker's roots file, to make and hold the key.
    #[serde(default)]
    pub held_in: Option<String>,
    /// Seconds between automatic rotations.
    #[serde(default)]
    pub rotate_every: Option<u64>,
}

impl CreateKey {
    /// A wrapping key that these references may use.
    pub fn new(name: Name, allow: Vec<String>) -> Self {
        Self {
            name,
            kind: KeyType::default(),
            allow,
            accept: Vec::new(),
            policy: None,
            material: None,
            held_in: None,
            rotate_every: None,
        }
    }
}

/// Stores a secret, or a new version of one. `allow` and `accept` replace what it had.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PutSecret {
    /// Its name.
    pub name: Name,
    /// Its bytes, in base64.
    pub value: SecretText,
    /// References that may fetch it.
    pub allow: Vec<String>,
    /// Exceptions to the built-in gates.
    #[serde(default)]
    pub accept: Vec<Accept>,
    /// A Rego policy. Without one, the secret keeps the policy that it has.
    #[serde(default)]
    pub policy: Option<String>,
}

impl PutSecret {
    /// A secret that these references may fetch.
    pub fn new(name: Name, value: &crate::Secret, allow: Vec<String>) -> Self {
        Self { name, value: SecretText::base64(value), allow, accept: Vec::new(), policy: None }
    }
}

/// Changes a key. What is left out stays as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct UpdateKey {
    /// References to allow.
    pub allow: Vec<String>,
    /// References to stop allowing.
    pub disallow: Vec<String>,
    /// Exceptions to add.
    pub accept: Vec<Accept>,
    /// Exceptions to remove.
    pub refuse: Vec<Accept>,
    /// A new Rego policy.
    pub policy: Option<String>,
    /// Removes the Rego policy.
    pub remove_policy: bool,
    /// Enables or disables the key.
    pub enabled: Option<bool>,
    /// Adds a version with fresh material.
    pub rotate: bool,
    /// Seconds between automatic rotations; 0 ends them.
    pub rotate_every: Option<u64>,
    /// Disables the key now, and destroys it after this many seconds.
    pub destroy_after: Option<u64>,
    /// Calls off a destruction. The key stays disabled.
    pub cancel_destroy: bool,
    /// Confines `enabled`, `destroy_after` and `cancel_destroy` to this version.
    pub version: Option<u32>,
}

/// Asks for a fresh DEK to seal a file with.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SealingKeyRequest {
    /// The key that wraps it.
    pub key: Name,
    /// A one-time HPKE key to seal it to, as a COSE_Key.
    pub recipient: Bytes,
}

/// Where a reference's values come from.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReferenceSource {
    /// Authentic Evidence from a good guest.
    Evidence(Evidence),
    /// The audit record of a denial, by its id.
    Denial(String),
    /// Values that are written out.
    Values(Expectation),
    /// A CoRIM.
    Corim(super::Corim),
}

/// Approves a build.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewReference {
    /// Its name.
    pub name: Name,
    /// Its values.
    pub from: ReferenceSource,
    /// The time at which Evidence is judged, for an old capture.
    #[serde(default)]
    pub at: Option<Timestamp>,
    /// Also demand an enrolment credential.
    #[serde(default)]
    pub require_credential: bool,
    /// Give such a credential to the pods of this Kubernetes service account.
    #[serde(default)]
    pub service_account: Option<crate::kubernetes::ServiceAccount>,
    /// Also demand a check against a current revocation list.
    #[serde(default)]
    pub require_revocation_check: bool,
    /// The end of its validity.
    #[serde(default)]
    pub not_after: Option<Timestamp>,
}

impl NewReference {
    /// A reference with no further demands.
    pub fn new(name: Name, from: ReferenceSource) -> Self {
        Self {
            name,
            from,
            at: None,
            require_credential: false,
            service_account: None,
            require_revocation_check: false,
            not_after: None,
        }
    }
}

/// Asks for a one-use enrolment credential.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewCredential {
    /// The reference that its holder enrols as.
    pub reference: Name,
    /// Seconds until it expires; an hour if left out.
    #[serde(default)]
    pub ttl: Option<u64>,
    /// The SHA-256 of a file that the holder must also have.
    #[serde(default)]
    pub artifact: Option<Digest>,
}

impl NewCredential {
    /// A credential for this reference.
    pub fn new(reference: Name) -> Self {
        Self { reference, ttl: None, artifact: None }
    }
}

/// Selects a page of keys, references or identities.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ListQuery {
    /// Only this namespace.
    pub namespace: Option<Namespace>,
    /// The `next` of the page before.
    pub after: Option<String>,
}

/// Selects a page of audit records, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditQuery {
    /// Only this namespace.
    pub namespace: Option<Namespace>,
    /// Only this key.
    pub key: Option<Name>,
    /// Only this outcome.
    pub outcome: Option<Outcome>,
    /// Only from this time on.
    pub since: Option<Timestamp>,
    /// Only before this time.
    pub until: Option<Timestamp>,
    /// Only this actor.
    pub actor: Option<String>,
    /// The `next` of the page before.
    pub after: Option<String>,
    /// Start with the newest record, in place of the oldest.
    pub newest_first: bool,
}

/// Selects the period of an [`Activity`](super::Activity) listing.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ActivityQuery {
    /// Only this namespace.
    pub namespace: Option<Namespace>,
    /// Only this key.
    pub key: Option<Name>,
    /// Only this actor.
    pub actor: Option<String>,
    /// The start of the first interval. There are at most 500.
    pub since: Timestamp,
    /// Seconds in each.
    pub step: u32,
}

/// Asks for the audit log to be verified.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct VerifyAudit {
    /// Checkpoints kept from earlier, which the log must still pass through.
    pub checkpoints: Vec<Bytes>,
}
