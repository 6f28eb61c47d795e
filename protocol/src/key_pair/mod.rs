//! Keys that sign or decrypt. Every private-key operation here is AWS-LC's, or for HPKE the `hpke` crate's.
//!
//! Stored material is the seed for Ed25519, the scalar for HPKE, and PKCS#8 for ECDSA and RSA.

mod import;
mod public;

use aws_lc_rs::{
    digest,
    encoding::AsDer,
    rsa::{self, KeySize, OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, PrivateDecryptingKey},
    signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, KeyPair},
};
pub use import::import;
pub use public::PublicKey;

use crate::{
    Bytes, Code, Error, Result, Secret,
    admin::KeyType,
    crypto::{self, SigningKey},
    ensure,
    hpke::{self, Suite},
};

/// Fresh material for any type of key but a secret. RSA takes up to seconds.
pub fn generate(kind: KeyType) -> Result<Secret> {
    match kind {
        KeyType::Aes256 | KeyType::Ed25519 => Ok(Secret::random(crypto::KEY_LEN)),
        // Never used, but a stored version without material counts as destroyed.
        KeyType::Identity => Ok(Secret::random(crypto::KEY_LEN)),
        KeyType::EcdsaP256 | KeyType::EcdsaP384 => {
            let pair = EcdsaKeyPair::generate(ecdsa(kind).0).map_err(unusable)?;
            Ok(Secret::joined(&[pair.to_pkcs8v1().map_err(unusable)?.as_ref()]))
        }
        KeyType::RsaPss(bits) | KeyType::RsaOaep(bits) => {
            let size = match bits {
                2048 => KeySize::Rsa2048,
                3072 => KeySize::Rsa3072,
                _ => KeySize::Rsa4096,
            };
            let pkcs8 = rsa::KeyPair::generate(size).and_then(|pair| pair.as_der()).map_err(unusable)?;
            Ok(Secret::joined(&[pkcs8.as_ref()]))
        }
        KeyType::HpkeX25519 | KeyType::HpkeP384 => Ok(hpke::PrivateKey::generate(suite(kind).0).into_raw()),
        KeyType::Secret => Err(Code::BadInput.because("a secret needs a value: use `keyvouch secret put`")),
    }
}

/// The public half as a DER SubjectPublicKeyInfo, if the type has one.
pub fn public_half(kind: KeyType, material: &Secret) -> Result<Option<Bytes>> {
    let rest = match kind {
        KeyType::Aes256 | KeyType::Secret | KeyType::Identity => return Ok(None),
        KeyType::Ed25519 => ed25519(material)?.public().0.to_vec(),
        KeyType::EcdsaP256 | KeyType::EcdsaP384 => ecdsa_pair(kind, material)?.public_key().as_ref().to_vec(),
        KeyType::RsaPss(_) | KeyType::RsaOaep(_) => {
            rsa_pair(material)?.public_key().as_der().map_err(unusable)?.as_ref().to_vec()
        }
        KeyType::HpkeX25519 | KeyType::HpkeP384 => hpke_pair(kind, material)?.public().raw().to_vec(),
    };
    Ok(Some([public::prefix(kind), &rest].concat().into()))
}

/// A signature as OpenSSL writes it: DER for ECDSA, and raw for the others.
pub fn sign(kind: KeyType, material: &Secret, message: &[u8], prehashed: bool) -> Result<Secret> {
    let digest = |algorithm: &'static digest::Algorithm| {
        if !prehashed {
            return Ok(digest::digest(algorithm, message));
        }
        digest::Digest::import_less_safe(message, algorithm).map_err(|_| {
            Code::BadInput.because(format!("a digest for {kind} has {} bytes", algorithm.output_len()))
        })
    };
    match kind {
        KeyType::Ed25519 => {
            ensure!(!prehashed, BadInput, "Ed25519 signs a message, not its digest");
            Ok(Secret::new(ed25519(material)?.sign(message)))
        }
        KeyType::EcdsaP256 | KeyType::EcdsaP384 => {
            let signature =
                ecdsa_pair(kind, material)?.sign_digest(&digest(ecdsa(kind).1)?).map_err(unusable)?;
            Ok(Secret::joined(&[signature.as_ref()]))
        }
        KeyType::RsaPss(_) => {
            let pair = rsa_pair(material)?;
            let mut signature = vec![0; pair.public_modulus_len()];
            pair.sign_digest(&signature::RSA_PSS_SHA256, &digest(&digest::SHA256)?, &mut signature)
                .map_err(unusable)?;
            Ok(Secret::new(signature))
        }
        _ => Err(Code::WrongKeyType.because(format!("a key of type {kind} does not sign"))),
    }
}

