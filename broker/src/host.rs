//! What is done on the broker's own machine, with its database and root key instead of a token.

use std::sync::Arc;

use keyvouch_protocol::{
    Clock, Result,
    admin::{IssuedToken, NewToken},
};

use crate::{
    Settings,
    admin::tokens,
    broker::{Broker, Opening},
    data_dir::DataDir,
};

/// A deployment that is open but not served. Brokers may be serving it meanwhile.
pub struct Host(Broker);

impl Host {
    /// Opens a deployment that exists.
    pub async fn open(settings: Settings, clock: Arc<dyn Clock>) -> Result<Self> {
        let config = settings.for_host().resolve()?;
        let dir = DataDir::at(&config.data_dir)?;
        Broker::open(config, &dir, clock, Opening::Existing).await.map(Self)
    }

    /// A token for a new person, whose approvals count apart from everyone else's.
    pub async fn add_administrator(&self, request: NewToken) -> Result<IssuedToken> {
        tokens::add_person(&self.0, request).await
    }

    /// Closes the database.
    pub async fn close(self) {
        self.0.store.close().await;
    }
}
