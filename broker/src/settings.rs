//! The service's settings. Each is a flag, a `KEYVOUCH_*` variable and a key in the TOML file.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
    sync::Arc,
};

use keyvouch_client::vendors::Vendors;
use keyvouch_host::{parent_of, read_text, read_toml};
use keyvouch_protocol::{Clock, Code, Namespace, Result, ensure, foreign::ForeignKey};
use keyvouch_storage::{Database, Roots};
use serde::{Deserialize, Serialize};

use crate::{
    EndorsementSettings, WorkloadSettings,
    admin::oidc::OidcConfig,
    data_dir::DataDir,
    issuers::Issuers,
    load::{Clients, Load},
};

/// actix-web panics beyond this.
const MOST_WORKERS: usize = 512;

/// Settings as they were given. What is left out takes its default.
#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The version of the file's format.
    #[arg(skip)]
    pub version: Option<u32>,
    /// Trust this data directory's own simulators, and speak plain HTTP on loopback. Never for real keys
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub dev: Option<bool>,
    /// Which parties of RATS it is. Only `serve` has a flag for this, since `--role` names a token's elsewhere.
    #[arg(skip)]
    pub role: Option<ServiceRole>,
    /// Where the database, the root key and the first token are kept [default: keyvouch-data, or keyvouch-dev]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The address to listen on; port 0 picks a free one [default: 127.0.0.1:7700]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<String>,
    /// The database, as postgres://USER@HOST/NAME or sqlite:PATH [default: keyvouch.db in the data directory]
    #[arg(long, value_name = "URL")]
    pub database: Option<String>,
    /// The root key's file, with mode 0600 [default: root.key in the data directory]
    #[arg(long, value_name = "FILE")]
    pub root_key: Option<PathBuf>,
    /// A TOML file that describes root keys in Vault, in HSMs and in other files
    #[arg(long, value_name = "FILE")]
    pub roots: Option<PathBuf>,
    /// The root key that a new deployment starts under [default: the only one in --roots, or `file`]
    #[arg(long, value_name = "NAME")]
    pub first_root: Option<String>,
    /// How long an unwrapped key is used before the root key is asked again [default: 60]
    #[arg(long, value_name = "SECONDS")]
    pub key_cache_ttl: Option<u64>,
    /// The shortest waiting period before a key is destroyed [default: 86400]
    #[arg(long, value_name = "SECONDS")]
    pub min_waiting_period: Option<u64>,
    /// Delete audit records that are older than this [default: never]
    #[arg(long, value_name = "DAYS")]
    pub audit_retention_days: Option<u64>,
    /// The TLS certificate chain, as PEM
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The TLS private key, as PEM
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// A proxy ends TLS, so plain HTTP may be served off loopback
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub behind_proxy: Option<bool>,
    /// How long a session lasts [default: 120]
    #[arg(long, value_name = "SECONDS")]
    pub session_ttl: Option<u64>,
    /// How long an Attestation Result lasts [default: 86400]
    #[arg(long, value_name = "SECONDS")]
    pub result_ttl: Option<u64>,
    /// Also trust this simulator's root. Only keys with `--accept simulated` serve its guests
    #[arg(long, value_name = "FILE")]
    pub trust_simulator_root: Option<PathBuf>,
    /// The name of this broker's audit chain [default: main]
    #[arg(long, value_name = "NAME")]
    pub replica: Option<String>,
    /// Also accept administrators' JWTs from this OpenID Connect issuer
    #[arg(long, value_name = "ISSUER")]
    pub oidc_issuer: Option<String>,
    /// The audience that those JWTs must name
    #[arg(long, value_name = "AUDIENCE")]
    pub oidc_audience: Option<String>,
    /// The issuer's JWK set: an https URL, or a file
    #[arg(long, value_name = "URL|FILE")]
    pub oidc_jwks: Option<String>,
    /// Trust only these certificate authorities for that URL, given as PEM
    #[arg(long, value_name = "FILE")]
    pub oidc_ca_cert: Option<PathBuf>,
    /// The claim that lists roles, such as admin:prod [default: keyvouch_roles]
    #[arg(long, value_name = "CLAIM")]
    pub oidc_roles_claim: Option<String>,
    /// Trust an outside Verifier: another Keyvouch, or the public keys of an issuer of EAR. Repeat it for several
    #[arg(long, value_name = "NAME=PIN@URL|NAME=FILE", value_delimiter = ',')]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub issuer: Vec<String>,
    /// Trust only these certificate authorities for the issuers' URLs, given as PEM
    #[arg(long, value_name = "FILE")]
    pub issuer_ca_cert: Option<PathBuf>,
    /// Under /kbs/v0, also accept administrators' JWTs that a public key in this file signed
    #[arg(long, value_name = "FILE")]
    pub kbs_admin_key: Option<PathBuf>,
    /// Confine those administrators to this namespace [default: all]
    #[arg(long, value_name = "NAMESPACE")]
    pub kbs_admin_namespace: Option<Namespace>,
    /// Threads that serve requests [default: one for each core]
    #[arg(long, value_name = "COUNT")]
    pub workers: Option<usize>,
    /// Guests' requests to work on at once. Any more are told to retry [default: 512]
    #[arg(long, value_name = "COUNT")]
    pub max_requests: Option<usize>,
    /// Connections to hold at once. Any more wait to be accepted [default: 20000]
    #[arg(long, value_name = "COUNT")]
    pub max_connections: Option<usize>,
    /// Requests a second from one address, or 0 for no limit [default: 500, and none on loopback]
    #[arg(long, value_name = "COUNT")]
    pub rate_limit: Option<u32>,
    /// Proxies whose X-Forwarded-For names the client, as addresses or networks with commas between them
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trusted_proxies: Vec<String>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<String>,
    /// text, or json for one object a line [default: text]
    #[arg(long, value_name = "FORMAT", hide_possible_values = true)]
    pub log_format: Option<LogFormat>,
    /// Send traces and metrics to this collector, by OTLP over HTTP
    #[arg(long, value_name = "URL")]
    pub otlp_endpoint: Option<String>,
    /// How long to go on serving after SIGTERM while /readyz fails, so that a load balancer notices [default: 0]
    #[arg(long, value_name = "SECONDS")]
    pub drain_delay: Option<u64>,
    /// Workloads' credentials, and Kubernetes.
    #[command(flatten)]
    pub workloads: WorkloadSettings,
    /// Where endorsements come from.
    #[command(flatten)]
    pub endorsements: EndorsementSettings,
}

