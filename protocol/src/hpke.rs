//! HPKE (RFC 9180) in base mode, in the three suites that a guest may choose from.

use std::{fmt, str::FromStr};

use hpke::{
    Deserializable, Kem, OpModeR, OpModeS, Serializable,
    aead::{AesGcm256, ChaCha20Poly1305},
    kdf::{HkdfSha256, HkdfSha384},
    kem::{DhP384HkdfSha384, X25519HkdfSha256, XWing},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Bytes, Code, Error, Result, Secret, cbor::Labelled, ensure};

/// How a reply is sealed to the guest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Suite {
    /// ML-KEM-768 with X25519, HKDF-SHA-256, ChaCha20-Poly1305. A recording stays safe from a quantum computer.
    #[default]
    Hybrid,
    /// X25519, HKDF-SHA-256, ChaCha20-Poly1305.
    X25519,
    /// P-384, HKDF-SHA-384, AES-256-GCM.
    P384,
}

/// Evaluates `$body` with `A`, `K` and `M` standing for the suite's AEAD, KDF and KEM.
macro_rules! with_suite {
    ($suite:expr, |$a:ident, $k:ident, $m:ident| $body:expr) => {
        match $suite {
            Suite::Hybrid => with_suite!($a = ChaCha20Poly1305, $k = HkdfSha256, $m = XWing, $body),
            Suite::X25519 => {
                with_suite!($a = ChaCha20Poly1305, $k = HkdfSha256, $m = X25519HkdfSha256, $body)
            }
            Suite::P384 => with_suite!($a = AesGcm256, $k = HkdfSha384, $m = DhP384HkdfSha384, $body),
        }
    };
    ($a:ident = $aead:ty, $k:ident = $kdf:ty, $m:ident = $kem:ty, $body:expr) => {{
        type $a = $aead;
        type $k = $kdf;
        type $m = $kem;
        $body
    }};
}

impl FromStr for Suite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "hybrid" => Ok(Self::Hybrid),
            "x25519" => Ok(Self::X25519),
            "p384" | "p-384" => Ok(Self::P384),
            _ => Err(Code::BadInput.because("the suites are hybrid, x25519 and p384")),
        }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hybrid => "hybrid",
            Self::X25519 => "x25519",
            Self::P384 => "p384",
        })
    }
}

/// Secrets sealed in order under one HPKE context.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Sealed {
    /// The encapsulated key.
    pub enc: Bytes,
    /// One ciphertext for each secret.
    pub ciphertexts: Vec<Bytes>,
}

/// A recipient's public key: `pk_attester`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    suite: Suite,
    raw: Vec<u8>,
}

const KTY: i64 = 1;
const ALG: i64 = 3;
const KTY_OKP: i64 = 1;
const KTY_EC2: i64 = 2;
const KTY_AKP: i64 = 7;
const CRV_P384: i64 = 2;
const CRV_X25519: i64 = 4;
/// From the private-use range, since COSE has no number for the hybrid KEM.
const ALG_HYBRID: i64 = -70_100;

impl PublicKey {
    /// A key in its KEM's own serialisation.
    pub fn from_raw(suite: Suite, raw: Vec<u8>) -> Result<Self> {
        let valid = with_suite!(suite, |_A, _K, M| <M as Kem>::PublicKey::from_bytes(&raw).is_ok());
        ensure!(valid, Malformed, "not a valid {suite} public key");
        Ok(Self { suite, raw })
    }

    /// Reads a COSE_Key, whose type chooses the suite.
    pub fn from_cose(bytes: &[u8]) -> Result<Self> {
        let key = Labelled::decode(bytes)?;
        let part = |label| key.required::<Bytes>(label).map(|bytes| bytes.0);
        match key.required(KTY)? {
            KTY_AKP if key.required::<i64>(ALG)? == ALG_HYBRID => Self::from_raw(Suite::Hybrid, part(-1)?),
            KTY_OKP if key.required::<i64>(-1)? == CRV_X25519 => Self::from_raw(Suite::X25519, part(-2)?),
            KTY_EC2 if key.required::<i64>(-1)? == CRV_P384 => {
                Self::from_raw(Suite::P384, [vec![4], part(-2)?, part(-3)?].concat())
            }
            _ => Err(Code::Malformed.because("the key is not for X25519, P-384 or ML-KEM-768 with X25519")),
        }
    }

    /// The key as a COSE_Key.
    pub fn to_cose(&self) -> Bytes {
        let (key, part) = (Labelled::default(), |range| Bytes::from(&self.raw[range]));
        let key = match self.suite {
            Suite::Hybrid => key.with(KTY, &KTY_AKP).with(ALG, &ALG_HYBRID).with(-1, &part(0..1216)),
            Suite::X25519 => key.with(KTY, &KTY_OKP).with(-1, &CRV_X25519).with(-2, &part(0..32)),
            Suite::P384 => {
                key.with(KTY, &KTY_EC2).with(-1, &CRV_P384).with(-2, &part(1..49)).with(-3, &part(49..97))
            }
        };
        key.encode().into()
    }

