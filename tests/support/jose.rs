//! The guest's half of a JWE, on P-256.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    agreement::{ECDH_P256, PrivateKey, UnparsedPublicKey, agree},
    key_wrap::{AES_256, AesKek, KeyWrap},
};
use keyvouch_protocol::{
    Digest,
    crypto::{b64u, from_b64u},
};
use serde_json::{Value, json};

pub(crate) struct TeeKey(PrivateKey);

impl TeeKey {
    pub(crate) fn generate() -> Self {
        Self(PrivateKey::generate(&ECDH_P256).unwrap())
    }

    pub(crate) fn point(&self) -> Vec<u8> {
        self.0.compute_public_key().unwrap().as_ref().into()
    }

    pub(crate) fn jwk(&self) -> Value {
        let point = self.point();
        json!({ "alg": "ECDH-ES+A256KW", "crv": "P-256", "kty": "EC", "x": b64u(&point[1..33]), "y": b64u(&point[33..]) })
    }

    pub(crate) fn open(&self, jwe: &Value) -> Vec<u8> {
        let part = |value: &Value| from_b64u(value.as_str().unwrap()).unwrap();
        let header: Value = serde_json::from_slice(&part(&jwe["protected"])).unwrap();
        let point = [vec![4], part(&header["epk"]["x"]), part(&header["epk"]["y"])].concat();
        let derive = |shared: &[u8]| {
            Ok(Digest::of_parts(&[&[0, 0, 0, 1], shared, b"\0\0\0\x0eECDH-ES+A256KW", &[0; 10], &[1, 0]]))
        };
        let wrapping = agree(&self.0, UnparsedPublicKey::new(&ECDH_P256, point), (), derive).unwrap();
        let mut key = [0; 32];
        AesKek::new(&AES_256, &wrapping.0).unwrap().unwrap(&part(&jwe["encrypted_key"]), &mut key).unwrap();
        let (nonce, aad) = (
            Nonce::try_assume_unique_for_key(&part(&jwe["iv"])).unwrap(),
            Aad::from(jwe["protected"].as_str().unwrap()),
        );
        let mut text = [part(&jwe["ciphertext"]), part(&jwe["tag"])].concat();
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).unwrap())
            .open_in_place(nonce, aad, &mut text)
            .unwrap()
            .into()
    }
}