/// Which parties of RATS the service is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ServiceRole {
    /// The Verifier and the Relying Party.
    #[default]
    Both,
    /// It appraises guests, and holds no keys for them.
    Verifier,
    /// It releases keys on the word of its issuers alone.
    Broker,
}

/// How the log is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// For people.
    Text,
    /// One object a line.
    Json,
}

/// Settings that are complete and agree with each other.
pub(crate) struct Config {
    pub(crate) dev: bool,
    pub(crate) role: ServiceRole,
    pub(crate) issuers: Issuers,
    /// The keys of Trustee's administrators, and where they administer.
    pub(crate) kbs_admins: (Vec<ForeignKey>, Option<Namespace>),
    pub(crate) data_dir: PathBuf,
    pub(crate) listen: SocketAddr,
    pub(crate) database: Option<String>,
    root_key: PathBuf,
    roots: Option<PathBuf>,
    pub(crate) first_root: Option<String>,
    pub(crate) key_cache_ttl: u64,
    pub(crate) min_waiting_period: u64,
    /// In seconds.
    pub(crate) audit_retention: Option<u64>,
    /// The certificate chain and its key.
    pub(crate) tls: Option<(PathBuf, PathBuf)>,
    pub(crate) session_ttl: u64,
    pub(crate) result_ttl: u64,
    pub(crate) simulator_root: Option<PathBuf>,
    pub(crate) replica: String,
    pub(crate) oidc: Option<OidcConfig>,
    pub(crate) workloads: WorkloadSettings,
    pub(crate) workers: usize,
    pub(crate) max_connections: usize,
    pub(crate) load: Load,
    pub(crate) otlp_endpoint: Option<String>,
    pub(crate) drain_delay: u64,
    pub(crate) vendors: Vendors,
    pub(crate) tpm_roots: Option<PathBuf>,
}

impl Config {
    /// The root key that a new deployment starts under.
    pub(crate) fn first_root(&self, roots: &Roots) -> Result<String> {
        self.first_root.clone().map_or_else(|| roots.only(), Ok)
    }

