//! Vendors' certificates and lists, as they are stored and carried about.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use typed_builder::TypedBuilder;

use crate::{Bytes, Timestamp};

/// One certificate, revocation list or TCB rating.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Endorsement {
    /// What it is, such as `amd/Milan/crl`.
    pub id: String,
    /// The vendor's signed bytes.
    pub body: Bytes,
    /// When it was issued. On import this is read from the body, not believed.
    pub issued: Timestamp,
    /// When it expires, or the next is due. Likewise.
    pub expires: Timestamp,
}

/// Endorsements on their way across an air gap. It needs no protection, since each is verified on import.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Bundle {
    /// The format's version.
    pub version: u32,
    /// What it carries.
    pub endorsements: Vec<Endorsement>,
    /// The ids of those that a broker needed and did not have.
    #[serde(default)]
    pub missing: Vec<String>,
}

impl Bundle {
    /// The version that this release writes.
    pub const VERSION: u32 = 1;

    /// A bundle of these.
    pub fn new(endorsements: Vec<Endorsement>, missing: Vec<String>) -> Self {
        Self { version: Self::VERSION, endorsements, missing }
    }
}

/// What became of one imported endorsement.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct Imported {
    /// The endorsement.
    pub id: String,
    /// Whether the broker holds it now. It keeps a newer one that it had.
    pub stored: bool,
    /// Why it was refused, if it was.
    #[builder(default)]
    pub error: Option<crate::Error>,
}
