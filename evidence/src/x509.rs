//! Certificates and revocation lists, verified over the bytes that were received.
//!
//! webpki refuses AMD's RSA-PSS certificates, and vendors' chains have fixed shapes, so the
//! platform modules say which certificate must sign which.

use aws_lc_rs::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use keyvouch_protocol::{Code, Digest, Error, Result, Timestamp, ensure, limits, text};
use x509_cert::{
    certificate::{CertificateInner, Raw},
    crl::CertificateList,
    der::{AnyRef, Decode, Reader, SliceReader, asn1::ObjectIdentifier},
    ext::pkix::BasicConstraints,
    spki::AlgorithmIdentifierOwned,
    time::Time,
};

use crate::endorsements::Validity;

/// Bytes in one certificate or one file of them.
const SIZE_LIMIT: usize = 64 << 10;
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");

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

    pub(crate) fn public_key(&self) -> &[u8] {
        self.parsed.tbs_certificate().subject_public_key_info().subject_public_key.raw_bytes()
    }

    /// Its validity, if that includes `now`.
    pub(crate) fn check_dates(&self, now: Timestamp) -> Result<Validity> {
        let validity = self.parsed.tbs_certificate().validity();
        let (from, until) = (timestamp(validity.not_before), timestamp(validity.not_after));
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

    /// Whether this is an authority, and signed `subject`.
    pub(crate) fn issued(&self, subject: &Self) -> bool {
        let (own, theirs) = (self.parsed.tbs_certificate(), &subject.parsed);
        matches!(own.get_extension::<BasicConstraints>(), Ok(Some((_, constraints))) if constraints.ca)
            && own.subject() == theirs.tbs_certificate().issuer()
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
            let algorithm: &dyn VerificationAlgorithm = match algorithm.oid {
                RSA_PSS => &signature::RSA_PSS_2048_8192_SHA384,
                _ => return None,
            };
            // AMD spells out a default that strict DER omits, so a re-encoding would differ.
            let signed = SliceReader::new(AnyRef::from_der(document).ok()?.value()).ok()?.tlv_bytes().ok()?;
            UnparsedPublicKey::new(algorithm, self.public_key()).verify(signed, signature?).ok()
        };
        verify().is_some()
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
    if matches!(bytes, [0x30, 0x81..=0x84, ..]) {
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
        if blocks.len() != text.matches("-----BEGIN").count() {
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