    pub(crate) fn roots(&self, clock: Arc<dyn Clock>) -> Result<Roots> {
        Roots::new(self.root_key.clone(), self.roots.clone(), clock)
    }

    pub(crate) async fn connect(&self, dir: &DataDir) -> Result<Database> {
        match &self.database {
            Some(url) => Database::connect(url).await,
            None => Database::sqlite(&dir.database()).await,
        }
    }
}

impl Settings {
    /// Fills in what these settings leave out from a file, whose paths are relative to that file.
    pub fn over_file(self, path: &Path) -> Result<Self> {
        let mut file: Self = read_toml(path)?;
        let version = file.version.unwrap_or(1);
        ensure!(version == 1, UnsupportedVersion, "{} has version {version}", path.display());
        let paths = [
            &mut file.data_dir,
            &mut file.root_key,
            &mut file.roots,
            &mut file.tls_cert,
            &mut file.tls_key,
            &mut file.oidc_ca_cert,
            &mut file.issuer_ca_cert,
            &mut file.kbs_admin_key,
            &mut file.trust_simulator_root,
            &mut file.endorsements.tpm_roots,
            &mut file.workloads.kubernetes_ca_cert,
            &mut file.workloads.kubernetes_bearer_file,
        ];
        paths.into_iter().flatten().for_each(|relative| *relative = parent_of(path).join(&relative));
        file.issuer.iter_mut().for_each(|setting| *setting = Issuers::relative_to(parent_of(path), setting));
        let key_sets = [&mut file.oidc_jwks, &mut file.workloads.kubernetes_jwks];
        for jwks in key_sets.into_iter().flatten().filter(|jwks| !jwks.contains("://")) {
            *jwks = parent_of(path).join(&jwks).to_string_lossy().into();
        }

        let unusable =
            |cause: &dyn std::fmt::Display| Code::BadInput.because(format!("a setting is unusable: {cause}"));
        let mut merged = toml::Table::try_from(file).map_err(|error| unusable(&error))?;
        overlay(&mut merged, toml::Table::try_from(self).map_err(|error| unusable(&error))?);
        merged.try_into().map_err(|error| unusable(&error))
    }

    /// The least severe level to log.
    pub fn log_level(&self) -> Result<tracing::Level> {
        let level = self.log_level.as_deref().unwrap_or("info").parse().ok();
        // The libraries below trace whole requests, tokens included.
        level
            .filter(|level| *level != tracing::Level::TRACE)
            .ok_or_else(|| Code::BadInput.because("log_level must be error, warn, info or debug"))
    }

    /// Without what only serving needs, so that a serving broker's file or variables can be used as they are.
    pub(crate) fn for_host(self) -> Self {
        Self { listen: None, tls_cert: None, tls_key: None, ..self }
    }

