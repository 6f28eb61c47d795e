//! The end that attests.

use std::sync::Arc;

use keyvouch_protocol::{Code, Error, Result};
use rustls::{
    crypto::aws_lc_rs::default_provider,
    pki_types::PrivateKeyDer,
    sign::{CertifiedKey, Signer},
};

use super::{
    End,
    challenge::public_key,
    exporter::Exported,
    messages::{self, FINISHED},
};
use crate::peer::{Attestation, Statement};

/// The certificate and key that sign authenticators. The Evidence vouches for the key, so no authority has to.
#[derive(Clone, Debug)]
pub struct Identity(pub(crate) Arc<CertifiedKey>);

impl Identity {
    /// A new P-256 key, which exists only in memory, under a self-signed certificate.
    pub fn generate() -> Result<Self> {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(cannot_sign)?;
        let certificate = rcgen::CertificateParams::default().self_signed(&pair).map_err(cannot_sign)?;
        let key = PrivateKeyDer::Pkcs8(pair.serialize_der().into());
        let key = CertifiedKey::from_der(vec![certificate.into()], key, &default_provider());
        Ok(Self(key.map_err(cannot_sign)?.into()))
    }
}

impl From<Arc<CertifiedKey>> for Identity {
    /// A P-256, P-384 or Ed25519 key that never left the guest.
    fn from(key: Arc<CertifiedKey>) -> Self {
        Self(key)
    }
}

/// A request that this end is about to answer.
#[derive(Debug)]
pub struct Prover {
    exported: Exported,
    identity: Identity,
    signer: Box<dyn Signer>,
    statement: Statement,
}

impl Prover {
    /// Reads a request that came from the other end of `connection`.
    pub fn new<'a>(connection: impl Into<End<'a>>, request: &[u8], identity: &Identity) -> Result<Self> {
        let end = connection.into();
        let (context, schemes) = messages::read_request(!end.is_server(), request)
            .map_err(|error| error.as_code(Code::Malformed))?;
        let signer = identity.0.key.choose_scheme(&schemes);
        let signer =
            signer.ok_or_else(|| Code::Malformed.because("the request offers no scheme for this key"))?;
        let exported = Exported::new(end, end.is_server(), request, context)?;
        let statement = exported.statement(&public_key(identity.0.end_entity_cert().map_err(cannot_sign)?)?);
        Ok(Self { exported, identity: identity.clone(), signer, statement })
    }

    /// What to attest.
    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// The authenticator: Certificate, CertificateVerify and Finished.
    pub fn authenticate(self, attestation: &Attestation) -> Result<Vec<u8>> {
        let Self { exported, identity, signer, .. } = self;
        let mut sent = messages::certificate(&exported.context, &identity.0.cert, &attestation.to_cmw())?;
        let signature = signer.sign(&exported.signed_bytes(&sent)).map_err(cannot_sign)?;
        sent.extend(messages::certificate_verify(signer.scheme(), &signature));
        sent.extend(messages::message(FINISHED, exported.finished(&sent).as_ref()));
        Ok(sent)
    }

    /// RFC 9261's empty authenticator: an authentic refusal.
    pub fn decline(self) -> Vec<u8> {
        let finished = self.exported.finished(&messages::empty_certificate(&self.exported.context));
        messages::message(FINISHED, finished.as_ref())
    }
}

fn cannot_sign(error: impl std::fmt::Display) -> Error {
    Code::BadInput.because(format!("the TLS key is not usable: {error}"))
}
