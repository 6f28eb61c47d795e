//! The client of a Keyvouch broker. The `keyvouch` command is built on it, and it is the interface
//! that stays stable from release to release.
//!
//! - [`Guest`] attests, and receives keys.
//! - [`Admin`] manages keys, references and identities.
//! - [`agent`] keeps keys up to date for the other processes of a guest.
//! - [`repository`] carries messages for a guest that cannot reach the broker.
//! - [`sealed`] seals and unseals files and directories.
//!
//! ```no_run
//! use keyvouch_client::{Endpoint, Guest, GuestOptions};
//!
//! # async fn example(pin: keyvouch_client::Digest) -> keyvouch_client::Result<()> {
//! keyvouch_client::forbid_core_dumps()?;
//! let guest = Guest::new(Endpoint::new("https://broker.example:7700")?, GuestOptions::new(vec![pin]))?;
//! let password = guest.fetch_secret("database-password").await?;
//! assert!(!password.expose().is_empty());
//! # Ok(())
//! # }
//! ```

mod admin;
pub mod agent;
pub mod attester;
mod endpoint;
pub mod evidence_dir;
mod guest;
mod init_data;
mod remote_verifier;
pub mod repository;
pub mod sealed;
#[doc(hidden)]
pub mod trustee_store;
#[doc(hidden)]
pub mod vendors;

pub use admin::Admin;
pub use endpoint::Endpoint;
pub use guest::{
    DataKey, EarProgram, EarSource, Guest, GuestOptions, Introduction, Model, Pod, Released, Verifier,
    X509Svid,
};
pub use init_data::InitData;
pub use keyvouch_host::forbid_core_dumps;
pub use keyvouch_protocol::{
    Bytes, Class, Code, Digest, Error, Name, Namespace, Result, Secret, Timestamp, challenge::Evidence,
    edek::Context, enrol::Credential, hpke::Suite, release::Operation, wimse::Form,
};
#[doc(hidden)]
pub use {guest::Occasion, remote_verifier::RemoteVerifier};

/// What [`Admin`] sends and receives.
pub mod api {
    pub use keyvouch_protocol::{
        admin::{
            Accept, Affected, Approval, Assignment, AuditQuery, AuditReport, Bundle, ChainReport, Comparison,
            Corim, CreateKey, Endorsement, IdentityInfo, ImpactQuery, Imported, IssuedCredential,
            IssuedToken, KeyHolder, KeyInfo, KeyType, ListQuery, NamespaceSettings, NewCredential,
            NewReference, NewToken, Page, PolicyTest, PolicyVersion, PutSecret, RaiseFloors, ReferenceSource,
            Replay, Reversal, Rewrapped, Role, RootStatus, Rules, SecretText, Status, TokenInfo, UpdateKey,
            VerifyAudit, VersionInfo,
        },
        appraisal::{Basis, Facts, Matched},
        audit::{Check, Outcome, Record},
        chain::Host,
        key_pair::PublicKey,
        kubernetes::ServiceAccount,
        reference::{Expectation, Gpus, Grace, Reference},
    };
}