    pub(crate) fn resolve(self) -> Result<Config> {
        let dev = self.dev.unwrap_or(false);
        let listen = self.listen.as_deref().unwrap_or("127.0.0.1:7700").trim();
        let listen = listen
            .to_socket_addrs()
            .ok()
            .and_then(|found| found.min_by_key(SocketAddr::is_ipv6))
            .ok_or_else(|| {
                Code::BadInput.because(format!(
                    "listen is {listen:?}, which is not an address and port such as 127.0.0.1:7700"
                ))
            })?;
        ensure!(
            self.tls_cert.is_some() == self.tls_key.is_some(),
            BadInput,
            "tls_cert and tls_key go together"
        );
        let (tls, loopback) = (self.tls_cert.zip(self.tls_key), listen.ip().is_loopback());
        ensure!(!dev || loopback && tls.is_none(), BadInput, "--dev speaks plain HTTP on loopback only");
        ensure!(
            loopback || tls.is_some() || self.behind_proxy == Some(true),
            BadInput,
            "{listen} is not loopback, so give --tls-cert and --tls-key, or --behind-proxy if a proxy ends TLS"
        );
        let (session_ttl, result_ttl) = (self.session_ttl.unwrap_or(120), self.result_ttl.unwrap_or(86_400));
        ensure!((1..=3600).contains(&session_ttl), BadInput, "session_ttl must be from 1 to 3600 seconds");
        ensure!(
            (1..=30 * 86_400).contains(&result_ttl),
            BadInput,
            "result_ttl must be from 1 second to 30 days"
        );
        ensure!(
            self.workers.is_none_or(|count| (1..=MOST_WORKERS).contains(&count)),
            BadInput,
            "workers must be from 1 to {MOST_WORKERS}"
        );
        ensure!(self.max_requests != Some(0), BadInput, "max_requests must be 1 or more");
        ensure!(self.max_connections != Some(0), BadInput, "max_connections must be 1 or more");
        ensure!(self.drain_delay <= Some(300), BadInput, "drain_delay must be from 0 to 300 seconds");
        let is_url = |url: &String| keyvouch_client::Endpoint::new(url).is_ok();
        ensure!(
            self.otlp_endpoint.as_ref().is_none_or(is_url),
            BadInput,
            "otlp_endpoint must look like http://collector:4318"
        );
        let key_cache_ttl = self.key_cache_ttl.unwrap_or(60);
        ensure!(key_cache_ttl <= 3600, BadInput, "key_cache_ttl must be from 0 to 3600 seconds");
        ensure!(
            self.audit_retention_days != Some(0),
            BadInput,
            "audit_retention_days must be 1 or more; leave it out to keep everything"
        );
        let replica = self.replica.unwrap_or_else(|| "main".into());
        replica.parse::<Namespace>().map_err(|error| error.about("replica"))?;
        let oidc = match (self.oidc_issuer, self.oidc_audience, self.oidc_jwks) {
            (None, None, None) => None,
            (Some(issuer), Some(audience), Some(jwks)) => {
                let roles_claim = self.oidc_roles_claim.unwrap_or_else(|| "keyvouch_roles".into());
                Some(OidcConfig {
                    issuer,
                    audience,
                    jwks,
                    ca_cert: self.oidc_ca_cert,
                    bearer: None,
                    roles_claim,
                })
            }
            _ => return Err(Code::BadInput.because("oidc_issuer, oidc_audience and oidc_jwks go together")),
        };
        let (role, issuers) =
            (self.role.unwrap_or_default(), Issuers::new(&self.issuer, self.issuer_ca_cert.as_ref())?);
        ensure!(
            role != ServiceRole::Broker || !issuers.is_empty(),
            BadInput,
            "--role broker needs an --issuer to trust"
        );
        let read_keys = |file: PathBuf| {
            ForeignKey::parse_all(&read_text(&file)?).map_err(|error| error.about(file.display()))
        };
        let kbs_admins =
            (self.kbs_admin_key.map(read_keys).transpose()?.unwrap_or_default(), self.kbs_admin_namespace);
        let data_dir =
            self.data_dir.unwrap_or_else(|| if dev { "keyvouch-dev" } else { "keyvouch-data" }.into());
        Ok(Config {
            dev,
            role,
            issuers,
            kbs_admins,
            listen,
            database: self.database,
            root_key: self.root_key.unwrap_or_else(|| data_dir.join("root.key")),
            roots: self.roots,
            first_root: self.first_root,
            key_cache_ttl,
            min_waiting_period: self.min_waiting_period.unwrap_or(86_400),
            audit_retention: self.audit_retention_days.map(|days| days.saturating_mul(86_400)),
            data_dir,
            tls,
            session_ttl,
            result_ttl,
            simulator_root: self.trust_simulator_root,
            replica,
            oidc,
            workloads: self.workloads.checked()?,
            workers: self.workers.unwrap_or_else(one_for_each_core),
            max_connections: self.max_connections.unwrap_or(20_000),
            load: Load::new(
                Clients::new(self.rate_limit, &self.trusted_proxies)?,
                self.max_requests.unwrap_or(512),
            ),
            otlp_endpoint: self.otlp_endpoint,
            drain_delay: self.drain_delay.unwrap_or(0),
            vendors: self.endorsements.vendors(dev)?,
            tpm_roots: self.endorsements.tpm_roots,
        })
    }
}

/// Key by key, so that one flag does not wipe out the rest of its table.
fn overlay(base: &mut toml::Table, over: toml::Table) {
    for (key, value) in over {
        match (base.get_mut(&key), value) {
            (Some(toml::Value::Table(base)), toml::Value::Table(over)) => overlay(base, over),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

fn one_for_each_core() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from).min(MOST_WORKERS)
}
