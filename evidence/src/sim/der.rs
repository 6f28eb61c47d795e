//! Just enough DER writing to shape certificates and revocation lists as the vendors do.

use keyvouch_protocol::Timestamp;
use x509_cert::{
    der::{
        Encode, Length,
        asn1::{ObjectIdentifier, UtcTime},
    },
    name::Name,
};

/// Simulated certificates hold from 2020 to 2049, so that no test depends on today's date.
pub(super) const VALIDITY: (Timestamp, Timestamp) = (Timestamp(1_577_836_800), Timestamp(2_493_072_000));

pub(super) fn encode(value: &impl Encode) -> Vec<u8> {
    value.to_der().expect("the simulator's own values always encode")
}

pub(super) fn tagged(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length = Length::try_from(content.len()).expect("the simulator's documents are small");
    [vec![tag], encode(&length), content].concat()
}

pub(super) fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    tagged(0x30, parts)
}

pub(super) fn oid(dotted: &str) -> Vec<u8> {
    encode(&ObjectIdentifier::new_unwrap(dotted))
}

pub(super) fn extension(id: &ObjectIdentifier, value: &[u8]) -> Vec<u8> {
    sequence(&[&encode(id), &tagged(0x04, &[value])])
}

/// The extension that makes a certificate an authority.
pub(super) fn authority() -> Vec<u8> {
    sequence(&[&oid("2.5.29.19"), &encode(&true), &tagged(0x04, &[&sequence(&[&encode(&true)])])])
}

fn name(common_name: &str) -> Vec<u8> {
    encode(
        &format!("CN={common_name},O=Keyvouch simulator")
            .parse::<Name>()
            .expect("the simulator's names are plain"),
    )
}

fn time(at: Timestamp) -> Vec<u8> {
    encode(
        &UtcTime::from_unix_duration(std::time::Duration::from_secs(at.0)).expect("the time is before 2050"),
    )
}

/// A key that signs certificates and revocation lists.
pub(super) struct Issuer<'a> {
    pub(super) name: &'a str,
    /// The AlgorithmIdentifier of its signatures.
    pub(super) algorithm: Vec<u8>,
    pub(super) sign: &'a dyn Fn(&[u8]) -> Vec<u8>,
}

impl Issuer<'_> {
    pub(super) fn certify(
        &self,
        serial: u32,
        subject: &str,
        public_key_info: &[u8],
        extensions: &[Vec<u8>],
    ) -> Vec<u8> {
        self.signed(&sequence(&[
            &tagged(0xa0, &[&encode(&2_u8)]),
            &encode(&serial),
            &self.algorithm,
            &name(self.name),
            &sequence(&[&time(VALIDITY.0), &time(VALIDITY.1)]),
            &name(subject),
            public_key_info,
            &tagged(0xa3, &[&sequence(&[&extensions.concat()])]),
        ]))
    }

    pub(super) fn revocation_list(&self, serials: &[u32], (from, until): (Timestamp, Timestamp)) -> Vec<u8> {
        let entries: Vec<u8> =
            serials.iter().flat_map(|serial| sequence(&[&encode(serial), &time(from)])).collect();
        let entries = if serials.is_empty() { entries } else { sequence(&[&entries]) };
        self.signed(&sequence(&[
            &encode(&1_u8),
            &self.algorithm,
            &name(self.name),
            &time(from),
            &time(until),
            &entries,
        ]))
    }

    fn signed(&self, document: &[u8]) -> Vec<u8> {
        sequence(&[document, &self.algorithm, &tagged(0x03, &[&[0], &(self.sign)(document)])])
    }
}