    /// The key as a SubjectPublicKeyInfo in DER. The hybrid has no such form.
    pub fn to_key_info(&self) -> Option<Vec<u8>> {
        let prefix = match self.suite {
            Suite::Hybrid => return None,
            Suite::X25519 => "302a300506032b656e032100",
            Suite::P384 => "3076301006072a8648ce3d020106052b81040022036200",
        };
        Some([&hex::decode(prefix).ok()?[..], &self.raw].concat())
    }

    /// The key in its KEM's own serialisation.
    pub fn raw(&self) -> &[u8] {
        &self.raw
    }

    /// Seals each secret, with its associated data, so that only this key's holder can open it.
    pub fn seal<'a>(
        &self,
        info: &[u8],
        secrets: impl IntoIterator<Item = (&'a Secret, &'a [u8])>,
    ) -> Result<Sealed> {
        let unusable = |_| Code::KeyClaimInvalid.because("nothing can be sealed to this public key");
        with_suite!(self.suite, |A, K, M| {
            let key = <M as Kem>::PublicKey::from_bytes(&self.raw).map_err(unusable)?;
            let (enc, mut context) =
                hpke::setup_sender::<A, K, M>(&OpModeS::Base, &key, info).map_err(unusable)?;
            let sealed =
                secrets.into_iter().map(|(secret, aad)| context.seal(secret.expose(), aad).map(Bytes));
            Ok(Sealed {
                enc: enc.to_bytes().to_vec().into(),
                ciphertexts: sealed.collect::<Result<_, _>>().map_err(unusable)?,
            })
        })
    }
}

/// A recipient's private key. A guest makes one for each exchange, and never stores it.
#[derive(Debug)]
pub struct PrivateKey {
    raw: Secret,
    public: PublicKey,
}

impl PrivateKey {
    /// A new key.
    pub fn generate(suite: Suite) -> Self {
        with_suite!(suite, |_A, _K, M| {
            let (private, public) = M::gen_keypair();
            let raw = Secret::filled(<M as Kem>::PrivateKey::size(), |out| private.write_exact(out));
            Self { raw, public: PublicKey { suite, raw: public.to_bytes().to_vec() } }
        })
    }

    /// A key in its KEM's own serialisation.
    pub fn from_raw(suite: Suite, raw: Secret) -> Option<Self> {
        let public = with_suite!(suite, |_A, _K, M| {
            M::sk_to_pk(&<M as Kem>::PrivateKey::from_bytes(raw.expose()).ok()?).to_bytes().to_vec()
        });
        Some(Self { raw, public: PublicKey { suite, raw: public } })
    }

    /// The public half.
    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    pub(crate) fn into_raw(self) -> Secret {
        self.raw
    }

    /// Opens every ciphertext; `aad` gives the associated data of each by its position.
    pub fn open(&self, info: &[u8], sealed: &Sealed, aad: impl Fn(usize) -> Vec<u8>) -> Result<Vec<Secret>> {
        let opened = with_suite!(self.public.suite, |A, K, M| {
            <M as Kem>::PrivateKey::from_bytes(self.raw.expose()).and_then(|key| {
                let enc = <M as Kem>::EncappedKey::from_bytes(&sealed.enc)?;
                let mut context = hpke::setup_receiver::<A, K, M>(&OpModeR::Base, &key, &enc, info)?;
                let ciphertexts = sealed.ciphertexts.iter().enumerate();
                ciphertexts
                    .map(|(at, ciphertext)| context.open(ciphertext, &aad(at)).map(Secret::new))
                    .collect()
            })
        });
        opened.map_err(|_| Code::ReplyInvalid.because("the reply is not sealed to this key for this request"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_suite_opens_only_with_its_key_and_context() {
        for suite in [Suite::Hybrid, Suite::X25519, Suite::P384] {
            let (key, secret) = (PrivateKey::generate(suite), Secret::random(32));
            let public = PublicKey::from_cose(&key.public().to_cose()).unwrap();
            let sealed = public.seal(b"info", [(&secret, &b""[..])]).unwrap();
            assert_eq!(key.open(b"info", &sealed, |_| vec![]).unwrap(), [secret]);
            assert!(key.open(b"other", &sealed, |_| vec![]).is_err());
            assert!(PrivateKey::generate(suite).open(b"info", &sealed, |_| vec![]).is_err());
        }
    }

    #[test]
    fn nothing_is_sealed_to_a_low_order_point() {
        let key = PublicKey::from_raw(Suite::X25519, vec![0; 32]).unwrap();
        assert_eq!(key.seal(b"", [(&Secret::random(32), &b""[..])]).unwrap_err().code, Code::KeyClaimInvalid);
    }
}
