//! Attestation bound to a live TLS 1.3 connection: RFC 9261 exported authenticators with `cmw_attestation`.
//!
//! Either end can ask, as often as it likes. Nothing here does I/O: carry the two messages inside the connection.
//!
//! ```no_run
//! use keyvouch_channel::{authenticator::*, peer::{Policy, Verifier}};
//! use keyvouch_client::{Guest, Model, Result, Timestamp};
//! use rustls::{ClientConnection, ServerConnection};
//!
//! # async fn example(
//! #     client: ClientConnection, server: ServerConnection,
//! #     guest: Guest, verifier: Verifier, policy: Policy, now: Timestamp,
//! # ) -> Result<()> {
//! let (challenge, request) = Challenge::new(&client)?;
//!
//! let prover = Prover::new(&server, &request, &Identity::generate()?)?;
//! let attestation = prover.statement().attest(&guest, Model::BackgroundCheck).await?;
//! let authenticator = prover.authenticate(&attestation)?;
//!
//! let (statement, attestation) = challenge.verify(&authenticator)?;
//! let server = statement.admit(verifier.appraise(&attestation).await?, &policy, now)?;
//! # Ok(())
//! # }
//! ```

mod challenge;
mod exporter;
mod messages;
mod prover;

pub use challenge::Challenge;
pub use exporter::End;
pub use prover::{Identity, Prover};

/// The extension type of `cmw_attestation`. It is provisional: IANA has assigned none, and this is for private use.
pub const CMW_ATTESTATION: u16 = 0xffff;

#[cfg(test)]
mod tests;
