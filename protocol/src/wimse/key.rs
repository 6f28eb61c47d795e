//! A workload's public key, in one form whichever way it arrived.

use aws_lc_rs::{
    encoding::AsDer,
    rsa,
    signature::{self as aws, ParsedPublicKey, UnparsedPublicKey, VerificationAlgorithm},
};
use serde_json::{Value, json};
use x509_cert::{
    Certificate,
    der::{AnyRef, Decode, Encode},
    request::CertReq,
    spki::SubjectPublicKeyInfoRef,
};

use crate::{
    Bytes, Code, Digest, Error, Result,
    crypto::{VerifyingKey, b64u, from_b64u},
    ensure,
    foreign::ForeignKey,
    json,
    key_binding::{KeyBinding, Usage},
};

/// A valid public key. Two are equal if they are the same key, whatever their encodings were.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WorkloadKey {
    pub(super) kind: Kind,
    /// As AWS-LC writes it, with any point uncompressed.
    spki: Vec<u8>,
    /// The bit string in that.
    pub(super) raw: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Ed25519,
    P256,
    P384,
    /// Only in certificates.
    Rsa,
}

impl Kind {
    /// Those that a certificate request may be signed with.
    fn algorithms(self) -> Vec<&'static dyn VerificationAlgorithm> {
        match self {
            Self::Ed25519 => vec![&aws::ED25519],
            Self::P256 => vec![&aws::ECDSA_P256_SHA256_ASN1, &aws::ECDSA_P256_SHA384_ASN1],
            Self::P384 => vec![&aws::ECDSA_P384_SHA384_ASN1, &aws::ECDSA_P384_SHA256_ASN1],
            Self::Rsa => vec![
                &aws::RSA_PKCS1_2048_8192_SHA256,
                &aws::RSA_PKCS1_2048_8192_SHA384,
                &aws::RSA_PKCS1_2048_8192_SHA512,
            ],
        }
    }
}

