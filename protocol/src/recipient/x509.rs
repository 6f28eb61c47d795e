//! The key in an X.509 certificate or a SubjectPublicKeyInfo.

use x509_cert::{
    Certificate,
    der::{
        Decode,
        asn1::{ObjectIdentifier, UintRef},
    },
    ext::pkix::KeyUsage,
    spki::SubjectPublicKeyInfoOwned,
};

use super::{Recipient, allows_encryption, unsupported};
use crate::{Result, jwe};

const RSA: &str = "1.2.840.113549.1.1.1";
const EC: &str = "1.2.840.10045.2.1";
const X25519: &str = "1.3.101.110";

pub(super) fn from_certificate(der: &[u8]) -> Result<Recipient> {
    let certificate = Certificate::from_der(der).map_err(|_| unsupported())?;
    let body = certificate.tbs_certificate();
    if let Some((_, usage)) = body.get_extension::<KeyUsage>().map_err(|_| unsupported())? {
        allows_encryption(usage.0.bits().into())?;
    }
    read(body.subject_public_key_info())
}

pub(super) fn from_key_info(der: &[u8]) -> Result<Recipient> {
    read(&SubjectPublicKeyInfoOwned::from_der(der).map_err(|_| unsupported())?)
}

fn read(info: &SubjectPublicKeyInfoOwned) -> Result<Recipient> {
    let key = info.subject_public_key.as_bytes().ok_or_else(unsupported)?;
    let curve = info.algorithm.parameters.as_ref().and_then(|any| any.decode_as::<ObjectIdentifier>().ok());
    match (&*info.algorithm.oid.to_string(), curve.map(|curve| curve.to_string()).as_deref()) {
        (X25519, _) => Recipient::on_curve("X25519", key),
        (EC, Some("1.2.840.10045.3.1.7")) => Recipient::on_curve("P-256", key),
        (EC, Some("1.3.132.0.34")) => Recipient::on_curve("P-384", key),
        (EC, Some("1.3.132.0.35")) => Recipient::on_curve("P-521", key),
        (RSA, _) => match Vec::<UintRef<'_>>::from_der(key).as_deref() {
            Ok([modulus, exponent]) => {
                jwe::PublicKey::rsa(modulus.as_bytes(), exponent.as_bytes()).map(Recipient::Jwe)
            }
            _ => Err(unsupported()),
        },
        _ => Err(unsupported()),
    }
}
