//! A guest whose Verifier is not its broker.

use std::{
    fmt::Debug,
    path::PathBuf,
    process::{Command, Stdio},
    sync::Arc,
};

use keyvouch_host::cannot;
use keyvouch_protocol::{
    Code, Digest, Result,
    crypto::{SigningKey, b64u},
    ensure,
    hpke::{PrivateKey, Suite},
    release::{Attestation, Operation, ReleaseRequest},
};

use super::{Guest, Link, Released, release::exchange};
use crate::Endpoint;

/// Who appraises a guest.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Verifier {
    /// The broker itself.
    #[default]
    Broker,
    /// Another Keyvouch, with one of these pins. The guest enrols there.
    Keyvouch(Endpoint, Vec<Digest>),
    /// An issuer of EAR. The guest has no ECA identity, and can only ask for keys.
    Ear(Arc<dyn EarSource>),
}

/// Has an outside Verifier appraise this guest.
pub trait EarSource: Debug + Send + Sync {
    /// An EAR, as a JWT or a COSE_Sign1, in which one appraisal has both the nonce and the key.
    /// `key` is a SubjectPublicKeyInfo in DER. This may block.
    fn obtain(&self, nonce: &[u8], key: &[u8]) -> Result<Vec<u8>>;
}

/// A program that prints an EAR. Its two arguments are the nonce and the key, in base64url.
#[derive(Debug)]
pub struct EarProgram(pub PathBuf);

impl EarSource for EarProgram {
    fn obtain(&self, nonce: &[u8], key: &[u8]) -> Result<Vec<u8>> {
        let mut command = Command::new(&self.0);
        let output =
            command.args([nonce, key].map(b64u)).stdin(Stdio::null()).stderr(Stdio::inherit()).output();
        let output = output.map_err(cannot("run", &self.0))?;
        ensure!(output.status.success(), ResultFailed, "{} gave no EAR: {}", self.0.display(), output.status);
        Ok(output.stdout)
    }
}

impl Guest {
    pub(super) async fn release_on_ear(
        &self,
        link: &mut Link<'_>,
        source: Arc<dyn EarSource>,
        operations: &[Operation],
    ) -> Result<Vec<Released>> {
        // No EAR has a place for a hybrid key.
        let suite = if self.options.suite == Suite::Hybrid { Suite::P384 } else { self.options.suite };
        let (session, key) = (link.session().await?, PrivateKey::generate(suite));
        let public = key.public().to_key_info().unwrap_or_default();
        let (recipient, nonce) = (Digest::of(&public), session.nonce);
        let ear = tokio::task::spawn_blocking(move || source.obtain(&nonce, &public)).await;
        let ear = ear.map_err(|_| Code::Unavailable.because("the source of EARs stopped"))??;
        let attestation = Attestation::Ear(ear.into());
        let request =
            ReleaseRequest { session_id: session.id, attestation, recipient, operations: operations.into() };
        Ok(exchange(link, &request, &SigningKey::generate(), &key).await?.0)
    }
}