impl WorkloadKey {
    /// Reads an Ed25519, P-256 or P-384 JWK.
    pub fn from_jwk(jwk: &Value) -> Result<Self> {
        let part = |name: &str, len| from_b64u(jwk[name].as_str()?).filter(|bytes| bytes.len() == len);
        let point = |len| Some([vec![4], part("x", len)?, part("y", len)?].concat());
        let (kind, raw) = match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
            (Some("OKP"), Some("Ed25519")) => (Kind::Ed25519, part("x", 32)),
            (Some("EC"), Some("P-256")) => (Kind::P256, point(32)),
            (Some("EC"), Some("P-384")) => (Kind::P384, point(48)),
            _ => return Err(unusable()),
        };
        raw.and_then(|raw| Self::parse(kind, &raw)).ok_or_else(unusable)
    }

    /// Reads a SubjectPublicKeyInfo, or the one in a certificate. The certificate is only a container.
    pub fn from_der(der: &[u8]) -> Result<Self> {
        let contained = Certificate::from_der(der)
            .and_then(|certificate| certificate.tbs_certificate().subject_public_key_info().to_der());
        let spki = contained.as_deref().unwrap_or(der);
        // AWS-LC would also take a bare point, and any 32 bytes for an Ed25519 key.
        SubjectPublicKeyInfoRef::from_der(spki).map_err(|_| unusable())?;
        [Kind::Ed25519, Kind::P256, Kind::P384, Kind::Rsa]
            .into_iter()
            .find_map(|kind| Self::parse(kind, spki))
            .ok_or_else(unusable)
    }

    /// The key that signed a PKCS#10 request. Nothing else in the request is used.
    pub fn from_csr(der: &[u8]) -> Result<Self> {
        let read = || {
            let signed = Vec::<AnyRef<'_>>::from_der(der).ok()?.first()?.to_der().ok()?;
            let request = CertReq::from_der(der).ok()?;
            Some((signed, request.info.public_key.to_der().ok()?, request.signature))
        };
        let (signed, spki, signature) =
            read().ok_or_else(|| Code::Malformed.because("not a PKCS#10 certificate request"))?;
        let key = Self::from_der(&spki)?;
        let verifies = |algorithm| {
            UnparsedPublicKey::new(algorithm, &key.spki).verify(&signed, signature.raw_bytes()).is_ok()
        };
        ensure!(
            key.kind.algorithms().into_iter().any(verifies),
            Malformed,
            "the certificate request is not signed by its own key, with SHA-2 and for RSA at least 2048 bits"
        );
        Ok(key)
    }

    fn parse(kind: Kind, bytes: &[u8]) -> Option<Self> {
        let spki = ParsedPublicKey::new(kind.algorithms()[0], bytes).ok()?.as_der().ok()?.as_ref().to_vec();
        let raw = SubjectPublicKeyInfoRef::from_der(&spki).ok()?.subject_public_key.raw_bytes().to_vec();
        Some(Self { kind, spki, raw })
    }

    /// As a DER SubjectPublicKeyInfo.
    pub fn to_der(&self) -> Bytes {
        self.spki.clone().into()
    }

    /// As a JWK with only its required members, in the order of RFC 7638.
    pub fn to_jwk(&self) -> Value {
        let point = |curve| {
            let (x, y) = self.raw[1..].split_at(self.raw.len() / 2);
            json!({ "crv": curve, "kty": "EC", "x": b64u(x), "y": b64u(y) })
        };
        match self.kind {
            Kind::Ed25519 => json!({ "crv": "Ed25519", "kty": "OKP", "x": b64u(&self.raw) }),
            Kind::P256 => point("P-256"),
            Kind::P384 => point("P-384"),
            Kind::Rsa => {
                let key = rsa::PublicKey::from_der(&self.spki).expect("AWS-LC reads what it wrote");
                let [n, e] =
                    [key.modulus(), key.exponent()].map(|part| b64u(part.big_endian_without_leading_zero()));
                json!({ "e": e, "kty": "RSA", "n": n })
            }
        }
    }

    /// Its JWK thumbprint, which is also the `kb-key-hash` of its binding.
    pub fn thumbprint(&self) -> Digest {
        Digest::of(json::encode(&self.to_jwk()).as_bytes())
    }

    /// The claim that has the hardware vouch for it in one session.
    pub fn binding(&self, session_id: &Bytes) -> KeyBinding {
        KeyBinding::raw(
            json::encode(&self.to_jwk()).into_bytes().into(),
            session_id,
            Usage::WORKLOAD_IDENTITY,
        )
    }

    /// Whether one of `claims` binds it, for this use and this session.
    pub(super) fn is_bound(&self, claims: &[KeyBinding], session_id: &Bytes) -> bool {
        claims.iter().any(|claim| {
            claim.key_hash() == Ok(self.thumbprint())
                && claim.usage == Usage::WORKLOAD_IDENTITY
                && claim.session_id == *session_id
        })
    }

    /// The names in JOSE of the one algorithm that it signs tokens with. The first is the usual one.
    pub(super) fn jose_names(&self) -> &'static [&'static str] {
        match self.kind {
            Kind::Ed25519 => &["EdDSA", "Ed25519"],
            Kind::P256 => &["ES256"],
            Kind::P384 => &["ES384"],
            Kind::Rsa => &[],
        }
    }

    /// Whether it made `signature` with that algorithm.
    pub(super) fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let algorithm = self.jose_names().first().and_then(|name| crate::foreign::Algorithm::named(name));
        algorithm.is_some_and(|algorithm| ForeignKey::from(self).signed(algorithm, message, signature))
    }
}

impl From<VerifyingKey> for WorkloadKey {
    fn from(key: VerifyingKey) -> Self {
        Self::parse(Kind::Ed25519, &key.0).expect("AWS-LC takes any 32 bytes as an Ed25519 key")
    }
}

impl From<&WorkloadKey> for ForeignKey {
    fn from(key: &WorkloadKey) -> Self {
        Self::from_spki(key.spki.clone())
    }
}

fn unusable() -> Error {
    Code::Malformed
        .because("the key is not a valid Ed25519, P-256, P-384 or, in a certificate, RSA public key")
}
