//! What administrators get back.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use typed_builder::TypedBuilder;

use crate::{Bytes, Digest, Name, Namespace, Secret, Timestamp, admin::Assignment, appraisal::Facts};

/// One page of a listing.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "PageOf{T}")]
pub struct Page<T> {
    /// The page's items.
    pub items: Vec<T>,
    /// Pass this as `after` for the next page. It is absent on the last.
    pub next: Option<String>,
}

/// A secret that the administrative API has to carry as a JSON string. Nothing else serialises one.
#[derive(Debug)]
pub struct SecretText(pub Secret);

impl SecretText {
    /// `value` in base64.
    pub fn base64(value: &Secret) -> Self {
        Self(Secret::new(STANDARD.encode(value.expose()).into_bytes()))
    }

    /// The inverse of [`SecretText::base64`].
    pub fn from_base64(&self) -> Option<Secret> {
        STANDARD.decode(self.0.expose()).ok().map(Secret::new)
    }
}

impl Serialize for SecretText {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&String::from_utf8_lossy(self.0.expose()))
    }
}

impl<'de> Deserialize<'de> for SecretText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would quote a value of the wrong type.
        let text =
            String::deserialize(deserializer).map_err(|_| serde::de::Error::custom("expected a string"))?;
        Ok(Self(Secret::new(text.into_bytes())))
    }
}

/// A new enrolment credential. The broker cannot show it again.
#[derive(Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct IssuedCredential {
    /// What the guest takes as `KEYVOUCH_CREDENTIAL`.
    pub credential: SecretText,
    /// The reference that it enrols as.
    pub reference: Name,
    /// From this time on it is refused.
    pub expires: Timestamp,
}

/// A guest that has bootstrapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct IdentityInfo {
    /// Its ECA identity.
    pub id: String,
    /// Its namespace.
    pub namespace: Namespace,
    /// What its latest accepted Evidence showed.
    pub facts: Facts,
    /// The references that this Evidence matched.
    pub references: Vec<String>,
    /// When it bootstrapped.
    pub created: Timestamp,
    /// When its latest result expires. Unless it renews before then, it has to enrol again.
    pub expires: Timestamp,
    /// When it was revoked, which is for good.
    #[builder(default)]
    pub revoked: Option<Timestamp>,
}

/// One chain that verified.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct ChainReport {
    /// The replica that wrote it.
    pub chain: String,
    /// How many records it has had.
    pub records: u64,
    /// How many of the oldest the broker has deleted, as its retention setting demands.
    #[serde(default)]
    pub pruned: u64,
    /// Its signed head. Keep it elsewhere, and a later verification can detect a rollback.
    pub checkpoint: Bytes,
}

/// An audit log that verified.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct AuditReport {
    /// Its chains.
    pub chains: Vec<ChainReport>,
}

/// A running broker.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// Its release.
    pub version: String,
    /// Its pin.
    pub pin: Digest,
    /// Whether it is a dev deployment.
    pub dev: bool,
    /// The caller, as the audit log names it.
    pub actor: String,
    /// The caller's roles.
    pub roles: Vec<Assignment>,
    /// Refusals since it started that wrote no audit record, by code. Empty for a caller confined to namespaces.
    pub unrecorded_refusals: BTreeMap<String, u64>,
}

/// What was decided in one interval. One in which nothing was is left out.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Activity {
    /// When it starts.
    pub from: Timestamp,
    /// Releases.
    pub released: u64,
    /// Denials.
    pub denied: u64,
}
