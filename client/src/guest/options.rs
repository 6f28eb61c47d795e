use std::{env, path::PathBuf, str::FromStr, sync::Arc, time::Duration};

use keyvouch_protocol::{Code, Digest, Error, Namespace, Result, enrol::Credential, hpke::Suite};

use crate::{Verifier, attester::Attester};

/// Who brings the Attestation Result to the Relying Party.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Model {
    /// The request carries Evidence, and the broker has it appraised: one round trip.
    #[default]
    BackgroundCheck,
    /// The guest renews first, and the request carries the result.
    Passport,
}

impl FromStr for Model {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "background-check" => Ok(Self::BackgroundCheck),
            "passport" => Ok(Self::Passport),
            _ => Err(Code::BadInput.because("the models are background-check and passport")),
        }
    }
}

/// Enrolment with a projected service-account token.
#[derive(Clone, Debug)]
pub struct Pod {
    pub(super) token_file: PathBuf,
    pub(super) reference: String,
}

impl Pod {
    /// Enrols as `reference` with the token that is in `token_file` at that time.
    pub fn new(token_file: impl Into<PathBuf>, reference: &str) -> Self {
        Self { token_file: token_file.into(), reference: reference.into() }
    }
}

/// How a [`Guest`](crate::Guest) attests.
#[derive(Debug)]
#[non_exhaustive]
pub struct GuestOptions {
    /// The deployments to trust. These and the namespace belong in measured configuration.
    pub pins: Vec<Digest>,
    /// Who appraises the guest.
    pub verifier: Verifier,
    /// The namespace to enrol in.
    pub namespace: Namespace,
    /// Where the identity is kept. The default is in tmpfs, out of the host's reach.
    pub state_dir: PathBuf,
    /// The source of Evidence. If it is `None`, one is detected when it is needed.
    pub attester: Option<Arc<dyn Attester>>,
    /// An enrolment credential.
    pub credential: Option<Credential>,
    /// The SHA-256 of the file that the credential was tied to.
    pub artifact: Option<Digest>,
    /// What a Kubernetes pod enrols with, in place of a credential.
    pub pod: Option<Pod>,
    /// A file with its host's result for this guest. Each renewal reads it, so the host can replace it.
    pub host_result: Option<PathBuf>,
    /// How replies are sealed.
    pub suite: Suite,
    /// Which RATS model to follow.
    pub model: Model,
    /// For how long outages are retried.
    pub timeout: Duration,
}

impl GuestOptions {
    /// The defaults, for a broker with one of these pins.
    pub fn new(pins: Vec<Digest>) -> Self {
        Self {
            pins,
            verifier: Verifier::default(),
            namespace: Namespace::default(),
            state_dir: Self::default_state_dir(),
            attester: None,
            credential: None,
            artifact: None,
            pod: None,
            host_result: None,
            suite: Suite::default(),
            model: Model::default(),
            timeout: Duration::from_secs(30),
        }
    }

    /// `/run/keyvouch` for root; otherwise `keyvouch` in the user's runtime directory, or in `/dev/shm`.
    pub fn default_state_dir() -> PathBuf {
        let user = rustix::process::geteuid();
        match env::var_os("XDG_RUNTIME_DIR").filter(|dir| !dir.is_empty()) {
            _ if user.is_root() => "/run/keyvouch".into(),
            Some(dir) => PathBuf::from(dir).join("keyvouch"),
            None => format!("/dev/shm/keyvouch-{}", user.as_raw()).into(),
        }
    }
}
