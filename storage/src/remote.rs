//! An HTTP client for a service that the broker has to trust.

use std::{error::Error, net::IpAddr, path::Path, time::Duration};

use keyvouch_host::read_text;
use keyvouch_protocol::{Code, Result, ensure};
use reqwest::{Certificate, Client, Url, redirect};

/// A service's address, with a client that verifies TLS, follows no redirect and does not wait for ever.
pub struct Remote {
    /// The address.
    pub url: Url,
    /// The client.
    pub client: Client,
}

impl Remote {
    /// With `authorities`, only the certificates in that PEM file are trusted, and not the system's.
    pub fn new(url: &str, authorities: Option<&Path>, timeout: Duration) -> Result<Self> {
        let url =
            Url::parse(url.trim()).ok().filter(|url| url.username().is_empty() && url.password().is_none());
        let url = url.ok_or_else(|| Code::BadInput.because("expected a URL such as https://host.example"))?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let loopback = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let plain = url.scheme() == "http";
        ensure!(
            url.scheme() == "https" || plain && loopback,
            BadInput,
            "the URL must be https, except on loopback"
        );

        let mut builder = Client::builder().redirect(redirect::Policy::none()).timeout(timeout);
        if loopback {
            builder = builder.no_proxy();
        }
        if let Some(file) = authorities {
            let found = Certificate::from_pem_bundle(read_text(file)?.as_bytes()).unwrap_or_default();
            ensure!(!found.is_empty(), BadInput, "{} holds no certificate in PEM", file.display());
            builder = builder.tls_certs_only(found);
        } else if plain {
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build();
        let client = client
            .map_err(|error| Code::BadInput.because(format!("cannot set up TLS: {}", Self::cause(&error))))?;
        Ok(Self { url, client })
    }

    /// The innermost cause of an error, which is the one that says what happened.
    pub fn cause(error: &dyn Error) -> String {
        error.source().map_or_else(|| error.to_string(), Self::cause)
    }
}
