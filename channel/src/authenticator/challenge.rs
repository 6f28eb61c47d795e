//! The end that asks.

use aws_lc_rs::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use keyvouch_evidence::reader::Reader;
use keyvouch_protocol::{Code, Result, crypto, ensure};
use rustls::{SignatureScheme, pki_types::CertificateDer, server::ParsedCertificate};

use super::{
    End,
    exporter::Exported,
    messages::{self, CERTIFICATE, CERTIFICATE_VERIFY, FINISHED, read_message},
};
use crate::peer::{Attestation, Statement};

static SCHEMES: [(SignatureScheme, &dyn VerificationAlgorithm); 3] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, &signature::ECDSA_P256_SHA256_ASN1),
    (SignatureScheme::ECDSA_NISTP384_SHA384, &signature::ECDSA_P384_SHA384_ASN1),
    (SignatureScheme::ED25519, &signature::ED25519),
];

/// A request that waits for its one answer.
#[derive(Debug)]
pub struct Challenge(Exported);

impl Challenge {
    /// Makes a request with a random context, for the other end of `connection`.
    pub fn new<'a>(connection: impl Into<End<'a>>) -> Result<(Self, Vec<u8>)> {
        let (end, context) = (connection.into(), crypto::random::<32>());
        let request = messages::request(end.is_server(), &context, &SCHEMES.map(|(scheme, _)| scheme));
        Ok((Self(Exported::new(end, !end.is_server(), &request, &context)?), request))
    }

    /// Checks that the other end of this very connection made the authenticator, and holds its key.
    /// Nothing is known about that peer until the statement has admitted the attestation.
    pub fn verify(self, authenticator: &[u8]) -> Result<(Statement, Attestation)> {
        self.check(authenticator)
            .map_err(|error| error.as_code(Code::AuthenticatorInvalid).about("the authenticator"))
    }

    fn check(&self, authenticator: &[u8]) -> Result<(Statement, Attestation)> {
        let exported = &self.0;
        let refusal = exported.finished(&messages::empty_certificate(&exported.context));
        let declined = crypto::same(authenticator, &messages::message(FINISHED, refusal.as_ref()));
        ensure!(!declined, AuthenticatorInvalid, "the peer declined to attest");

        let mut reader = Reader::new("it", authenticator);
        let so_far = |reader: &Reader<'_>| &authenticator[..authenticator.len() - reader.rest().len()];
        let (certificate, signed) = (read_message(&mut reader, CERTIFICATE)?, so_far(&reader));
        let (verify, covered) = (read_message(&mut reader, CERTIFICATE_VERIFY)?, so_far(&reader));
        let finished = read_message(&mut reader, FINISHED)?;
        messages::at_end(&[&reader])?;
        let ours = crypto::same(finished, exported.finished(covered).as_ref());
        ensure!(ours, AuthenticatorInvalid, "it was not made for this request on this TLS connection");

        let (leaf, cmw) = messages::read_certificate(certificate, &exported.context)?;
        let (spki, (scheme, signature)) =
            (public_key(&leaf.into())?, messages::read_certificate_verify(verify)?);
        let holds_key =
            SCHEMES.iter().find(|(offered, _)| *offered == scheme).is_some_and(|(_, algorithm)| {
                UnparsedPublicKey::new(*algorithm, &spki)
                    .verify(&exported.signed_bytes(signed), signature)
                    .is_ok()
            });
        ensure!(holds_key, AuthenticatorInvalid, "its certificate's key did not sign it");
        Ok((exported.statement(&spki), Attestation::from_cmw(cmw)?))
    }
}

/// A certificate's SubjectPublicKeyInfo, in DER.
pub(super) fn public_key(certificate: &CertificateDer<'_>) -> Result<Vec<u8>> {
    let parsed = ParsedCertificate::try_from(certificate).map_err(|error| Code::Malformed.because(error))?;
    Ok(parsed.subject_public_key_info().to_vec())
}
