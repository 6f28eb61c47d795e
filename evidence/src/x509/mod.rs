//! Certificates and revocation lists, verified over the bytes that were received.
//!
//! webpki refuses AMD's RSA-PSS certificates and is made for TLS, whose names and key purposes these
//! chains lack.

pub(crate) mod der;
mod path;

use aws_lc_rs::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use keyvouch_protocol::{Code, Digest, Error, Result, Timestamp, ensure, limits, text};
pub(crate) use path::{Anchors, Path};
use x509_cert::{
    certificate::{CertificateInner, Raw},
    crl::CertificateList,
    der::{AnyRef, Decode, Reader, SliceReader, asn1::ObjectIdentifier},
    ext::pkix::{BasicConstraints, KeyUsage},
    spki::AlgorithmIdentifierOwned,
    time::Time,
};

use crate::endorsements::Validity;

/// Bytes in one certificate or one file of them.
const SIZE_LIMIT: usize = 64 << 10;
/// Verified chains that are remembered for each vendor: one for each chip and TCB in use.
pub(crate) const CACHED_CHAINS: usize = 8192;
/// Key usage, alternative names, basic constraints, policies and extended key usage. Any other critical
/// extension restricts the certificate in a way that nothing here would honour.
const UNDERSTOOD: [&str; 5] = ["2.5.29.15", "2.5.29.17", "2.5.29.19", "2.5.29.32", "2.5.29.37"];

/// A parsed certificate that nothing has vouched for yet.
#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    der: Vec<u8>,
    parsed: CertificateInner<Raw>,
}

impl Certificate {
    /// Every certificate in a PEM file, or in DER that is joined end to end.
    pub(crate) fn parse_all(file: &str, bytes: &[u8]) -> Result<Vec<Self>> {
        ensure!(bytes.len() <= SIZE_LIMIT, LimitExceeded, "{file} has more than {SIZE_LIMIT} bytes");
        let documents = documents(file, bytes)?;
        ensure!(
            documents.len() <= limits::CHAIN,
            LimitExceeded,
            "{file} has more than {} certificates",
            limits::CHAIN
        );
        let parse = |der: Vec<u8>| {
            Ok(Self { parsed: Decode::from_der(&der).map_err(|error| malformed(file, error))?, der })
        };
        documents.into_iter().map(parse).collect()
    }

    /// The one certificate in a file.
    pub(crate) fn parse(file: &str, bytes: &[u8]) -> Result<Self> {
        let [certificate] = Self::parse_all(file, bytes)?
            .try_into()
            .map_err(|_| malformed(file, "expected one certificate"))?;
        Ok(certificate)
    }

    /// The subject's common name, for messages.
    pub(crate) fn name(&self) -> String {
        let name = self.parsed.tbs_certificate().subject().common_name().ok().flatten();
        name.map_or_else(|| "a certificate".into(), |name| format!("{:.64}", name.value()))
    }

    /// The issuer's common name, or nothing.
    pub(crate) fn issuer_name(&self) -> String {
        let name = self.parsed.tbs_certificate().issuer().common_name().ok().flatten();
        name.map(|name| format!("{:.64}", name.value())).unwrap_or_default()
    }

    pub(crate) fn der(&self) -> &[u8] {
        &self.der
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(&self.der)
    }

    pub(crate) fn public_key_info(&self) -> Vec<u8> {
        der::encode(self.parsed.tbs_certificate().subject_public_key_info())
    }

    pub(crate) fn public_key(&self) -> &[u8] {
        self.parsed.tbs_certificate().subject_public_key_info().subject_public_key.raw_bytes()
    }

    fn validity(&self) -> Validity {
        let validity = self.parsed.tbs_certificate().validity();
        Validity { from: timestamp(validity.not_before), until: timestamp(validity.not_after) }
    }

    fn check_dates(&self, now: Timestamp) -> Result<Validity> {
        let Validity { from, until } = self.validity();
        ensure!(
            (from..=until).contains(&now),
            CertExpired,
            "{} is valid from {from} to {until}, not at {now}",
            self.name()
        );
        Ok(Validity { from, until })
    }

