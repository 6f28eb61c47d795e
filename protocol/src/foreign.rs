//! Other people's signatures: public keys that an operator configures, and the algorithms they come with.

use aws_lc_rs::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use coset::{AsCborValue, CoseSign1, RegisteredLabelWithPrivate, TaggedCborSerializable, iana::EnumI64};
use serde::Deserialize;

use crate::{
    Code, Result,
    cbor::{self, Value},
    crypto::{VerifyingKey, from_b64u},
    ensure, json,
};

/// Enough for a signer's metadata or a short certificate chain.
const PROTECTED_LIMIT: usize = 16 << 10;

/// A signature algorithm. None is symmetric, so a public key can never be mistaken for a MAC key.
#[derive(Clone, Copy)]
pub struct Algorithm(&'static dyn VerificationAlgorithm, Option<&'static RsaParameters>);

/// Each algorithm's name in JOSE and its numbers in COSE.
static ALGORITHMS: [(&str, &[i64], Algorithm); 9] = [
    ("ES256", &[-7, -9], Algorithm(&signature::ECDSA_P256_SHA256_FIXED, None)),
    ("ES384", &[-35, -51], Algorithm(&signature::ECDSA_P384_SHA384_FIXED, None)),
    ("ES512", &[-36, -52], Algorithm(&signature::ECDSA_P521_SHA512_FIXED, None)),
    ("EdDSA", &[-8], Algorithm(&signature::ED25519, None)),
    ("Ed25519", &[-19], Algorithm(&signature::ED25519, None)),
    ("RS256", &[-257], rsa(&signature::RSA_PKCS1_2048_8192_SHA256)),
    ("RS384", &[-258], rsa(&signature::RSA_PKCS1_2048_8192_SHA384)),
    ("PS256", &[-37], rsa(&signature::RSA_PSS_2048_8192_SHA256)),
    ("PS384", &[-38], rsa(&signature::RSA_PSS_2048_8192_SHA384)),
];

const fn rsa(parameters: &'static RsaParameters) -> Algorithm {
    Algorithm(parameters, Some(parameters))
}

impl Algorithm {
    /// The algorithm with this name in JOSE.
    pub fn named(name: &str) -> Option<Self> {
        ALGORITHMS.iter().find(|(known, ..)| *known == name).map(|(.., algorithm)| *algorithm)
    }

    fn numbered(number: i64) -> Option<Self> {
        ALGORITHMS.iter().find(|(_, known, _)| known.contains(&number)).map(|(.., algorithm)| *algorithm)
    }
}

/// A public key that verifies.
#[derive(Clone, Debug)]
pub struct ForeignKey(Material);

#[derive(Clone, Debug)]
enum Material {
    /// A SubjectPublicKeyInfo, a curve point or a raw Ed25519 key.
    Encoded(Vec<u8>),
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Jwks {
    Set { keys: Vec<Jwk> },
    One(Jwk),
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    x: Option<String>,
    y: Option<String>,
    n: Option<String>,
    e: Option<String>,
}

impl ForeignKey {
    /// Every key in a JWK, a JWK Set, or a PEM file of public keys.
    pub fn parse_all(text: &str) -> Result<Vec<Self>> {
        let keys: Option<Vec<_>> = match json::decode(text.as_bytes()) {
            Ok(Jwks::Set { keys }) => keys.iter().map(Jwk::material).collect(),
            Ok(Jwks::One(key)) => key.material().map(|material| vec![material]),
            Err(_) => {
                let public = |block: pem::Pem| {
                    (block.tag() == "PUBLIC KEY").then(|| Material::Encoded(block.into_contents()))
                };
                pem::parse_many(text).unwrap_or_default().into_iter().map(public).collect()
            }
        };
        let keys = keys.unwrap_or_default();
        ensure!(
            !keys.is_empty(),
            BadInput,
            "expected public keys as a JWK, a JWK Set, or PEM that begins PUBLIC KEY"
        );
        Ok(keys.into_iter().map(Self).collect())
    }

    pub(crate) fn from_spki(der: Vec<u8>) -> Self {
        Self(Material::Encoded(der))
    }

    /// Whether this key made `signature` over `message`. A key of another kind than the algorithm's never has.
    pub fn signed(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        match (&self.0, algorithm) {
            (Material::Encoded(key), _) => {
                UnparsedPublicKey::new(algorithm.0, key).verify(message, signature).is_ok()
            }
            (Material::Rsa(key), Algorithm(_, Some(parameters))) => {
                key.verify(parameters, message, signature).is_ok()
            }
            (Material::Rsa(_), _) => false,
        }
    }
}

impl From<VerifyingKey> for ForeignKey {
    fn from(key: VerifyingKey) -> Self {
        Self(Material::Encoded(key.0.into()))
    }
}

impl Jwk {
    fn material(&self) -> Option<Material> {
        let part = |text: &Option<String>| from_b64u(text.as_deref()?);
        match self.kty.as_str() {
            "EC" => Some(Material::Encoded([vec![4], part(&self.x)?, part(&self.y)?].concat())),
            "OKP" => part(&self.x).map(Material::Encoded),
            "RSA" => Some(Material::Rsa(RsaPublicKeyComponents { n: part(&self.n)?, e: part(&self.e)? })),
            _ => None,
        }
    }
}

/// A COSE_Sign1 from elsewhere, whose signature has not been checked.
pub struct ForeignEnvelope(CoseSign1);

impl ForeignEnvelope {
    /// Parses one, with or without its tag. The unprotected header is dropped unread.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let malformed = || Code::Malformed.because("not a COSE_Sign1");
        let body = match cbor::decode(bytes)? {
            Value::Tag(CoseSign1::TAG, body) => *body,
            untagged => untagged,
        };
        let mut parts = body.into_array().map_err(|_| malformed())?;
        let [Value::Bytes(protected), unprotected, Value::Bytes(_), _] = &mut parts[..] else {
            return Err(malformed());
        };
        ensure!(
            protected.len() <= PROTECTED_LIMIT,
            LimitExceeded,
            "the protected header has over {PROTECTED_LIMIT} bytes"
        );
        // Critical parameters (2) are ones that we would have to understand; countersignatures (7) can nest without end.
        let header = cbor::decode::<Value>(protected)?.into_map().map_err(|_| malformed())?;
        let plain = header.iter().all(|(label, _)| ![2.into(), 7.into()].contains(label));
        ensure!(plain, Malformed, "the protected header has critical parameters or countersignatures");
        *unprotected = Value::Map(Vec::new());
        CoseSign1::from_cbor_value(Value::Array(parts)).map(Self).map_err(|_| malformed())
    }

    /// The payload, if one of `keys` signed it.
    pub fn payload_signed_by(&self, keys: &[ForeignKey]) -> Option<&[u8]> {
        let Some(RegisteredLabelWithPrivate::Assigned(algorithm)) = &self.0.protected.header.alg else {
            return None;
        };
        let (algorithm, message) = (Algorithm::numbered(algorithm.to_i64())?, self.0.tbs_data(b""));
        self.0
            .payload
            .as_deref()
            .filter(|_| keys.iter().any(|key| key.signed(algorithm, &message, &self.0.signature)))
    }

    /// A protected parameter that COSE itself does not define.
    pub fn parameter(&self, label: i64) -> Option<&Value> {
        self.0
            .protected
            .header
            .rest
            .iter()
            .find(|(known, _)| *known == coset::Label::Int(label))
            .map(|(_, value)| value)
    }
}
