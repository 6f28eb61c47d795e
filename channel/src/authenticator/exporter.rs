//! What one authenticator takes from its connection's secrets.

use aws_lc_rs::{digest, hmac};
use keyvouch_protocol::{Code, Digest, Result, Secret, ensure};
use rustls::{ClientConnection, CommonState, HandshakeKind, ServerConnection, crypto::hash::HashAlgorithm};

use crate::peer::Statement;

const AUDIENCE: &str = "urn:keyvouch:tls:v1";

/// One end of a rustls connection whose handshake is complete.
#[derive(Clone, Copy, Debug)]
pub enum End<'a> {
    /// The TLS client.
    Client(&'a ClientConnection),
    /// The TLS server.
    Server(&'a ServerConnection),
}

impl<'a> From<&'a ClientConnection> for End<'a> {
    fn from(connection: &'a ClientConnection) -> Self {
        Self::Client(connection)
    }
}

impl<'a> From<&'a ServerConnection> for End<'a> {
    fn from(connection: &'a ServerConnection) -> Self {
        Self::Server(connection)
    }
}

impl End<'_> {
    pub(super) fn is_server(self) -> bool {
        matches!(self, Self::Server(_))
    }

    fn hash(self) -> Result<hmac::Algorithm> {
        let state: &CommonState = match self {
            Self::Client(connection) => connection,
            Self::Server(connection) => connection,
        };
        let is_full = !state.is_handshaking() && state.handshake_kind() != Some(HandshakeKind::Resumed);
        ensure!(
            is_full,
            AuthenticatorInvalid,
            "attestation needs a complete handshake that is no resumption"
        );
        let suite = state.negotiated_cipher_suite().and_then(|suite| suite.tls13());
        match suite.map(|suite| suite.common.hash_provider.algorithm()) {
            Some(HashAlgorithm::SHA256) => Ok(hmac::HMAC_SHA256),
            Some(HashAlgorithm::SHA384) => Ok(hmac::HMAC_SHA384),
            _ => Err(Code::AuthenticatorInvalid.because("attestation needs TLS 1.3")),
        }
    }

    fn export(self, label: &str, context: &[u8], length: usize) -> Result<Secret> {
        let (out, label, context) = (vec![0; length], label.as_bytes(), Some(context));
        let exported = match self {
            Self::Client(connection) => connection.export_keying_material(out, label, context),
            Self::Server(connection) => connection.export_keying_material(out, label, context),
        };
        exported.map(Secret::new).map_err(|error| Code::AuthenticatorInvalid.because(error))
    }
}

/// The exported values for one request, in one direction.
#[derive(Debug)]
pub(super) struct Exported {
    hash: hmac::Algorithm,
    handshake_context: Secret,
    finished_key: Secret,
    attestation: Secret,
    request: Vec<u8>,
    pub(super) context: Vec<u8>,
}

impl Exported {
    /// RFC 9261 section 5.1. The labels name the sender, so an authenticator cannot be reflected.
    pub(super) fn new(end: End<'_>, server_sends: bool, request: &[u8], context: &[u8]) -> Result<Self> {
        let (hash, sender) = (end.hash()?, if server_sends { "server" } else { "client" });
        let length = hash.digest_algorithm().output_len();
        let export = |what| end.export(&format!("EXPORTER-{sender} authenticator {what}"), b"", length);
        Ok(Self {
            hash,
            handshake_context: export("handshake context")?,
            finished_key: export("finished key")?,
            attestation: end.export("Attestation", context, 32)?,
            request: request.into(),
            context: context.into(),
        })
    }

    /// A bare context can be relayed to a real TEE. This binder is the same only on this connection, for this key.
    pub(super) fn statement(&self, spki: &[u8]) -> Statement {
        let binder = self.digest(&[spki, self.attestation.expose()]);
        Statement::new(AUDIENCE, &self.context, binder.as_ref())
            .with_extension("tls-key", &Digest::of(spki).0)
    }

    /// What CertificateVerify signs.
    pub(super) fn signed_bytes(&self, certificate: &[u8]) -> Vec<u8> {
        [&[0x20; 64][..], b"Exported Authenticator\0", self.transcript(certificate).as_ref()].concat()
    }

    /// The body of the Finished that follows `messages`.
    pub(super) fn finished(&self, messages: &[u8]) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(self.hash, self.finished_key.expose()), self.transcript(messages).as_ref())
    }

    fn transcript(&self, messages: &[u8]) -> digest::Digest {
        self.digest(&[self.handshake_context.expose(), &self.request, messages])
    }

    fn digest(&self, parts: &[&[u8]]) -> digest::Digest {
        let mut context = digest::Context::new(self.hash.digest_algorithm());
        parts.iter().for_each(|part| context.update(part));
        context.finish()
    }
}
