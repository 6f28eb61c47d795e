//! Just enough DER writing for public keys, signatures and the simulators' certificates.

use x509_cert::der::{Encode, Length, asn1::ObjectIdentifier};

pub(crate) fn encode(value: &impl Encode) -> Vec<u8> {
    value.to_der().expect("our own values always encode")
}

pub(crate) fn tagged(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length = Length::try_from(content.len()).expect("no input comes near DER's limit");
    [vec![tag], encode(&length), content].concat()
}

pub(crate) fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    tagged(0x30, parts)
}

pub(crate) fn oid(dotted: &str) -> Vec<u8> {
    encode(&ObjectIdentifier::new_unwrap(dotted))
}

/// An INTEGER, from a big-endian number that has no sign.
pub(crate) fn unsigned(number: &[u8]) -> Vec<u8> {
    let digits = &number[number.iter().take_while(|byte| **byte == 0).count()..];
    let sign: &[u8] = if digits.first().is_none_or(|first| *first >= 0x80) { &[0] } else { &[] };
    tagged(0x02, &[sign, digits])
}
