//! The service's certificate, which follows its files.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use keyvouch_host::{read_text, read_token};
use keyvouch_protocol::{Code, Error, Result, Timestamp};
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use x509_cert::der::Decode;

const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Certificate {
    /// The chain and its key.
    files: (PathBuf, PathBuf),
    current: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    pub(crate) fn load(files: &(PathBuf, PathBuf)) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { current: Arc::new(read(&files.0, &files.1)?).into(), files: files.clone() }))
    }

    pub(crate) fn server_config(self: &Arc<Self>) -> Result<ServerConfig> {
        let builder = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions();
        Ok(builder.map_err(unusable)?.with_no_client_auth().with_cert_resolver(self.clone()))
    }

    pub(crate) fn expires(&self) -> Option<Timestamp> {
        let leaf = x509_cert::Certificate::from_der(self.current().cert.first()?).ok()?;
        Some(Timestamp(leaf.tbs_certificate().validity().not_after.to_unix_duration().as_secs()))
    }

    /// A renewal writes two files, so a pair that does not fit leaves the last good one in use.
    pub(crate) async fn follow_files(self: Arc<Self>) {
        let mut trouble = None;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let loaded = read(&self.files.0, &self.files.1);
            match &loaded {
                Ok(new) if new.cert != self.current().cert => {
                    *self.current.write().unwrap_or_else(PoisonError::into_inner) = new.clone().into();
                    tracing::info!("the TLS certificate was reloaded");
                }
                Err(cause) if trouble.as_ref() != Some(cause) => {
                    tracing::warn!(%cause, "the earlier TLS certificate stays in use")
                }
                _ => {}
            }
            trouble = loaded.err();
        }
    }

    fn current(&self) -> Arc<CertifiedKey> {
        Arc::clone(&self.current.read().unwrap_or_else(PoisonError::into_inner))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

fn read(chain: &Path, key: &Path) -> Result<CertifiedKey> {
    let not_pem = |path: &Path, what: &str| {
        Code::BadInput.because(format!("{} holds no {what} in PEM", path.display()))
    };
    let certificates: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(read_text(chain)?.as_bytes()).map(Result::ok).collect();
    let certificates =
        certificates.filter(|found| !found.is_empty()).ok_or_else(|| not_pem(chain, "certificate"))?;
    let private = PrivateKeyDer::from_pem_slice(read_token(key)?.expose())
        .map_err(|_| not_pem(key, "unencrypted private key"))?;
    CertifiedKey::from_der(certificates, private, &default_provider()).map_err(unusable)
}

fn unusable(error: rustls::Error) -> Error {
    Code::BadInput.because(format!("the TLS certificate and key: {error}"))
}
