//! A TD quote of version 4 or 5. dcap-qvl reads its fields.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use dcap_qvl::quote::{self, AuthData, TDReport10};
use keyvouch_protocol::{Code, Digest, Result, ensure};

use crate::reader::Reader;

pub(crate) const TEE_TDX: u32 = 0x81;
const HEADER_LEN: usize = 48;
const REPORT_DATA_IN_BODY: usize = 520;
/// The debug bit, and the three that let the host profile the TD.
const UNDER_DEBUG: u8 = 0x71;

/// A quote that is signed by the attestation key inside it. Nothing has vouched for that key yet.
pub(crate) struct Quote<'a> {
    pub(super) parsed: quote::Quote,
    pub(super) td: TDReport10,
    /// Without its padding.
    pub(super) bytes: &'a [u8],
    pub(super) body_type: usize,
    pub(super) padding: usize,
    report_data_at: usize,
}

impl<'a> Quote<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new("the TD quote", bytes);
        let (version, _key_type, tee) = (reader.le(2)?, reader.le(2)?, u32::from_le_bytes(reader.array()?));
        ensure!(matches!(version, 4 | 5), EvidenceUnsupported, "TDX quote version {version} is not 4 or 5");
        ensure!(tee == TEE_TDX, EvidenceUnsupported, "the quote is from TEE type {tee:#x}, not from TDX");
        reader.take(HEADER_LEN - 8)?;
        let (body_type, body_len) = if version == 5 { (reader.le(2)?, reader.le(4)?) } else { (2, 584) };
        ensure!(
            matches!(body_type, 2..=4),
            EvidenceUnsupported,
            "TDX quote body type {body_type} is not one of 2 to 4"
        );
        let report_data_at = bytes.len() - reader.rest().len() + REPORT_DATA_IN_BODY;
        let (_body, signature_data) = (reader.take(body_len)?, reader.le_sized(4)?);
        let mut inner = Reader::new("the TD quote's signature data", signature_data);
        let (_signature_key_and_type, _certification) = (inner.take(64 + 64 + 2)?, inner.le_sized(4)?);
        ensure!(
            inner.rest().is_empty(),
            EvidenceMalformed,
            "the TD quote's signature data is longer than its parts"
        );
        // A quoting service's buffer may hold leftovers after the quote. Nothing reads them.
        let padding = reader.rest().len();
        let bytes = &bytes[..bytes.len() - padding];

        let malformed =
            |cause: &dyn std::fmt::Display| Code::EvidenceMalformed.because(format!("the TD quote: {cause}"));
        let parsed = quote::Quote::parse(bytes).map_err(|error| malformed(&error))?;
        let (Some(&td), AuthData::V4(auth)) = (parsed.report.as_td10(), &parsed.auth_data) else {
            return Err(malformed(&"it holds no TD report"));
        };
        let key = UnparsedPublicKey::new(
            &ECDSA_P256_SHA256_FIXED,
            [&[4][..], &auth.ecdsa_attestation_key].concat(),
        );
        let signed = key.verify(&bytes[..parsed.signed_length()], &auth.ecdsa_signature).is_ok();
        ensure!(signed, ReportSignature, "the quote is not signed by its attestation key");
        Ok(Self { parsed, td, bytes, body_type, padding, report_data_at })
    }

    /// The PCK certificate and its issuers, as PEM.
    pub(super) fn chain(&self) -> Result<&[u8]> {
        let kind = self.parsed.inner_cert_type();
        ensure!(
            kind == 5,
            EvidenceUnsupported,
            "the quote has certification data of type {kind}, not a PCK chain"
        );
        Ok(self.parsed.inner_cert_data())
    }

    pub(super) fn is_debug(&self) -> bool {
        self.td.td_attributes[0] & UNDER_DEBUG != 0
    }

    pub(crate) fn config_id(&self) -> &[u8] {
        &self.td.mr_config_id
    }

    /// A digest of every byte but the report data and the signature, which alone differ between one TD's quotes.
    pub(super) fn lasting_part(&self) -> Digest {
        let signature_at = self.parsed.signed_length() + 4;
        Digest::of_parts(&[
            &self.bytes[..self.report_data_at],
            &self.bytes[self.report_data_at + 64..signature_at],
            &self.bytes[signature_at + 64..],
        ])
    }
}
