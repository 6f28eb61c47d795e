//! Certificates and revocation lists, shaped as the vendors shape them.

use keyvouch_protocol::Timestamp;
use x509_cert::{
    der::asn1::{ObjectIdentifier, UtcTime},
    name::Name,
};

use crate::x509::der::{encode, oid, sequence, tagged};

/// Simulated certificates hold from 2020 to 2049, so that no test depends on today's date.
pub(super) const VALIDITY: (Timestamp, Timestamp) = (Timestamp(1_577_836_800), Timestamp(2_493_072_000));

pub(crate) fn extension(id: &ObjectIdentifier, value: &[u8]) -> Vec<u8> {
    sequence(&[&encode(id), &tagged(0x04, &[value])])
}

/// The extension that makes a certificate an authority.
pub(crate) fn authority() -> Vec<u8> {
    sequence(&[&oid("2.5.29.19"), &encode(&true), &tagged(0x04, &[&sequence(&[&encode(&true)])])])
}

/// The extension that says that a certificate is not one.
pub(crate) fn end_entity() -> Vec<u8> {
    sequence(&[&oid("2.5.29.19"), &tagged(0x04, &[&sequence(&[])])])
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
            &tagged(0xa0, &[&sequence(&[&sequence(&[&oid("2.5.29.20"), &tagged(0x04, &[&encode(&1_u8)])])])]),
        ]))
    }

    fn signed(&self, document: &[u8]) -> Vec<u8> {
        sequence(&[document, &self.algorithm, &tagged(0x03, &[&[0], &(self.sign)(document)])])
    }
}
