//! The JSON of the administrative API.

mod access;
mod endorsements;
mod keys;
mod lifecycle;
mod references;
mod requests;
mod views;

pub use access::{Approval, Assignment, IssuedToken, NamespaceSettings, NewToken, Role, TokenInfo};
pub use endorsements::{Bundle, Endorsement, Imported};
pub use keys::{Accept, KeyInfo, KeyType, KeyVersion, Rules, VersionInfo};
pub use lifecycle::{
    ChainQuery, KeyHolder, MigrateRoot, PolicyTest, PolicyVersion, Replay, Reversal, RewrapRequest,
    Rewrapped, RootStatus, RotateWorkingKeys, VersionQuery,
};
pub use references::{Affected, Comparison, Corim, ImpactQuery, RaiseFloors};
pub use requests::{
    ActivityQuery, AuditQuery, CreateKey, ListQuery, NewCredential, NewReference, PutSecret, ReferenceSource,
    SealingKeyRequest, UpdateKey, VerifyAudit,
};
pub use views::{
    Activity, AuditReport, ChainReport, IdentityInfo, IssuedCredential, Page, SecretText, Status,
};

/// Where the administrative routes live.
pub const PREFIX: &str = "/v1/admin";
/// The HPKE `info` of a DEK that an administrator asked for.
pub const SEALING_INFO: &[u8] = b"keyvouch/v1/sealing-key";
