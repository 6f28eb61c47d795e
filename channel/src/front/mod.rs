//! The proxy in the guest, before an HTTP service on loopback.

mod budget;
mod ecdhe;
mod service;
mod tls;

use std::sync::Arc;

use keyvouch_client::Guest;
use keyvouch_protocol::{Result, crypto::VerifyingKey, ensure};
use service::Service;
use tokio::net::TcpListener;

use crate::{Mode, receipt::ModelInfo, upstream::Upstream};

/// How a [`Front`] runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FrontOptions {
    /// The service: an `http` URL on loopback.
    pub upstream: String,
    /// How channels are protected.
    pub mode: Mode,
    /// The model to bind, and to name in receipts. Without one there are no receipts.
    pub model: Option<ModelInfo>,
    /// Anyone can ask for a quote. This many a second go to new channels, and as many to live ones.
    pub quotes_per_second: u32,
}

impl FrontOptions {
    /// The defaults, for the service at `upstream`.
    pub fn new(upstream: &str) -> Self {
        Self { upstream: upstream.into(), mode: Mode::default(), model: None, quotes_per_second: 20 }
    }

    /// Checks them, which is worth doing before a large model is hashed.
    pub fn check(&self) -> Result<()> {
        let stays_here = Upstream::new(&self.upstream)?.is_loopback();
        ensure!(stays_here, BadInput, "the upstream must be on loopback, or plaintext would leave the guest");
        ensure!(self.quotes_per_second > 0, BadInput, "at least one quote a second is needed");
        self.model.as_ref().map_or(Ok(()), ModelInfo::check)
    }
}

/// What a guest found out by attesting.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Prepared {
    /// Its platform, such as `tdx`.
    pub platform: String,
    /// The key that signs its receipts, if it has a model and AIR has a type for the platform.
    pub receipt_key: Option<VerifyingKey>,
}

/// The attested end of channels.
#[derive(Debug)]
pub struct Front {
    service: Arc<Service>,
    mode: Mode,
}

impl Front {
    /// A proxy that attests as `guest`. It does not connect yet.
    pub fn new(guest: Guest, options: FrontOptions) -> Result<Self> {
        options.check()?;
        Ok(Self { mode: options.mode, service: Service::new(guest, options)?.into() })
    }

    /// Enrols and makes the receipt key now, rather than for the first client.
    pub async fn prepare(&self) -> Result<Prepared> {
        let (platform, issuer) = self.service.prepared().await?;
        Ok(Prepared { platform: platform.clone(), receipt_key: issuer.as_ref().map(|issuer| issuer.key()) })
    }

    /// Serves until `stop`, and then lets requests finish for a few seconds.
    pub async fn serve(self, listener: TcpListener, stop: impl Future<Output = ()>) -> Result<()> {
        match self.mode {
            Mode::Ecdhe => ecdhe::serve(self.service, listener, stop).await,
            Mode::Tls => tls::serve(self.service, listener, stop).await?,
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plaintext_stays_in_the_guest() {
        assert!(FrontOptions::new("http://127.0.0.1:8000").check().is_ok());
        assert!(FrontOptions::new("http://service.invalid").check().unwrap_err().detail.contains("loopback"));
    }
}
