//! Public halves, in the forms that other software reads.

use aws_lc_rs::rsa::{self, OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, PublicEncryptingKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use typed_builder::TypedBuilder;

use super::suite;
use crate::{Bytes, Code, Error, Name, Result, Secret, admin::KeyType, crypto::b64u, ensure, hpke};

/// The public half of one version of a key pair.
#[derive(Clone, Debug, Serialize, Deserialize, TypedBuilder, JsonSchema)]
#[non_exhaustive]
pub struct PublicKey {
    /// The key.
    pub key: Name,
    /// The version.
    pub version: u32,
    /// What it is for.
    #[serde(rename = "type")]
    pub kind: KeyType,
    /// A DER SubjectPublicKeyInfo.
    pub der: Bytes,
}

impl PublicKey {
    /// As a `PUBLIC KEY` block.
    pub fn to_pem(&self) -> String {
        let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
        pem::encode_config(&pem::Pem::new("PUBLIC KEY", &*self.der), config)
    }

    /// As a JWK, whose `kid` is the key's name, `#` and the version.
    pub fn to_jwk(&self) -> Result<Value> {
        let raw = self.raw()?;
        let point = |curve| {
            let (x, y) = raw.get(1..).unwrap_or_default().split_at(raw.len().saturating_sub(1) / 2);
            json!({ "kty": "EC", "crv": curve, "x": b64u(x), "y": b64u(y) })
        };
        let octets = |curve| json!({ "kty": "OKP", "crv": curve, "x": b64u(raw) });
        let modulus = || {
            rsa::PublicKey::from_der(raw).map_err(damaged).map(|key| {
                let [n, e] =
                    [key.modulus(), key.exponent()].map(|part| b64u(part.big_endian_without_leading_zero()));
                json!({ "kty": "RSA", "n": n, "e": e })
            })
        };
        let (mut jwk, purpose, algorithm) = match self.kind {
            KeyType::Ed25519 => (octets("Ed25519"), "sig", Some("EdDSA")),
            KeyType::EcdsaP256 => (point("P-256"), "sig", Some("ES256")),
            KeyType::EcdsaP384 => (point("P-384"), "sig", Some("ES384")),
            KeyType::RsaPss(_) => (modulus()?, "sig", Some("PS256")),
            KeyType::RsaOaep(_) => (modulus()?, "enc", Some("RSA-OAEP-256")),
            KeyType::HpkeX25519 => (octets("X25519"), "enc", None),
            KeyType::HpkeP384 => (point("P-384"), "enc", None),
            KeyType::Aes256 | KeyType::Secret | KeyType::Identity => return Err(damaged(())),
        };
        (jwk["use"], jwk["kid"]) = (purpose.into(), format!("{}#{}", self.key, self.version).into());
        if let Some(algorithm) = algorithm {
            jwk["alg"] = algorithm.into();
        }
        Ok(jwk)
    }

    /// A ciphertext that only an attested guest can have decrypted.
    pub fn encrypt(&self, plaintext: &Secret, label: &[u8]) -> Result<Bytes> {
        match self.kind {
            KeyType::RsaOaep(_) => {
                let key = PublicEncryptingKey::from_der(&self.der).map_err(damaged)?;
                let key = OaepPublicEncryptingKey::new(key).map_err(damaged)?;
                let most = key.max_plaintext_size(&OAEP_SHA256_MGF1SHA256);
                ensure!(
                    plaintext.expose().len() <= most,
                    LimitExceeded,
                    "{} takes at most {most} bytes",
                    self.kind
                );
                let (mut out, label) =
                    (vec![0; key.ciphertext_size()], Some(label).filter(|label| !label.is_empty()));
                let ciphertext = key.encrypt(&OAEP_SHA256_MGF1SHA256, plaintext.expose(), &mut out, label);
                Ok(ciphertext.map_err(damaged)?.to_vec().into())
            }
            KeyType::HpkeX25519 | KeyType::HpkeP384 => {
                let key = hpke::PublicKey::from_raw(suite(self.kind).0, self.raw()?.to_vec())?;
                let sealed = key.seal(label, [(plaintext, &[][..])])?;
                Ok([sealed.enc]
                    .into_iter()
                    .chain(sealed.ciphertexts)
                    .flat_map(|part| part.0)
                    .collect::<Vec<_>>()
                    .into())
            }
            kind => Err(Code::BadInput.because(format!("nothing can be encrypted to a key of type {kind}"))),
        }
    }

    fn raw(&self) -> Result<&[u8]> {
        self.der.strip_prefix(prefix(self.kind)).ok_or_else(|| damaged(()))
    }
}

/// On a named curve, a SubjectPublicKeyInfo is these bytes and then the point (RFC 5480, RFC 8410).
pub(super) fn prefix(kind: KeyType) -> &'static [u8] {
    match kind {
        KeyType::Ed25519 => b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00",
        KeyType::HpkeX25519 => b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x6e\x03\x21\x00",
        KeyType::EcdsaP256 => {
            b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00"
        }
        KeyType::EcdsaP384 | KeyType::HpkeP384 => {
            b"\x30\x76\x30\x10\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x05\x2b\x81\x04\x00\x22\x03\x62\x00"
        }
        _ => b"",
    }
}

fn damaged<E>(_: E) -> Error {
    Code::Malformed.because("the public key is not one of its type")
}
