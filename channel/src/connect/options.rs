use std::{path::PathBuf, time::Duration};

use keyvouch_client::Model;
use keyvouch_protocol::{Digest, Error, Result, appraisal::Basis, ensure, hpke::Suite};
use serde::Serialize;

use crate::{Mode, peer::Refusal};

/// How a [`Connect`](super::Connect) runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConnectOptions {
    /// Where `front` is, or the proxy before it.
    pub url: String,
    /// How the channel is protected.
    pub mode: Mode,
    /// The key agreement of [`Mode::Ecdhe`].
    pub suite: Suite,
    /// Which RATS model to follow.
    pub model: Model,
    /// For how long one attestation counts, from 2 seconds to 10 minutes. The next challenge goes out half way.
    pub interval: Duration,
    /// A PEM file of authorities to trust beside the system's, for a proxy that ends TLS.
    pub authorities: Option<PathBuf>,
    /// Refuse a server that does not bind this hash of its model.
    pub model_hash: Option<Digest>,
    /// Save receipts and their Evidence here, and refuse a server that signs none.
    pub receipts: Option<PathBuf>,
}

impl ConnectOptions {
    /// The defaults, for the server at `url`.
    pub fn new(url: &str) -> Self {
        Self {
            url: url.into(),
            mode: Mode::default(),
            suite: Suite::default(),
            model: Model::default(),
            interval: Duration::from_secs(30),
            authorities: None,
            model_hash: None,
            receipts: None,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let fits = (2..=600).contains(&self.interval.as_secs());
        ensure!(fits, BadInput, "the interval must be from 2 seconds to 10 minutes");
        self.receipts.as_deref().map_or(Ok(()), keyvouch_host::private_dir)
    }
}

/// What a proxy has to tell. No event holds a part of a request or a response.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Event {
    /// A server passed, and a channel is open.
    #[non_exhaustive]
    Opened {
        /// Its ECA identity.
        identity: String,
        /// Its platform.
        platform: String,
        /// What stands behind its claims.
        basis: Basis,
        /// The references that it matched.
        references: Vec<String>,
        /// The key that signs its receipts, in hex, if it signs any.
        receipt_key: Option<String>,
    },
    /// No channel could be opened for a request.
    Refused(Refusal),
    /// A challenge failed, and the channel ended with all its requests.
    Closed(Refusal),
    /// One request failed on the way, or its receipt did.
    Failed(Error),
    /// A receipt passed and was saved.
    #[non_exhaustive]
    Saved {
        /// Where.
        file: String,
    },
}
