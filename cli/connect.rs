//! The flags that say how to reach the broker, as an administrator or as a guest.

use std::{path::PathBuf, sync::Arc, time::Duration};

use clap::Args;
use keyvouch_client::{
    Admin, Code, Credential, Digest, EarProgram, Endpoint, Guest, GuestOptions, InitData, Model, Name,
    Namespace, Pod, Result, Secret, Suite, Verifier,
};
use keyvouch_host::{digest_of, read_token};

use crate::{arguments::parse, attester::AttesterFlags, repository::RepositoryFlags};

#[derive(Args)]
#[command(next_help_heading = "Broker")]
pub(crate) struct BrokerFlags {
    /// The broker's URL
    #[arg(long, global = true)]
    url: Option<String>,
    /// Trust only these certificate authorities, given as PEM
    #[arg(long, global = true, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// The namespace of names that have none [default: default]
    #[arg(long, global = true, value_parser = parse::<Namespace>)]
    pub(crate) namespace: Option<Namespace>,
}

impl BrokerFlags {
    pub(crate) fn endpoint(&self, measured_url: Option<&str>) -> Result<Endpoint> {
        let url = measured_url.or(self.url.as_deref());
        let endpoint = Endpoint::new(url.ok_or_else(|| missing("the broker's URL", "KEYVOUCH_URL"))?)?;
        match &self.ca_cert {
            Some(file) => endpoint.trusting(file),
            None => Ok(endpoint),
        }
    }
}

#[derive(Args)]
pub(crate) struct AdminFlags {
    #[command(flatten)]
    broker: BrokerFlags,
    /// The admin token. Other users can see a command line, so prefer the variable or a file
    #[arg(long, global = true, help_heading = "Broker")]
    token: Option<String>,
    /// A file that holds the admin token
    #[arg(long, global = true, value_name = "FILE", help_heading = "Broker")]
    token_file: Option<PathBuf>,
}

/// An administrator's client, and the namespace that was named, if one was.
pub(crate) struct Operator {
    pub(crate) admin: Admin,
    pub(crate) namespace: Option<Namespace>,
}

impl AdminFlags {
    pub(crate) fn connect(self) -> Result<Operator> {
        let endpoint = self.broker.endpoint(None)?;
        let token = secret(self.token, self.token_file)?
            .ok_or_else(|| missing("the admin token", "KEYVOUCH_TOKEN or KEYVOUCH_TOKEN_FILE"))?;
        Ok(Operator { admin: Admin::new(endpoint, &token)?, namespace: self.broker.namespace })
    }
}

impl Operator {
    pub(crate) fn name(&self, text: &str) -> Result<Name> {
        Name::resolve(text, &self.namespace.clone().unwrap_or_default())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Guest")]
pub(crate) struct GuestFlags {
    /// The broker's pin; give several with commas between them
    #[arg(long, global = true, value_name = "HEX", value_delimiter = ',', value_parser = parse::<Digest>)]
    pin: Vec<Digest>,
    /// Take the pin, namespace and URL from this file, whose digest the guest was launched with
    #[arg(long, global = true, value_name = "FILE")]
    init_data: Option<PathBuf>,
    /// An enrolment credential from `keyvouch enrol`. Prefer the variable or a file
    #[arg(long, global = true)]
    credential: Option<String>,
    /// A file that holds the enrolment credential
    #[arg(long, global = true, value_name = "FILE")]
    credential_file: Option<PathBuf>,
    /// The file that the credential was tied to
    #[arg(long, global = true, value_name = "FILE")]
    artifact: Option<PathBuf>,
    /// A Kubernetes projected token to enrol with, in place of a credential
    #[arg(long, global = true, value_name = "FILE", requires = "enrol_as")]
    service_account_token: Option<PathBuf>,
    /// The reference that names this pod's service account
    #[arg(long, global = true, value_name = "REFERENCE", requires = "service_account_token")]
    enrol_as: Option<String>,
    /// Renew with this file, which `keyvouch chain vouch` printed on the host
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) host_result: Option<PathBuf>,
    /// Enrol and renew with this other Keyvouch, which the broker trusts as an issuer
    #[arg(long, global = true, value_name = "URL")]
    verifier_url: Option<String>,
    /// That Verifier's pin; give several with commas between them
    #[arg(long, global = true, value_name = "HEX", value_delimiter = ',', value_parser = parse::<Digest>)]
    verifier_pin: Vec<Digest>,
    /// In place of ECA, present the EAR that this program prints for a nonce and a key
    #[arg(long, global = true, value_name = "PROGRAM", conflicts_with = "verifier_url")]
    ear_from: Option<PathBuf>,
    /// How replies are sealed: hybrid, x25519 or p384
    #[arg(long, global = true, default_value = "hybrid", value_parser = parse::<Suite>)]
    suite: Suite,
    /// background-check or passport
    #[arg(long, global = true, value_name = "MODEL", default_value = "background-check", value_parser = parse::<Model>)]
    rats_model: Model,
    /// For how long outages are retried
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 30)]
    timeout: u64,
    #[command(flatten)]
    broker: BrokerFlags,
    #[command(flatten)]
    repository: RepositoryFlags,
    #[command(flatten)]
    attester: AttesterFlags,
}

