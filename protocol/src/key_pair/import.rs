//! Keys that were made elsewhere, as OpenSSL saves them.

use aws_lc_rs::{
    encoding::{AsBigEndian, AsDer},
    rsa,
    signature::{EcdsaKeyPair, Ed25519KeyPair},
};
use base64::{Engine, engine::general_purpose::STANDARD};

use super::ecdsa;
use crate::{Code, Result, Secret, admin::KeyType, crypto::KEY_LEN, text};

/// All of a PKCS#8 X25519 key but its last 32 bytes (RFC 8410, section 7).
const X25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x6e\x04\x22\x04\x20";

/// The material in a key file: 32 bytes (raw, hex or base64) for `aes256`, and PEM or DER for a key pair.
pub fn import(kind: KeyType, file: &Secret) -> Result<Secret> {
    let text = text::decode(file.expose()).ok().map(|text| Secret::new(text.into_bytes()));
    let text = text.as_ref().map_or(&[][..], |text| text.expose().trim_ascii());
    if kind == KeyType::Aes256 {
        // 32 digits are the text of a shorter key, and not a key's own bytes.
        let raw = Some(file.expose()).filter(|raw| STANDARD.decode(raw).is_err());
        let readings = [hex::decode(text).ok(), STANDARD.decode(text).ok(), raw.map(<[u8]>::to_vec)];
        let mut readings = readings.map(|bytes| bytes.map(Secret::new)).into_iter().flatten();
        return readings
            .find(|key| key.expose().len() == KEY_LEN)
            .ok_or_else(|| Code::BadInput.because("an aes256 key is 32 bytes: raw, in hex or in base64"));
    }
    let block = pem::parse_many(text)
        .unwrap_or_default()
        .into_iter()
        .find(|block| block.tag().ends_with("PRIVATE KEY"));
    let decoded = block.map(|block| Secret::new(block.into_contents()));
    private_key(kind, decoded.as_ref().unwrap_or(file).expose()).ok_or_else(|| {
        Code::BadInput
            .because(format!("this is not an unencrypted private key of type {kind}, in PEM or DER"))
    })
}

fn private_key(kind: KeyType, der: &[u8]) -> Option<Secret> {
    let copy = |bytes: &[u8]| Secret::joined(&[bytes]);
    let on_curve = || EcdsaKeyPair::from_private_key_der(ecdsa(kind).0, der).ok();
    match kind {
        KeyType::Ed25519 => {
            Some(copy(Ed25519KeyPair::from_pkcs8(der).ok()?.seed().ok()?.as_be_bytes().ok()?.as_ref()))
        }
        KeyType::EcdsaP256 | KeyType::EcdsaP384 => Some(copy(on_curve()?.to_pkcs8v1().ok()?.as_ref())),
        KeyType::HpkeP384 => Some(copy(on_curve()?.private_key().as_be_bytes().ok()?.as_ref())),
        KeyType::HpkeX25519 => {
            der.strip_prefix(X25519_PKCS8).filter(|scalar| scalar.len() == KEY_LEN).map(copy)
        }
        KeyType::RsaPss(bits) | KeyType::RsaOaep(bits) => {
            let pair = rsa::KeyPair::from_pkcs8(der).or_else(|_| rsa::KeyPair::from_der(der)).ok();
            let pair = pair.filter(|pair| pair.public_modulus_len() * 8 == usize::from(bits))?;
            Some(copy(pair.as_der().ok()?.as_ref()))
        }
        KeyType::Aes256 | KeyType::Secret | KeyType::Identity => None,
    }
}
