//! A simulated vendor's elliptic-curve keys, each with its certificate.

use aws_lc_rs::{
    encoding::AsDer,
    rand::SystemRandom,
    signature::{
        ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair,
        EcdsaSigningAlgorithm, KeyPair,
    },
};
use keyvouch_protocol::{Bytes, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    INFALLIBLE,
    issuer::{self, Issuer},
};
use crate::x509::der;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Curve {
    P256,
    P384,
}

impl Curve {
    fn algorithm(self) -> (&'static EcdsaSigningAlgorithm, &'static str) {
        match self {
            Self::P256 => (&ECDSA_P256_SHA256_FIXED_SIGNING, "1.2.840.10045.4.3.2"),
            Self::P384 => (&ECDSA_P384_SHA384_FIXED_SIGNING, "1.2.840.10045.4.3.3"),
        }
    }
}

#[derive(Deserialize, Serialize)]
#[serde(try_from = "Saved", into = "Saved")]
#[derive(Clone)]
pub(crate) struct Holder {
    key: std::sync::Arc<EcdsaKeyPair>,
    saved: Saved,
}

#[derive(Clone, Serialize, Deserialize)]
struct Saved {
    curve: Curve,
    name: String,
    pkcs8: Bytes,
    certificate: Bytes,
}

impl Holder {
    /// A new authority that certifies itself.
    pub(crate) fn root(curve: Curve, name: &str) -> Self {
        let mut root = Self::uncertified(curve, name);
        root.saved.certificate = root.certify(1, &root, &[issuer::authority()]).into();
        root
    }

    /// A new key, certified by this one.
    pub(crate) fn issue(&self, serial: u32, name: &str, extensions: &[Vec<u8>]) -> Self {
        let mut holder = Self::uncertified(self.saved.curve, name);
        holder.saved.certificate = self.certify(serial, &holder, extensions).into();
        holder
    }

    pub(crate) fn uncertified(curve: Curve, name: &str) -> Self {
        let key = EcdsaKeyPair::generate(curve.algorithm().0).expect(INFALLIBLE);
        let pkcs8 = key.to_pkcs8v1().expect(INFALLIBLE).as_ref().into();
        Self {
            key: key.into(),
            saved: Saved { curve, name: name.into(), pkcs8, certificate: Bytes::default() },
        }
    }

    pub(crate) fn certificate(&self) -> &[u8] {
        &self.saved.certificate
    }

    /// `x` and `y`.
    pub(crate) fn point(&self) -> &[u8] {
        &self.key.public_key().as_ref()[1..]
    }

    /// `r` and `s`.
    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.key.sign(&SystemRandom::new(), message).expect(INFALLIBLE).as_ref().into()
    }

    pub(crate) fn revocation_list(&self, serials: &[u32], period: (Timestamp, Timestamp)) -> Vec<u8> {
        self.as_issuer(|issuer| issuer.revocation_list(serials, period))
    }

    fn certify(&self, serial: u32, subject: &Self, extensions: &[Vec<u8>]) -> Vec<u8> {
        let info = subject.key.public_key().as_der().expect(INFALLIBLE);
        self.as_issuer(|issuer| issuer.certify(serial, &subject.saved.name, info.as_ref(), extensions))
    }

    fn as_issuer(&self, write: impl FnOnce(&Issuer<'_>) -> Vec<u8>) -> Vec<u8> {
        let sign = |document: &[u8]| {
            let signature = self.sign(document);
            let (r, s) = signature.split_at(signature.len() / 2);
            der::sequence(&[&der::unsigned(r), &der::unsigned(s)])
        };
        let algorithm = der::sequence(&[&der::oid(self.saved.curve.algorithm().1)]);
        write(&Issuer { name: &self.saved.name, algorithm, sign: &sign })
    }
}

impl TryFrom<Saved> for Holder {
    type Error = &'static str;

    fn try_from(saved: Saved) -> Result<Self, Self::Error> {
        let key = EcdsaKeyPair::from_pkcs8(saved.curve.algorithm().0, &saved.pkcs8);
        Ok(Self { key: key.map_err(|_| "the simulator's keys are damaged")?.into(), saved })
    }
}

impl From<Holder> for Saved {
    fn from(holder: Holder) -> Self {
        holder.saved
    }
}
