//! Starting and stopping the service.

use std::{
    net::TcpListener,
    path::{Path, PathBuf},
    sync::Arc,
};

use actix_web::{App, HttpServer, dev::ServerHandle, web::Data};
use keyvouch_host::{read_text, read_token};
use keyvouch_protocol::{Clock, Code, Digest, Error, Namespace, Result};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::task::{JoinHandle, JoinSet};

use crate::{
    Settings, admin,
    broker::{Broker, Opening},
    data_dir::DataDir,
    http, maintenance,
};

/// Seconds that requests under way get to finish when the service stops.
const DRAIN: u64 = 10;

/// A running service.
pub struct Server {
    broker: Data<Broker>,
    dir: DataDir,
    url: String,
    handle: ServerHandle,
    serving: JoinHandle<std::io::Result<()>>,
    chores: JoinSet<()>,
}

impl Server {
    /// Opens the deployment and starts to listen. With `reset_token`, it replaces the first admin token.
    pub async fn start(settings: Settings, reset_token: bool, clock: Arc<dyn Clock>) -> Result<Self> {
        // Whatever can be wrong with the settings shows before anything is written.
        let config = settings.resolve()?;
        let tls = config.tls.as_ref().map(|(chain, key)| tls_config(chain, key)).transpose()?;
        let (listen, workers) = (config.listen, config.workers);
        let cannot_listen = |error| Code::BadInput.because(format!("cannot listen on {listen}: {error}"));
        let listener = TcpListener::bind(listen).map_err(cannot_listen)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().map_err(cannot_listen)?);

        let dir = DataDir::open(&config.data_dir)?;
        dir.forget_dev_env()?;
        let broker = Data::new(Broker::open(config, &dir, clock, Opening::OrFound).await?);
        admin::tokens::provide_first(&broker, &dir.token_file(), reset_token).await?;

        admin::sample::provide(&broker, &Namespace::default()).await?;

        let (shared, role) = (broker.clone(), broker.config.role);
        let mut server = HttpServer::new(move || {
            App::new().app_data(shared.clone()).configure(|config| http::routes(config, role))
        })
        .disable_signals()
        .tcp_nodelay(true)
        .shutdown_timeout(DRAIN);
        if let Some(workers) = workers {
            server = server.workers(workers);
        }
        let server = match tls {
            Some(tls) => server.listen_rustls_0_23(listener, tls),
            None => server.listen(listener),
        };
        let server = server.map_err(cannot_listen)?.run();
        let (handle, serving) = (server.handle(), tokio::spawn(server));
        let chores = maintenance::start(&broker.clone().into_inner());
        dir.announce(&url, &broker.pin, broker.config.dev)?;
        Ok(Self { broker, dir, url, handle, serving, chores })
    }

    /// Where it listens.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// What guests pin.
    pub fn pin(&self) -> Digest {
        self.broker.pin
    }

    /// The file that the first start wrote the admin token to.
    pub fn token_file(&self) -> PathBuf {
        self.dir.token_file()
    }

    /// The file of shell variables, for a dev deployment.
    pub fn dev_env(&self) -> Option<PathBuf> {
        self.broker.config.dev.then(|| self.dir.dev_env())
    }

    /// Does now whatever is due: rotation, destruction, purging and retention. The service also does so by itself.
    pub async fn maintain(&self) {
        maintenance::all(&self.broker).await;
    }

    /// Stops accepting, lets the requests under way finish, and closes the database.
    pub async fn stop(mut self) -> Result<()> {
        self.chores.shutdown().await;
        self.broker.watchers.dismiss();
        self.handle.stop(true).await;
        let served = self.serving.await.map_err(std::io::Error::other).flatten();
        self.broker.store.close().await;
        served.map_err(|error| Code::Unavailable.because(format!("the server failed: {error}")))
    }
}

fn tls_config(chain: &Path, key: &Path) -> Result<rustls::ServerConfig> {
    let not_pem = |path: &Path, what: &str| {
        Code::BadInput.because(format!("{} holds no {what} in PEM", path.display()))
    };
    let certificates: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(read_text(chain)?.as_bytes()).map(Result::ok).collect();
    let certificates =
        certificates.filter(|found| !found.is_empty()).ok_or_else(|| not_pem(chain, "certificate"))?;
    let private = PrivateKeyDer::from_pem_slice(read_token(key)?.expose())
        .map_err(|_| not_pem(key, "unencrypted private key"))?;
    let unusable = |error: rustls::Error| -> Error {
        Code::BadInput.because(format!("the TLS certificate and key: {error}"))
    };
    rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, private))
        .map_err(unusable)
}