impl GuestFlags {
    #[cfg(feature = "server")]
    pub(crate) fn name_a_broker(&self) -> bool {
        !self.pin.is_empty() || self.init_data.is_some() || self.broker.url.is_some()
    }

    pub(crate) fn connect(self) -> Result<Guest> {
        let measured =
            self.init_data.map(|path| InitData::load(&path, &*self.attester.open()?)).transpose()?;
        let endpoint = match self.repository.open(&self.broker)? {
            Some(repository) => {
                Endpoint::through(repository.waiting(Duration::from_secs(self.timeout.max(1))))?
            }
            None => self.broker.endpoint(measured.as_ref().and_then(|measured| measured.url.as_deref()))?,
        };
        let verifier = match (&self.verifier_url, self.ear_from) {
            (Some(_), _) if self.verifier_pin.is_empty() => {
                return Err(missing("the Verifier's pin", "KEYVOUCH_VERIFIER_PIN"));
            }
            (Some(url), _) => Verifier::Keyvouch(self.broker.endpoint(Some(url))?, self.verifier_pin),
            (None, Some(program)) => Verifier::Ear(Arc::new(EarProgram(program))),
            (None, None) => Verifier::Broker,
        };
        let credential = secret(self.credential, self.credential_file)?;
        let credential: Option<Credential> =
            credential.map(|text| String::from_utf8_lossy(text.expose()).parse()).transpose()?;
        // A credential never chooses the namespace of a guest with hardware: the host could swap it.
        let implied = credential
            .as_ref()
            .filter(|credential| !credential.with_hardware)
            .map(|credential| credential.namespace.clone());
        let (pins, namespace) = match measured {
            Some(measured) => (measured.pins, measured.namespace),
            None => (self.pin, self.broker.namespace.or(implied).unwrap_or_default()),
        };
        if pins.is_empty() {
            return Err(missing("the broker's pin", "KEYVOUCH_PIN"));
        }
        let mut options = GuestOptions::new(pins);
        (options.namespace, options.verifier) = (namespace, verifier);
        options.state_dir = self.attester.state_dir();
        options.attester = self.attester.chosen()?;
        options.credential = credential;
        options.pod = self.service_account_token.zip(self.enrol_as).map(|(file, name)| Pod::new(file, &name));
        options.host_result = self.host_result;
        options.artifact = self.artifact.as_deref().map(digest_of).transpose()?;
        (options.suite, options.model, options.timeout) =
            (self.suite, self.rats_model, Duration::from_secs(self.timeout));
        Guest::new(endpoint, options)
    }
}

/// A secret from a file, or else from a flag or its variable.
fn secret(text: Option<String>, file: Option<PathBuf>) -> Result<Option<Secret>> {
    let given = text.map(|text| Secret::new(text.into_bytes()));
    Ok(file.as_deref().map(read_token).transpose()?.or(given))
}

pub(crate) fn missing(what: &str, variable: &str) -> keyvouch_client::Error {
    Code::BadInput.because(format!(
        "{what} is not set: set {variable}, or source the dev.env of a `keyvouch serve --dev`"
    ))
}
