//! Starting and stopping the service.

use std::{
    net::TcpListener,
    path::PathBuf,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use actix_web::{App, HttpServer, dev::ServerHandle, middleware::from_fn, web::Data};
use keyvouch_protocol::{Clock, Code, Digest, Namespace, Result};
use tokio::task::{JoinHandle, JoinSet};

use crate::{
    Settings, admin,
    broker::{Broker, Opening},
    data_dir::DataDir,
    http, maintenance,
    tls::Certificate,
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
        let tls = config.tls.as_ref().map(Certificate::load).transpose()?;
        let (listen, workers) = (config.listen, config.workers);
        let cannot_listen = |error| Code::BadInput.because(format!("cannot listen on {listen}: {error}"));
        let listener = TcpListener::bind(listen).map_err(cannot_listen)?;
        http::limit_stalls(&listener).map_err(cannot_listen)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().map_err(cannot_listen)?);

        let dir = DataDir::open(&config.data_dir)?;
        dir.forget_dev_env()?;
        let broker = Data::new(Broker::open(config, &dir, clock, Opening::OrFound).await?);
        admin::tokens::provide_first(&broker, &dir.token_file(), reset_token).await?;

        admin::sample::provide(&broker, &Namespace::default()).await?;

        let (shared, doorman, role) = (broker.clone(), broker.clone(), broker.config.role);
        let server = HttpServer::new(move || {
            App::new()
                .app_data(shared.clone())
                .configure(|config| http::routes(config, role))
                .wrap(from_fn(http::limit_rate))
                .wrap(from_fn(http::observe))
        })
        .on_connect(move |connection, held| http::limit_connections(&doorman, connection, held))
        .workers(workers)
        .max_connections(broker.config.max_connections.div_ceil(workers))
        .disable_signals()
        .tcp_nodelay(true)
        .shutdown_timeout(DRAIN);
        let server = match &tls {
            Some(tls) => server.listen_rustls_0_23(listener, tls.server_config()?),
            None => server.listen(listener),
        };
        let server = server.map_err(cannot_listen)?.run();
        let (handle, serving) = (server.handle(), tokio::spawn(server));
        let mut chores = maintenance::start(&broker.clone().into_inner());
        tls.map(|tls| chores.spawn(tls.follow_files()));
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
        self.broker.draining.store(true, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_secs(self.broker.config.drain_delay)).await;
        self.chores.shutdown().await;
        self.broker.watchers.dismiss();
        self.handle.stop(true).await;
        let served = self.serving.await.map_err(std::io::Error::other).flatten();
        self.broker.store.close().await;
        Arc::clone(&self.broker.telemetry).stop().await;
        served.map_err(|error| Code::Unavailable.because(format!("the server failed: {error}")))
    }
}
