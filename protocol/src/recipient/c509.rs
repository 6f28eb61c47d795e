//! The key in a C509 certificate (draft-ietf-cose-cbor-encoded-cert).

use super::{Recipient, allows_encryption, unsupported};
use crate::{
    Result,
    cbor::{self, Value},
    jwe,
};

const ARRAY_OF_ELEVEN: u8 = 0x8B;
const KEY_USAGE: u64 = 2;

/// Reads the array, or its items as a bare sequence.
pub(super) fn from_certificate(bytes: &[u8]) -> Result<Recipient> {
    let items = bytes.strip_prefix(&[ARRAY_OF_ELEVEN]).unwrap_or(bytes);
    let fields: Vec<Value> = cbor::decode(&[&[ARRAY_OF_ELEVEN], items].concat())?;
    // Types 0 and 1 are the draft's earlier layout, with the signature's algorithm at the end.
    let at = match fields.first().and_then(integer) {
        Some(0 | 1) => 6,
        Some(2 | 3) => 7,
        _ => return Err(unsupported()),
    };
    let Some([algorithm, key, extensions]) = fields.get(at..at + 3) else { return Err(unsupported()) };
    key_usage(extensions).map_or(Ok(()), allows_encryption)?;
    let curve = match (integer(algorithm), key) {
        (Some(0), Value::Bytes(modulus)) => {
            return jwe::PublicKey::rsa(modulus, &[1, 0, 1]).map(Recipient::Jwe);
        }
        (Some(0), Value::Array(parts)) => {
            let [Value::Bytes(modulus), Value::Bytes(exponent)] = &parts[..] else {
                return Err(unsupported());
            };
            return jwe::PublicKey::rsa(modulus, exponent).map(Recipient::Jwe);
        }
        (Some(1), _) => "P-256",
        (Some(2), _) => "P-384",
        (Some(3), _) => "P-521",
        (Some(8), Value::Bytes(key)) => return Recipient::on_curve("X25519", key),
        _ => return Err(unsupported()),
    };
    // A point that was compressed on its way from DER has prefixes of its own.
    let point = match key.as_bytes().map(Vec::as_slice).ok_or_else(unsupported)? {
        [0xFE, x @ ..] => [&[2], x].concat(),
        [0xFD, x @ ..] => [&[3], x].concat(),
        point => point.into(),
    };
    Recipient::on_curve(curve, &point)
}

/// A sign only says that an extension is critical.
fn key_usage(extensions: &Value) -> Option<u64> {
    let magnitude = |value| integer(value).map(i64::unsigned_abs);
    let Value::Array(items) = extensions else { return magnitude(extensions) };
    let pairs: Vec<_> = items.iter().filter(|item| **item != Value::Bool(true)).collect();
    let found = pairs.chunks_exact(2).find(|pair| magnitude(pair[0]) == Some(KEY_USAGE))?;
    Some(magnitude(found[1]).unwrap_or(0))
}

fn integer(value: &Value) -> Option<i64> {
    value.as_integer()?.try_into().ok()
}