    /// The value of an extension.
    pub(crate) fn extension(&self, id: &ObjectIdentifier) -> Option<&[u8]> {
        let found =
            self.parsed.tbs_certificate().extensions()?.iter().find(|extension| extension.extn_id == *id);
        found.map(|extension| extension.extn_value.as_bytes())
    }

    pub(crate) fn is_authority(&self) -> bool {
        self.constraints().is_some_and(|constraints| constraints.ca)
    }

    /// Whether its key is for signing anything but certificates.
    pub(crate) fn signs_data(&self) -> bool {
        !self.is_authority() && self.permits(KeyUsage::digital_signature)
    }

    fn constraints(&self) -> Option<BasicConstraints> {
        Some(self.parsed.tbs_certificate().get_extension().ok()??.1)
    }

    fn permits(&self, usage: fn(&KeyUsage) -> bool) -> bool {
        self.parsed
            .tbs_certificate()
            .get_extension()
            .is_ok_and(|found| found.is_none_or(|(_, stated)| usage(&stated)))
    }

    /// Checks what it says of itself, when it has so many authorities below it in a path.
    fn check_constraints(&self, authorities_below: usize) -> Result<()> {
        let limit = self.constraints().and_then(|constraints| constraints.path_len_constraint);
        ensure!(
            limit.is_none_or(|limit| authorities_below <= limit.into()),
            ChainInvalid,
            "the chain below {} is longer than it allows",
            self.name()
        );
        for extension in self.parsed.tbs_certificate().extensions().into_iter().flatten() {
            let understood =
                !extension.critical || UNDERSTOOD.contains(&extension.extn_id.to_string().as_str());
            ensure!(
                understood,
                ChainInvalid,
                "{} has the unknown critical extension {}",
                self.name(),
                extension.extn_id
            );
        }
        Ok(())
    }

    /// Whether this is an authority, and signed `subject`.
    pub(crate) fn issued(&self, subject: &Self) -> bool {
        let (own, theirs) = (self.parsed.tbs_certificate(), &subject.parsed);
        own.subject() == theirs.tbs_certificate().issuer()
            && self.is_authority()
            && self.permits(KeyUsage::key_cert_sign)
            && theirs.signature_algorithm() == theirs.tbs_certificate().signature()
            && self.signed(&subject.der, theirs.signature_algorithm(), theirs.signature().as_bytes())
    }

    fn signed(
        &self,
        document: &[u8],
        algorithm: &AlgorithmIdentifierOwned,
        signature: Option<&[u8]>,
    ) -> bool {
        let verify = || {
            let algorithm: &dyn VerificationAlgorithm = match algorithm.oid.to_string().as_str() {
                "1.2.840.113549.1.1.10" => &signature::RSA_PSS_2048_8192_SHA384,
                "1.2.840.113549.1.1.11" => &signature::RSA_PKCS1_2048_8192_SHA256,
                "1.2.840.113549.1.1.12" => &signature::RSA_PKCS1_2048_8192_SHA384,
                "1.2.840.113549.1.1.13" => &signature::RSA_PKCS1_2048_8192_SHA512,
                "1.2.840.10045.4.3.2" => ecdsa(self.public_key(), 32)?,
                "1.2.840.10045.4.3.3" => ecdsa(self.public_key(), 48)?,
                _ => return None,
            };
            // AMD spells out a default that strict DER omits, so a re-encoding would differ.
            let signed = SliceReader::new(AnyRef::from_der(document).ok()?.value()).ok()?.tlv_bytes().ok()?;
            UnparsedPublicKey::new(algorithm, self.public_key()).verify(signed, signature?).ok()
        };
        verify().is_some()
    }
}

/// ECDSA with signatures in DER, for an uncompressed point and the length of a SHA-2 digest.
pub(crate) fn ecdsa(point: &[u8], digest_len: usize) -> Option<&'static dyn VerificationAlgorithm> {
    match (point.len(), digest_len) {
        (65, 32) => Some(&signature::ECDSA_P256_SHA256_ASN1),
        (65, 48) => Some(&signature::ECDSA_P256_SHA384_ASN1),
        (97, 32) => Some(&signature::ECDSA_P384_SHA256_ASN1),
        (97, 48) => Some(&signature::ECDSA_P384_SHA384_ASN1),
        _ => None,
    }
}

