//! Attestation keys, and the signatures that TPMs make with them.

use aws_lc_rs::{
    digest,
    signature::{self, UnparsedPublicKey, VerificationAlgorithm},
};
use keyvouch_protocol::{Code, Digest, Result};
use x509_cert::{
    der::{Decode, asn1::ObjectIdentifier},
    spki::SubjectPublicKeyInfoRef,
};

use super::AK;
use crate::{
    reader::{Reader, all_zero},
    x509::{self, der},
};

const RSA: &str = "1.2.840.113549.1.1.1";
const ECC: &str = "1.2.840.10045.2.1";
const RSASSA: usize = 0x14;
const RSAPSS: usize = 0x16;
const ECDSA: usize = 0x18;

/// A hash algorithm, of a PCR bank or a signature. SHA-1 is left out, as it has collisions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    /// SHA-256.
    Sha256,
    /// SHA-384.
    Sha384,
    /// SHA-512.
    Sha512,
}

impl Hash {
    /// All of them, from the most common to the least.
    pub const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    fn row(self) -> (u16, &'static str, &'static digest::Algorithm) {
        match self {
            Self::Sha256 => (0x0B, "sha256", &digest::SHA256),
            Self::Sha384 => (0x0C, "sha384", &digest::SHA384),
            Self::Sha512 => (0x0D, "sha512", &digest::SHA512),
        }
    }

    /// Its TPM_ALG_ID.
    pub fn id(self) -> u16 {
        self.row().0
    }

    /// Its name in claims.
    pub fn name(self) -> &'static str {
        self.row().1
    }

    pub(crate) fn size(self) -> usize {
        self.row().2.output_len()
    }

    pub(crate) fn of(self, bytes: &[u8]) -> Vec<u8> {
        digest::digest(self.row().2, bytes).as_ref().into()
    }

    pub(super) fn from_id(id: usize) -> Option<Self> {
        Self::ALL.into_iter().find(|hash| usize::from(hash.id()) == id)
    }
}

/// The public half of an attestation key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    info: Vec<u8>,
    is_rsa: bool,
    bits: Vec<u8>,
}

impl Key {
    /// An RSA key, from its big-endian numbers.
    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Self {
        let bits = der::sequence(&[&der::unsigned(modulus), &der::unsigned(exponent)]);
        Self::new(true, &[&der::oid(RSA), &[5, 0]], bits)
    }

    /// A key on P-256 or P-384, from its coordinates at their full width.
    pub fn ecc(x: &[u8], y: &[u8]) -> Self {
        let curve = if x.len() == 32 { "1.2.840.10045.3.1.7" } else { "1.3.132.0.34" };
        Self::new(false, &[&der::oid(ECC), &der::oid(curve)], [&[4], x, y].concat())
    }

    fn new(is_rsa: bool, algorithm: &[&[u8]], bits: Vec<u8>) -> Self {
        Self {
            info: der::sequence(&[&der::sequence(algorithm), &der::tagged(0x03, &[&[0], &bits])]),
            is_rsa,
            bits,
        }
    }

    /// Reads a SubjectPublicKeyInfo, as PEM or DER.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let malformed =
            || Code::EvidenceMalformed.because(format!("{AK} is not one RSA or ECC SubjectPublicKeyInfo"));
        let [info] = x509::documents(AK, bytes)?.try_into().map_err(|_| malformed())?;
        let parsed = SubjectPublicKeyInfoRef::from_der(&info).map_err(|_| malformed())?;
        let bits = parsed.subject_public_key.as_bytes().ok_or_else(malformed)?.to_vec();
        let is_rsa = parsed.algorithm.oid == ObjectIdentifier::new_unwrap(RSA);
        let key = match bits.split_first() {
            _ if is_rsa => Self::new(true, &[&der::oid(RSA), &[5, 0]], bits),
            Some((4, point)) if matches!(point.len(), 64 | 96) => {
                let (x, y) = point.split_at(point.len() / 2);
                Self::ecc(x, y)
            }
            _ => return Err(malformed()),
        };
        // One encoding for each key, so that it has one digest.
        if key.info == info { Ok(key) } else { Err(malformed()) }
    }

    /// Its SubjectPublicKeyInfo, as DER.
    pub fn der(&self) -> &[u8] {
        &self.info
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(&self.info)
    }

    /// Whether this key signed `message` with `hash`. The signature is a TPMT_SIGNATURE, or else bare.
    pub(super) fn signed(&self, message: &[u8], hash: Hash, file: &[u8]) -> bool {
        let verify = || {
            let (scheme, signature) = wrapped(file, hash).or_else(|| self.bare(file))?;
            let algorithm: &dyn VerificationAlgorithm = match (self.is_rsa, scheme, hash) {
                (true, RSASSA, Hash::Sha256) => &signature::RSA_PKCS1_2048_8192_SHA256,
                (true, RSASSA, Hash::Sha384) => &signature::RSA_PKCS1_2048_8192_SHA384,
                (true, RSASSA, Hash::Sha512) => &signature::RSA_PKCS1_2048_8192_SHA512,
                (true, RSAPSS, Hash::Sha256) => &signature::RSA_PSS_2048_8192_SHA256,
                (true, RSAPSS, Hash::Sha384) => &signature::RSA_PSS_2048_8192_SHA384,
                (true, RSAPSS, Hash::Sha512) => &signature::RSA_PSS_2048_8192_SHA512,
                (false, ECDSA, _) => x509::ecdsa(&self.bits, hash.size())?,
                _ => return None,
            };
            UnparsedPublicKey::new(algorithm, &self.bits).verify(message, &signature).ok()
        };
        verify().is_some()
    }

    /// PKCS #1 v1.5 as Azure gives it, or ECDSA in DER.
    fn bare(&self, file: &[u8]) -> Option<(usize, Vec<u8>)> {
        let (scheme, len) = match self.is_rsa {
            // The rest of the key's encoding takes fewer than 32 bytes.
            true => (RSASSA, self.bits.len() / 32 * 32),
            false => (ECDSA, 2 + usize::from(*file.get(1)?)),
        };
        file.split_at_checked(len)
            .filter(|(_, padding)| all_zero(padding))
            .map(|(bare, _)| (scheme, bare.into()))
    }
}

/// The scheme and signature in a TPMT_SIGNATURE.
fn wrapped(file: &[u8], hash: Hash) -> Option<(usize, Vec<u8>)> {
    let mut reader = Reader::new(super::SIGNATURE, file);
    let (scheme, named_hash, first) = (reader.be(2).ok()?, reader.be(2).ok()?, reader.be_sized(2).ok()?);
    let signature = match scheme {
        RSASSA | RSAPSS => first.into(),
        ECDSA => der::sequence(&[&der::unsigned(first), &der::unsigned(reader.be_sized(2).ok()?)]),
        _ => return None,
    };
    (Hash::from_id(named_hash) == Some(hash) && reader.padding().is_ok()).then_some((scheme, signature))
}
