//! A reference as it is written and stored: one approved build.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Timestamp, appraisal::SOFTWARE, kubernetes::ServiceAccount};

/// What a reference expects. `keyvouch-policy` validates and matches it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Expectation {
    /// The format's version.
    #[serde(default = "Expectation::current_version")]
    pub version: u32,
    /// The platform, such as `snp`, or `software`.
    pub platform: String,
    /// Before this time it matches nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_before: Option<Timestamp>,
    /// After this time it matches nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_after: Option<Timestamp>,
    /// Whether a guest must also have enrolled with a credential made for this reference.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_credential: bool,
    /// The Kubernetes service account whose pods get such a credential with no operator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_account: Option<ServiceAccount>,
    /// Whether the guest's certificates must have been checked against a current revocation list.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_revocation_check: bool,
    /// The value of each measurement, or [`Expectation::ANY`].
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "text_or_numbers")]
    pub measurements: BTreeMap<String, String>,
    /// The lowest acceptable version of each TCB component.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tcb: BTreeMap<String, u64>,
    /// Lower floors that still do for a while, so that a fleet can be patched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grace: Option<Grace>,
    /// GPUs that the guest must have. Without this, any that it has are not judged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gpus: Option<Gpus>,
}

/// The floors that held before the current ones, and until when they still do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, typed_builder::TypedBuilder, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Grace {
    /// The last second at which they do.
    pub until: Timestamp,
    /// The earlier floor of each component that was raised.
    pub tcb: BTreeMap<String, u64>,
}

/// What a reference expects of GPUs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, typed_builder::TypedBuilder, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Gpus {
    /// Their platform: `nvidia`.
    pub platform: String,
    /// How many there must be, at the least.
    pub count: usize,
    /// What every one of them must show.
    #[serde(default, deserialize_with = "text_or_numbers")]
    pub measurements: BTreeMap<String, String>,
}

impl Expectation {
    /// The only way to leave a measurement open.
    pub const ANY: &str = "any";

    /// An expectation of `platform` that is still to be filled in.
    pub fn new(platform: &str) -> Self {
        Self {
            version: Self::current_version(),
            platform: platform.into(),
            not_before: None,
            not_after: None,
            require_credential: platform == SOFTWARE,
            service_account: None,
            require_revocation_check: false,
            measurements: BTreeMap::new(),
            tcb: BTreeMap::new(),
            grace: None,
            gpus: None,
        }
    }

    /// The floors that hold at `now`.
    pub fn floors_at(&self, now: Timestamp) -> BTreeMap<String, u64> {
        let earlier =
            self.grace.iter().filter(|grace| now <= grace.until).flat_map(|grace| grace.tcb.clone());
        self.tcb.clone().into_iter().chain(earlier).collect()
    }

    /// The version that this release writes.
    pub fn current_version() -> u32 {
        1
    }
}

fn text_or_numbers<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected text or a whole number")]
    enum Written {
        Text(String),
        Number(u64),
    }

    let written = BTreeMap::<String, Written>::deserialize(deserializer)?;
    let text = |value| match value {
        Written::Text(text) => text,
        Written::Number(number) => number.to_string(),
    };
    Ok(written.into_iter().map(|(name, value)| (name, text(value))).collect())
}

/// A stored reference.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, typed_builder::TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Reference {
    /// Immutable. Keys and results name the reference by it.
    pub id: String,
    /// Immutable too, and never given to another reference.
    pub name: crate::Name,
    /// What it expects.
    pub expects: Expectation,
    /// When it was added.
    pub created: Timestamp,
    /// When it was revoked, which is for good.
    #[builder(default)]
    pub revoked: Option<Timestamp>,
}