/// A revocation list that its issuer is known to have signed.
#[derive(Debug)]
pub(crate) struct Crl(CertificateList<Raw>);

impl Crl {
    pub(crate) fn verify(file: &str, bytes: &[u8], issuer: &Certificate) -> Result<Self> {
        let [der] = documents(file, bytes)?
            .try_into()
            .map_err(|_| malformed(file, "expected one revocation list"))?;
        let list = CertificateList::<Raw>::from_der(&der).map_err(|error| malformed(file, error))?;
        let signed = list.signature_algorithm == list.tbs_cert_list.signature
            && issuer.signed(&der, &list.signature_algorithm, list.signature.as_bytes());
        ensure!(signed, ChainInvalid, "{file} is not signed by {}", issuer.name());
        Ok(Self(list))
    }

    /// Refuses a certificate of this list's issuer that the list names.
    pub(crate) fn check(&self, certificate: &Certificate) -> Result<()> {
        let serial = certificate.parsed.tbs_certificate().serial_number();
        let mut revoked = self.0.tbs_cert_list.revoked_certificates.iter().flatten();
        ensure!(
            revoked.all(|entry| entry.serial_number != *serial),
            CertRevoked,
            "{} is revoked",
            certificate.name()
        );
        Ok(())
    }

    /// When it was issued, and when the next is due.
    pub(crate) fn validity(&self) -> Validity {
        let list = &self.0.tbs_cert_list;
        Validity {
            from: timestamp(list.this_update),
            until: timestamp(list.next_update.unwrap_or(list.this_update)),
        }
    }
}

/// Splits a file into DER documents. Zeros after the last are padding.
pub(crate) fn documents(file: &str, bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut documents = Vec::new();
    if matches!(bytes, [0x30, 0x81..=0x84, ..] | [0x30, _, 0x30, 0x00..0x20, ..]) {
        let mut rest = bytes;
        while rest.iter().any(|byte| *byte != 0) {
            let document = SliceReader::new(rest).and_then(|mut reader| reader.tlv_bytes());
            let document = document.map_err(|error| malformed(file, error))?;
            documents.push(document.to_vec());
            rest = &rest[document.len()..];
        }
    } else {
        let text = text::decode(bytes).map_err(|_| malformed(file, "neither PEM nor DER"))?;
        let blocks = pem::parse_many(&text).map_err(|error| malformed(file, error))?;
        if ["-----BEGIN", "-----END"].iter().any(|mark| text.matches(mark).count() != blocks.len()) {
            return Err(malformed(file, "a PEM block is cut short"));
        }
        documents.extend(blocks.into_iter().map(pem::Pem::into_contents));
    }
    if documents.is_empty() { Err(malformed(file, "neither PEM nor DER")) } else { Ok(documents) }
}

/// What a verified chain is remembered under: every input to its verification but the time.
pub(crate) fn cache_key<'a>(inputs: impl IntoIterator<Item = Option<&'a [u8]>>) -> Digest {
    let digests = inputs.into_iter().flat_map(|input| input.map(Digest::of).unwrap_or_default().0);
    Digest::of(&digests.collect::<Vec<_>>())
}

/// When all of `certificates` hold, if that includes `now`.
pub(crate) fn check_dates<'a>(
    certificates: impl IntoIterator<Item = &'a Certificate>,
    now: Timestamp,
) -> Result<Validity> {
    certificates
        .into_iter()
        .try_fold(Validity::ALWAYS, |valid, certificate| Ok(valid.and(certificate.check_dates(now)?)))
}

/// DER certificates as one PEM file.
pub(crate) fn to_pem<'a>(certificates: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let blocks: Vec<_> = certificates.into_iter().map(|der| pem::Pem::new("CERTIFICATE", der)).collect();
    pem::encode_many_config(&blocks, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
        .into_bytes()
}

fn timestamp(time: Time) -> Timestamp {
    Timestamp(time.to_unix_duration().as_secs())
}

fn malformed(file: &str, cause: impl std::fmt::Display) -> Error {
    Code::EvidenceMalformed.because(format!("{file}: {cause}"))
}

#[cfg(test)]
mod tests;