/// The plaintext. Every bad ciphertext gets one error, so that it is no padding oracle.
pub fn decrypt(kind: KeyType, material: &Secret, ciphertext: &[u8], label: &[u8]) -> Result<Secret> {
    let plaintext = match kind {
        KeyType::RsaOaep(_) => {
            let key = PrivateDecryptingKey::from_pkcs8(material.expose()).map_err(unusable)?;
            let (key, mut length) = (OaepPrivateDecryptingKey::new(key).map_err(unusable)?, None);
            let padded = Secret::filled(key.min_output_size(), |out| {
                let label = Some(label).filter(|label| !label.is_empty());
                length = key
                    .decrypt(&OAEP_SHA256_MGF1SHA256, ciphertext, out, label)
                    .ok()
                    .map(|plain| plain.len());
            });
            length.map(|length| Secret::joined(&[&padded.expose()[..length]]))
        }
        KeyType::HpkeX25519 | KeyType::HpkeP384 => {
            let key = hpke_pair(kind, material)?;
            ciphertext.split_at_checked(suite(kind).1).and_then(|(enc, body)| {
                let sealed = hpke::Sealed { enc: enc.into(), ciphertexts: vec![body.into()] };
                key.open(label, &sealed, |_| Vec::new()).ok()?.pop()
            })
        }
        _ => return Err(Code::WrongKeyType.because(format!("a key of type {kind} does not decrypt"))),
    };
    plaintext.ok_or_else(|| {
        Code::CiphertextInvalid.because("the ciphertext does not open under this key version and label")
    })
}

fn ecdsa(kind: KeyType) -> (&'static EcdsaSigningAlgorithm, &'static digest::Algorithm) {
    if kind == KeyType::EcdsaP256 {
        (&signature::ECDSA_P256_SHA256_ASN1_SIGNING, &digest::SHA256)
    } else {
        (&signature::ECDSA_P384_SHA384_ASN1_SIGNING, &digest::SHA384)
    }
}

/// The suite, and the bytes in its encapsulated key.
fn suite(kind: KeyType) -> (Suite, usize) {
    if kind == KeyType::HpkeX25519 { (Suite::X25519, 32) } else { (Suite::P384, 97) }
}

fn ed25519(material: &Secret) -> Result<SigningKey> {
    SigningKey::from_seed(Secret::joined(&[material.expose()])).ok_or_else(|| unusable(()))
}

fn ecdsa_pair(kind: KeyType, material: &Secret) -> Result<EcdsaKeyPair> {
    EcdsaKeyPair::from_pkcs8(ecdsa(kind).0, material.expose()).map_err(unusable)
}

fn rsa_pair(material: &Secret) -> Result<rsa::KeyPair> {
    rsa::KeyPair::from_pkcs8(material.expose()).map_err(unusable)
}

fn hpke_pair(kind: KeyType, material: &Secret) -> Result<hpke::PrivateKey> {
    hpke::PrivateKey::from_raw(suite(kind).0, Secret::joined(&[material.expose()]))
        .ok_or_else(|| unusable(()))
}

fn unusable<E>(_: E) -> Error {
    Code::Unavailable.because("the cryptographic library refuses the key")
}
