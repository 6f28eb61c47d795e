//! `pk_attester`, in each encoding that a key-binding claim allows.
//!
//! A certificate is only an envelope here. The hardware vouches for the key, so the certificate's
//! signature and dates are not read. A key usage that forbids encryption is honoured.

mod c509;
mod x509;

use p384::elliptic_curve::sec1::ToSec1Point;
use serde::{Deserialize, Serialize};

use crate::{
    Bytes, Code, Error, Result, Secret,
    crypto::from_b64u,
    ensure,
    hpke::{self, Sealed, Suite},
    json, jwe,
};

/// The key that a reply is sealed to.
#[derive(Clone, Debug)]
pub enum Recipient {
    /// X25519, P-384 or the hybrid.
    Hpke(hpke::PublicKey),
    /// P-256, P-521 or RSA, and P-384 if its JWK asks for that.
    Jwe(jwe::PublicKey),
}

/// The members of a JWK that are read, in the order of their canonical form.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Jwk {
    #[serde(skip_serializing_if = "Option::is_none")]
    alg: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    e: Option<String>,
    kty: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    n: Option<String>,
    #[serde(rename = "use", skip_serializing)]
    purpose: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    y: Option<String>,
}

impl Recipient {
    /// A COSE_Key, a JWK or a SubjectPublicKeyInfo, which the first byte tells apart.
    pub(crate) fn from_raw(bytes: &[u8]) -> Result<Self> {
        match bytes.first() {
            Some(b'{') => json::decode::<Jwk>(bytes)?.recipient(),
            Some(0x30) => x509::from_key_info(bytes),
            _ => hpke::PublicKey::from_cose(bytes).map(Self::Hpke),
        }
    }

    pub(crate) fn from_x509(der: &[u8]) -> Result<Self> {
        x509::from_certificate(der)
    }

    pub(crate) fn from_c509(bytes: &[u8]) -> Result<Self> {
        c509::from_certificate(bytes)
    }

    /// Seals each secret. A JWE has no place for `info`: each ciphertext is then one JWE, and `enc` is empty.
    pub fn seal<'a>(&self, info: &[u8], secrets: impl IntoIterator<Item = &'a Secret>) -> Result<Sealed> {
        match self {
            Self::Hpke(key) => key.seal(info, secrets.into_iter().map(|secret| (secret, &[][..]))),
            Self::Jwe(key) => {
                let ciphertexts = secrets.into_iter().map(|secret| key.seal(secret).map(Bytes));
                Ok(Sealed { enc: Bytes::default(), ciphertexts: ciphertexts.collect::<Result<_>>()? })
            }
        }
    }

    /// A SEC 1 point, which may be compressed, or an X25519 key.
    fn on_curve(curve: &str, point: &[u8]) -> Result<Self> {
        match curve {
            "X25519" => hpke::PublicKey::from_raw(Suite::X25519, point.into()).map(Self::Hpke),
            "P-384" => {
                let key = p384::PublicKey::from_sec1_bytes(point).map_err(|_| unsupported())?;
                hpke::PublicKey::from_raw(Suite::P384, key.to_sec1_point(false).as_bytes().into())
                    .map(Self::Hpke)
            }
            _ => jwe::PublicKey::ec(curve, point).map(Self::Jwe),
        }
    }
}

impl Jwk {
    /// The same key as a SubjectPublicKeyInfo, if it is one for HPKE.
    pub(crate) fn to_key_info(&self) -> Option<Vec<u8>> {
        match (Self { alg: None, ..self.clone() }).recipient().ok()? {
            Recipient::Hpke(key) => key.to_key_info(),
            Recipient::Jwe(_) => None,
        }
    }

    /// The key, under the algorithm that it names.
    pub fn recipient(&self) -> Result<Recipient> {
        ensure!(
            self.purpose.as_deref().is_none_or(|purpose| purpose == "enc"),
            UsageMismatch,
            "the JWK is not for encryption"
        );
        let part = |text: &Option<String>| text.as_deref().and_then(from_b64u).ok_or_else(unsupported);
        let point = || Ok::<_, Error>([vec![4], part(&self.x)?, part(&self.y)?].concat());
        let curve = self.crv.as_deref().unwrap_or_default();
        match (self.kty.as_str(), self.alg.as_deref()) {
            ("EC", Some(jwe::ECDH)) => jwe::PublicKey::ec(curve, &point()?).map(Recipient::Jwe),
            ("EC", None) => Recipient::on_curve(curve, &point()?),
            ("OKP", None) if curve == "X25519" => Recipient::on_curve(curve, &part(&self.x)?),
            ("RSA", Some(jwe::OAEP) | None) => {
                jwe::PublicKey::rsa(&part(&self.n)?, &part(&self.e)?).map(Recipient::Jwe)
            }
            (_, Some(other)) => Err(Code::KeyClaimInvalid.because(format!(
                "the algorithm {other:.30?} is refused; use {} or {}",
                jwe::ECDH,
                jwe::OAEP
            ))),
            _ => Err(unsupported()),
        }
    }
}

/// `bits` is X.509's keyUsage, with digitalSignature as the lowest.
fn allows_encryption(bits: u64) -> Result<()> {
    const KEY_ENCIPHERMENT_OR_AGREEMENT: u64 = 1 << 2 | 1 << 4;
    ensure!(
        bits & KEY_ENCIPHERMENT_OR_AGREEMENT != 0,
        UsageMismatch,
        "the certificate's key usage forbids encryption"
    );
    Ok(())
}

fn unsupported() -> Error {
    Code::KeyClaimInvalid.because("not a valid X25519, P-256, P-384, P-521 or RSA key in the stated encoding")
}
