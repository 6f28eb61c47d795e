//! CBOR, JSON and text, and what users keep in files or type.

#![no_main]

use keyvouch_evidence::encoding;
use keyvouch_protocol::{
    Digest, Name, Secret, Timestamp,
    admin::{Accept, Assignment},
    audit::{Head, export::Walk},
    cbor,
    edek::Edek,
    enrol::Credential,
    json,
    kubernetes::ServiceAccount,
    sealed::{Cipher, Header, Manifest, PREAMBLE_LEN},
    text,
    wimse::TrustDomain,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(value) = cbor::decode::<cbor::Value>(bytes) {
        assert!(cbor::check(&[bytes, &[0]].concat()).is_err(), "a trailing byte passed: {value:?}");
    }
    if let Ok(value) = json::decode::<serde_json::Value>(bytes) {
        assert!(json::decode::<serde_json::Value>(json::encode(&value).as_bytes()).is_ok());
    }
    if let Ok(edek) = Edek::from_bytes(bytes) {
        assert_eq!(*edek.to_bytes(), *bytes);
    }
    if let Some((preamble, rest)) = bytes.split_at_checked(PREAMBLE_LEN)
        && let Ok(length) = Header::length(preamble)
        && let Some((padded, body)) = rest.split_at_checked(length)
        && let Ok(header) = Header::decode(padded)
    {
        assert!(Cipher::resume(&Secret::new(vec![0; 32]), &header, body).is_err());
    }
    let _ =
        (Header::length(bytes), Header::decode(bytes), Manifest::decode(bytes).map(|found| found.bytes()));
    let _ = (Head::verify(bytes, &Digest::default()), encoding::binary(bytes.into()));

    let Ok(text) = text::decode(bytes) else { return };
    if let Ok(name) = text.parse::<Name>() {
        assert_eq!(name.to_string().parse(), Ok(name));
    }
    let _ = text.parse::<Timestamp>().map(|time| time.to_string());
    let _ = (Timestamp::from_http_date(&text), text.parse::<Digest>(), text.parse::<Credential>());
    let _ = (text.parse::<Accept>(), text.parse::<Assignment>(), text.parse::<TrustDomain>());
    let _ = (text.parse::<ServiceAccount>(), ServiceAccount::of_subject(&text), text::printable(&text));
    let _ = Walk::start(&text, &Digest::default(), &[]);
});
