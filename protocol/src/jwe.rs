//! JWE to an EC or RSA key, as Trustee's clients read it: flattened, with A256GCM.

use std::collections::BTreeMap;

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    agreement::{self, EphemeralPrivateKey, ParsedPublicKey, UnparsedPublicKey},
    error::Unspecified,
    kdf::{SskdfDigestAlgorithmId, get_sskdf_digest_algorithm, sskdf_digest},
    key_wrap::{AES_256, AesKek, KeyWrap},
    rand::SystemRandom,
    rsa::{OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, PublicEncryptingKey, PublicKeyComponents},
};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::{
    Code, Result, Secret,
    crypto::{self, KEY_LEN, b64u},
    json,
};

/// The one algorithm for EC keys.
pub const ECDH: &str = "ECDH-ES+A256KW";
/// The one algorithm for RSA keys. RSA1_5 would make a guest a padding oracle.
pub const OAEP: &str = "RSA-OAEP-256";

/// A key that has been found valid.
#[derive(Clone, Debug)]
pub struct PublicKey(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Ec(&'static str, ParsedPublicKey),
    Rsa(PublicEncryptingKey),
}

impl PublicKey {
    /// A SEC 1 point on the curve with this name in JOSE.
    pub fn ec(curve: &str, point: &[u8]) -> Result<Self> {
        let curves = [
            ("P-256", &agreement::ECDH_P256),
            ("P-384", &agreement::ECDH_P384),
            ("P-521", &agreement::ECDH_P521),
        ];
        let found = curves.into_iter().find(|(name, _)| *name == curve);
        let (name, algorithm) = found.ok_or_else(|| {
            Code::KeyClaimInvalid.because(format!("the curve {curve:.20?} is not supported"))
        })?;
        let key = ParsedPublicKey::try_from(UnparsedPublicKey::new(algorithm, point));
        Ok(Self(Kind::Ec(
            name,
            key.map_err(|_| Code::KeyClaimInvalid.because(format!("the key is not a point on {name}")))?,
        )))
    }

    /// An RSA key of 2048 to 8192 bits.
    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self> {
        let [n, e] =
            [modulus, exponent].map(|number| &number[number.iter().take_while(|byte| **byte == 0).count()..]);
        let sound = (256..=1024).contains(&n.len()) && (1..=4).contains(&e.len()) && e != [1];
        let key = sound.then(|| PublicKeyComponents { n, e }.try_into().ok()).flatten();
        let key: Option<PublicEncryptingKey> =
            key.filter(|key: &PublicEncryptingKey| key.key_size_bits() >= 2048);
        let weak = || Code::KeyClaimInvalid.because("an RSA key has 2048 to 8192 bits, and a usual exponent");
        Ok(Self(Kind::Rsa(key.ok_or_else(weak)?)))
    }

    /// The JSON text of a JWE that only this key's holder can open.
    pub fn seal(&self, secret: &Secret) -> Result<Vec<u8>> {
        let unusable = |_| Code::KeyClaimInvalid.because("nothing can be sealed to this public key");
        self.try_seal(secret).map(String::into_bytes).map_err(unusable)
    }

    fn try_seal(&self, secret: &Secret) -> Result<String, Unspecified> {
        let (content_key, iv) = (Secret::random(KEY_LEN), crypto::random());
        let (header, wrapped) = self.wrap(&content_key)?;
        let protected = b64u(header.as_bytes());
        let cipher = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, content_key.expose())?);
        let mut text = Zeroizing::new(secret.expose().to_vec());
        let tag = cipher.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(iv),
            Aad::from(&protected),
            &mut text,
        )?;
        Ok(json::encode(&BTreeMap::from([
            ("protected", protected),
            ("encrypted_key", b64u(&wrapped)),
            ("iv", b64u(&iv)),
            ("ciphertext", b64u(&text)),
            ("tag", b64u(tag.as_ref())),
        ])))
    }

    /// The header and the wrapped key. Trustee's clients authenticate their own serialisation of the
    /// header and not the bytes that they received, so its order and spacing are fixed.
    fn wrap(&self, content_key: &Secret) -> Result<(String, Vec<u8>), Unspecified> {
        match &self.0 {
            Kind::Rsa(key) => {
                let (key, mut wrapped) =
                    (OaepPublicEncryptingKey::new(key.clone())?, vec![0; key.key_size_bytes()]);
                key.encrypt(&OAEP_SHA256_MGF1SHA256, content_key.expose(), &mut wrapped, None)?;
                Ok((format!(r#"{{"alg":"{OAEP}","enc":"A256GCM"}}"#), wrapped))
            }
            Kind::Ec(curve, key) => {
                let ephemeral = EphemeralPrivateKey::generate(key.alg(), &SystemRandom::new())?;
                let point = ephemeral.compute_public_key()?;
                let (x, y) = point.as_ref()[1..].split_at(point.as_ref().len() / 2);
                let epk = format!(r#"{{"crv":"{curve}","kty":"EC","x":"{}","y":"{}"}}"#, b64u(x), b64u(y));
                let wrapping_key =
                    agreement::agree_ephemeral(ephemeral, key.clone(), Unspecified, concat_kdf)?;
                let mut wrapped = vec![0; KEY_LEN + 8];
                AesKek::new(&AES_256, wrapping_key.expose())?.wrap(content_key.expose(), &mut wrapped)?;
                Ok((format!(r#"{{"alg":"{ECDH}","enc":"A256GCM","epk":{epk}}}"#), wrapped))
            }
        }
    }
}

/// A guest's P-256 key, for putting a server under load.
#[derive(Debug)]
pub struct PrivateKey(agreement::PrivateKey, Value);

impl PrivateKey {
    /// A new key.
    pub fn generate() -> Result<Self> {
        let make = || {
            let key = agreement::PrivateKey::generate(&agreement::ECDH_P256).ok()?;
            let point = key.compute_public_key().ok()?;
            let (x, y) = point.as_ref()[1..].split_at(32);
            Some(Self(
                key,
                serde_json::json!({ "alg": ECDH, "crv": "P-256", "kty": "EC", "x": b64u(x), "y": b64u(y) }),
            ))
        };
        make().ok_or_else(|| Code::Unavailable.because("cannot make a key"))
    }

    /// The public half.
    pub fn jwk(&self) -> &Value {
        &self.1
    }

    /// The inverse of [`PublicKey::seal`].
    pub fn open(&self, jwe: &Value) -> Option<Secret> {
        let part = |value: &Value| crypto::from_b64u(value.as_str()?);
        let header: Value = json::decode(&part(&jwe["protected"])?).ok()?;
        let point = [vec![4], part(&header["epk"]["x"])?, part(&header["epk"]["y"])?].concat();
        let theirs = UnparsedPublicKey::new(&agreement::ECDH_P256, point);
        let wrapping_key = agreement::agree(&self.0, theirs, Unspecified, concat_kdf).ok()?;
        let mut content_key = Zeroizing::new([0; KEY_LEN]);
        AesKek::new(&AES_256, wrapping_key.expose())
            .ok()?
            .unwrap(&part(&jwe["encrypted_key"])?, &mut *content_key)
            .ok()?;
        let cipher = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &*content_key).ok()?);
        let nonce = Nonce::try_assume_unique_for_key(&part(&jwe["iv"])?).ok()?;
        let mut text = Zeroizing::new([part(&jwe["ciphertext"])?, part(&jwe["tag"])?].concat());
        Some(Secret::joined(&[cipher
            .open_in_place(nonce, Aad::from(jwe["protected"].as_str()?), &mut text)
            .ok()?]))
    }
}

/// RFC 7518, section 4.6.2, with no party information.
fn concat_kdf(shared: &[u8]) -> Result<Secret, Unspecified> {
    let info =
        [&(ECDH.len() as u32).to_be_bytes(), ECDH.as_bytes(), &[0; 8], &256_u32.to_be_bytes()].concat();
    let hash = get_sskdf_digest_algorithm(SskdfDigestAlgorithmId::Sha256).ok_or(Unspecified)?;
    let mut outcome = Err(Unspecified);
    let key = Secret::filled(KEY_LEN, |out| outcome = sskdf_digest(hash, shared, &info, out));
    outcome.map(|()| key)
}
