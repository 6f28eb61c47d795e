//! The primitives that the formats are built from, in the shapes that they need.

use aes_gcm::{
    Aes256Gcm, KeyInit,
    aead::{Aead, Payload},
};
use aws_lc_rs::{
    constant_time, hkdf, hmac, rand,
    signature::{self, Ed25519KeyPair, KeyPair},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use crate::{Digest, Secret};

/// Bytes in every symmetric key and seed.
pub const KEY_LEN: usize = 32;
const WRAP_SALT_LEN: usize = 24;

pub(crate) fn fill_random(out: &mut [u8]) {
    rand::fill(out).expect("AWS-LC aborts rather than report that it has no randomness");
}

/// `N` public random bytes.
pub fn random<const N: usize>() -> [u8; N] {
    let mut out = [0; N];
    fill_random(&mut out);
    out
}

/// A 32-byte key from HKDF-SHA-256.
pub fn derive(ikm: &Secret, salt: &[u8], info: &[u8]) -> Secret {
    Secret::filled(KEY_LEN, |out| {
        hkdf::Salt::new(hkdf::HKDF_SHA256, salt)
            .extract(ikm.expose())
            .expand(&[info], hkdf::HKDF_SHA256)
            .and_then(|okm| okm.fill(out))
            .expect("HKDF can always yield one block");
    })
}

/// HMAC-SHA-256 of `parts`, joined.
pub fn mac(key: &Secret, parts: &[&[u8]]) -> [u8; 32] {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key.expose()));
    parts.iter().for_each(|part| context.update(part));
    let mut tag = [0; 32];
    tag.copy_from_slice(context.sign().as_ref());
    tag
}

/// Compares in constant time.
pub fn same(left: &[u8], right: &[u8]) -> bool {
    constant_time::verify_slices_are_equal(left, right).is_ok()
}

/// Unpadded base64url.
pub fn b64u(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The inverse of [`b64u`].
pub fn from_b64u(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Decodes either alphabet, padded or not. For formats whose writers disagree.
pub fn from_any_base64(text: &str) -> Option<Vec<u8>> {
    from_b64u(&text.trim_end_matches('=').replace('+', "-").replace('/', "_"))
}

/// Encrypts `secret` under `key`, bound to `place`: salt, ciphertext, tag.
///
/// Each call derives its own AES-256-GCM key, so one wrapping key is not held to the 2^32 messages
/// that random nonces would allow.
pub fn wrap(key: &Secret, place: &[u8], secret: &Secret) -> Vec<u8> {
    let salt = random::<WRAP_SALT_LEN>();
    let ciphertext = wrapping_cipher(key, &salt)
        .encrypt(&[0; 12].into(), Payload { msg: secret.expose(), aad: place })
        .expect("secrets are far below AES-GCM's size limit");
    [&salt[..], &ciphertext].concat()
}

/// The inverse of [`wrap`], or `None` if the key, the place or any byte differs.
pub fn unwrap(key: &Secret, place: &[u8], wrapped: &[u8]) -> Option<Secret> {
    let (salt, msg) = wrapped.split_at_checked(WRAP_SALT_LEN)?;
    wrapping_cipher(key, salt).decrypt(&[0; 12].into(), Payload { msg, aad: place }).ok().map(Secret::new)
}

fn wrapping_cipher(key: &Secret, salt: &[u8]) -> Aes256Gcm {
    Aes256Gcm::new_from_slice(derive(key, salt, b"keyvouch/v1/wrap").expose())
        .expect("derived keys have 32 bytes")
}

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VerifyingKey(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl VerifyingKey {
    /// The SHA-256 of the raw key: a pin, a key id or an ECA identity.
    pub fn id(&self) -> Digest {
        Digest::of(&self.0)
    }

    /// Whether this key made `signature` over `message`.
    pub fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        signature::UnparsedPublicKey::new(&signature::ED25519, &self.0).verify(message, signature).is_ok()
    }
}

/// An Ed25519 private key.
///
/// Only the seed is kept, so that a locked seed leaves no lasting copy in unlocked memory.
#[derive(Debug)]
pub struct SigningKey {
    seed: Secret,
    public: VerifyingKey,
}

impl SigningKey {
    /// A new key.
    pub fn generate() -> Self {
        Self::derived(Secret::random(KEY_LEN))
    }

    /// The key with this seed, or `None` if it does not have 32 bytes.
    pub fn from_seed(seed: Secret) -> Option<Self> {
        (seed.expose().len() == KEY_LEN).then(|| Self::derived(seed))
    }

    pub(crate) fn derived(seed: Secret) -> Self {
        let mut public = [0; 32];
        public.copy_from_slice(expand(&seed).public_key().as_ref());
        Self { seed, public: VerifyingKey(public) }
    }

    /// The seed, for storing.
    pub fn seed(&self) -> &Secret {
        &self.seed
    }

    /// The public half.
    pub fn public(&self) -> VerifyingKey {
        self.public
    }

    /// Signs `message`.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        expand(&self.seed).sign(message).as_ref().to_vec()
    }
}

fn expand(seed: &Secret) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(seed.expose()).expect("any 32 bytes are an Ed25519 seed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_secret_opens_only_whole_and_in_its_place() {
        let (key, secret) = (Secret::random(32), Secret::random(32));
        let wrapped = wrap(&key, b"here", &secret);
        assert_eq!(unwrap(&key, b"here", &wrapped), Some(secret));
        assert_eq!(unwrap(&key, b"there", &wrapped), None);
        assert_eq!(unwrap(&Secret::random(32), b"here", &wrapped), None);
        for at in 0..wrapped.len() {
            let mut changed = wrapped.clone();
            changed[at] ^= 1;
            assert_eq!(unwrap(&key, b"here", &changed), None);
            assert_eq!(unwrap(&key, b"here", &wrapped[..at]), None);
        }
    }
}
