//! Attested channels and their receipts.

mod connect;
mod front;
mod receipt;

use std::{net::SocketAddr, process::ExitCode};

use keyvouch_client::{Code, Result};
use keyvouch_protocol::ensure;
use tokio::net::{TcpListener, lookup_host};

use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Channel {
    /// In the guest: put an attested, encrypted channel before an HTTP service on loopback
    Front(Box<front::Front>),
    /// On the user's machine: offer a plain local endpoint that leads to an attested `front`
    Connect(Box<connect::Connect>),
    /// Verify inference receipts
    #[command(subcommand)]
    Receipt(receipt::Receipt),
}

impl Channel {
    pub(crate) async fn run(self, output: Output) -> Result<ExitCode> {
        match self {
            Self::Front(front) => front.run(output).await,
            Self::Connect(connect) => connect.run(output).await,
            Self::Receipt(receipt) => receipt.run(output),
        }
    }
}

/// A listener, and the address that it really has.
async fn listen(address: &str, off_loopback: bool) -> Result<(TcpListener, SocketAddr)> {
    let failed = |error| Code::BadInput.because(format!("cannot listen on {address}: {error}"));
    let found: Vec<_> = lookup_host(address.trim()).await.map_err(failed)?.collect();
    ensure!(
        off_loopback || found.iter().all(|found| found.ip().is_loopback()),
        BadInput,
        "{address} is off loopback and would carry plaintext; add --expose if that is meant"
    );
    let listener = TcpListener::bind(&found[..]).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}
