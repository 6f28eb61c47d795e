//! The settings of workload identity, and of enrolment from Kubernetes.

use std::path::PathBuf;

use keyvouch_protocol::{Digest, Result, ensure, trust::deployment_name, wimse::TrustDomain};
use serde::{Deserialize, Serialize};

use crate::admin::oidc::{OidcConfig, Provider};

/// The `[workloads]` table.
#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Workloads")]
pub struct WorkloadSettings {
    /// The authority in workloads' SPIFFE IDs [default: the start of the pin, and .keyvouch.internal]
    #[arg(long, value_name = "NAME")]
    pub trust_domain: Option<TrustDomain>,
    /// How long a WIT or an SVID lasts [default: 900]
    #[arg(long, value_name = "SECONDS")]
    pub identity_ttl: Option<u64>,
    /// Enrol pods with service-account tokens from this issuer
    #[arg(long, value_name = "ISSUER")]
    pub kubernetes_issuer: Option<String>,
    /// That cluster's JWK set: an https URL, or a file
    #[arg(long, value_name = "URL|FILE")]
    pub kubernetes_jwks: Option<String>,
    /// The audience that those tokens must name [default: urn:keyvouch: and the pin]
    #[arg(long, value_name = "AUDIENCE")]
    pub kubernetes_audience: Option<String>,
    /// Trust only these certificate authorities for that URL, given as PEM
    #[arg(long, value_name = "FILE")]
    pub kubernetes_ca_cert: Option<PathBuf>,
    /// A file with a token to send to that URL
    #[arg(long, value_name = "FILE")]
    pub kubernetes_bearer_file: Option<PathBuf>,
}

impl WorkloadSettings {
    pub(crate) fn checked(self) -> Result<Self> {
        ensure!(
            (1..=86_400).contains(&self.lifetime()),
            BadInput,
            "identity_ttl must be from 1 second to a day"
        );
        ensure!(
            self.kubernetes_issuer.is_some() == self.kubernetes_jwks.is_some(),
            BadInput,
            "kubernetes_issuer and kubernetes_jwks go together"
        );
        self.cluster(&Digest::default())?;
        Ok(self)
    }

    pub(crate) fn lifetime(&self) -> u64 {
        self.identity_ttl.unwrap_or(900)
    }

    pub(crate) fn trust_domain(&self, pin: &Digest) -> TrustDomain {
        self.trust_domain.clone().unwrap_or_else(|| TrustDomain::of_deployment(pin))
    }

    /// By default a token is for one deployment, so that another which is sent one cannot use it here.
    pub(crate) fn cluster(&self, pin: &Digest) -> Result<Option<Provider>> {
        let provider = |(issuer, jwks)| {
            Provider::new(OidcConfig {
                issuer,
                audience: self.kubernetes_audience.clone().unwrap_or_else(|| deployment_name(pin)),
                jwks,
                ca_cert: self.kubernetes_ca_cert.clone(),
                bearer: self.kubernetes_bearer_file.clone(),
                roles_claim: String::new(),
            })
        };
        let cluster = self.kubernetes_issuer.clone().zip(self.kubernetes_jwks.clone()).map(provider);
        cluster.transpose().map_err(|error| error.about("Kubernetes"))
    }
}
