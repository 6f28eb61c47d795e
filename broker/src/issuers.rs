//! Verifiers that someone else runs. They are trusted by configuration, never by what a token says of itself.

use std::path::{Path, PathBuf};

use keyvouch_client::{Endpoint, RemoteVerifier};
use keyvouch_host::read_text;
use keyvouch_protocol::{
    Code, Digest, Namespace, Result, ear::SignedEar, ensure, foreign::ForeignKey, result::SignedResult,
    trust::deployment_name,
};

/// The setting `issuer`: `NAME=PIN@URL` for another Keyvouch, or `NAME=FILE` for the keys of any issuer of EAR.
pub(crate) struct Issuers {
    keyvouch: Vec<Keyvouch>,
    ear: Vec<(String, Vec<ForeignKey>)>,
}

pub(crate) struct Keyvouch {
    pub(crate) name: String,
    pub(crate) verifier: RemoteVerifier,
    /// How its results name it.
    deployment: String,
}

impl Issuers {
    pub(crate) fn new(settings: &[String], ca_cert: Option<&PathBuf>) -> Result<Self> {
        let mut issuers = Self { keyvouch: Vec::new(), ear: Vec::new() };
        for setting in settings {
            issuers.add(setting, ca_cert).map_err(|error| error.as_code(Code::BadInput).about("issuer"))?;
        }
        Ok(issuers)
    }

    /// `setting`, with its file taken to be relative to `dir`.
    pub(crate) fn relative_to(dir: &Path, setting: &str) -> String {
        match setting.split_once('=').filter(|(_, source)| !source.contains("://")) {
            Some((name, file)) => format!("{name}={}", dir.join(file.trim()).display()),
            None => setting.into(),
        }
    }

    fn add(&mut self, setting: &str, ca_cert: Option<&PathBuf>) -> Result<()> {
        let malformed =
            || Code::BadInput.because(format!("expected NAME=PIN@URL or NAME=FILE, not {setting:.100?}"));
        let (name, source) = setting
            .split_once('=')
            .map(|(name, source)| (name.trim(), source.trim()))
            .ok_or_else(malformed)?;
        name.parse::<Namespace>()?;
        ensure!(!self.has(name), BadInput, "two issuers are named {name}");
        if !source.contains("://") {
            let keys =
                ForeignKey::parse_all(&read_text(Path::new(source))?).map_err(|error| error.about(source))?;
            self.ear.push((name.into(), keys));
            return Ok(());
        }
        let (pin, url) = source.split_once('@').ok_or_else(malformed)?;
        let (pin, mut endpoint) =
            (pin.parse::<Digest>().map_err(|error| error.about("the pin"))?, Endpoint::new(url)?);
        if let Some(file) = ca_cert {
            endpoint = endpoint.trusting(file)?;
        }
        let verifier = RemoteVerifier::new(endpoint, vec![pin])?;
        self.keyvouch.push(Keyvouch { name: name.into(), verifier, deployment: deployment_name(&pin) });
        Ok(())
    }

    /// Each other Keyvouch, by name.
    pub(crate) fn remote(&self) -> impl Iterator<Item = (&str, &RemoteVerifier)> {
        self.keyvouch.iter().map(|issuer| (&*issuer.name, &issuer.verifier))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.keyvouch.is_empty() && self.ear.is_empty()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.keyvouch.iter().any(|issuer| issuer.name == name)
            || self.ear.iter().any(|(known, _)| known == name)
    }

    /// The other Keyvouch that a result claims to be from. That only says whose keys to check it with.
    pub(crate) fn claimed_by(&self, result: &[u8]) -> Option<&Keyvouch> {
        let claimed = self.keyvouch.first().and_then(|_| SignedResult::unverified_issuer(result))?;
        self.keyvouch.iter().find(|issuer| issuer.deployment == claimed)
    }

    /// An EAR, with the name of the issuer whose key signed it.
    pub(crate) fn verify_ear(&self, token: &[u8]) -> Result<(&str, SignedEar)> {
        let mut refusal = Code::ResultInvalid.because("this broker trusts no issuer of EAR");
        for (name, keys) in &self.ear {
            match SignedEar::verify(token, keys) {
                Ok(ear) => return Ok((name, ear)),
                Err(error) => refusal = error,
            }
        }
        Err(refusal)
    }
}
