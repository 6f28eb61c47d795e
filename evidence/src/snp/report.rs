//! The attestation report, read in place (SEV-SNP firmware ABI, ATTESTATION_REPORT).
//!
//! The `sev` crate's parser guesses the TCB layout from the chip id, so it refuses version 2 reports
//! under a VLEK, which have none. Here the layout follows from the root that the chain ends in.
//! A test compares the two readings.

use std::{collections::BTreeMap, ops::Range};

use keyvouch_protocol::{Code, Result, ensure};

use crate::reader::all_zero;

pub(crate) const LEN: usize = 0x4A0;
pub(crate) const POLICY_DEBUG: u64 = 1 << 19;
pub(crate) const POLICY_MIGRATE_MA: u64 = 1 << 18;
const ECDSA_P384_SHA384: u32 = 1;

/// Where each field lies.
pub(crate) mod at {
    use std::ops::Range;

    type Field = Range<usize>;
    pub(crate) const VERSION: Field = 0x00..0x04;
    pub(crate) const GUEST_SVN: Field = 0x04..0x08;
    pub(crate) const POLICY: Field = 0x08..0x10;
    pub(crate) const FAMILY_ID: Field = 0x10..0x20;
    pub(crate) const IMAGE_ID: Field = 0x20..0x30;
    pub(crate) const VMPL: Field = 0x30..0x34;
    pub(crate) const SIGNATURE_ALGORITHM: Field = 0x34..0x38;
    pub(crate) const CURRENT_TCB: Field = 0x38..0x40;
    pub(crate) const PLATFORM_INFO: Field = 0x40..0x48;
    pub(crate) const KEY_INFO: Field = 0x48..0x4C;
    pub(crate) const REPORT_DATA: Field = 0x50..0x90;
    pub(crate) const MEASUREMENT: Field = 0x90..0xC0;
    pub(crate) const HOST_DATA: Field = 0xC0..0xE0;
    pub(crate) const ID_KEY_DIGEST: Field = 0xE0..0x110;
    pub(crate) const AUTHOR_KEY_DIGEST: Field = 0x110..0x140;
    pub(crate) const REPORT_ID: Field = 0x140..0x160;
    pub(crate) const REPORT_ID_MA: Field = 0x160..0x180;
    pub(crate) const REPORTED_TCB: Field = 0x180..0x188;
    pub(crate) const CPUID: Field = 0x188..0x18C;
    pub(crate) const CHIP_ID: Field = 0x1A0..0x1E0;
    pub(crate) const COMMITTED_TCB: Field = 0x1E0..0x1E8;
    pub(crate) const FIRMWARE: Field = 0x1E8..0x1EC;
    pub(crate) const COMMITTED_FIRMWARE: Field = 0x1EC..0x1F0;
    pub(crate) const LAUNCH_TCB: Field = 0x1F0..0x1F8;
    pub(crate) const LAUNCH_MITIGATIONS: Field = 0x1F8..0x200;
    pub(crate) const CURRENT_MITIGATIONS: Field = 0x200..0x208;
    pub(crate) const SIGNED: Field = 0x00..0x2A0;
    pub(crate) const SIGNATURE_R: Field = 0x2A0..0x2E8;
    pub(crate) const SIGNATURE_S: Field = 0x2E8..0x330;
    pub(crate) const SIGNATURE_RESERVED: Field = 0x330..0x4A0;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Product {
    Milan,
    Genoa,
    Turin,
}

impl Product {
    pub(crate) const ALL: &[Self] = &[Self::Milan, Self::Genoa, Self::Turin];

    /// Bytes of the chip id that identify a chip.
    pub(crate) fn hardware_id_len(self) -> usize {
        if self == Self::Turin { 8 } else { 64 }
    }

    /// The name of its revocation list among the operator's endorsements, which may hold several.
    pub(crate) fn crl_file(self) -> &'static str {
        match self {
            Self::Milan => "crl-milan.der",
            Self::Genoa => "crl-genoa.der",
            Self::Turin => "crl-turin.der",
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Milan => "Milan",
            Self::Genoa => "Genoa",
            Self::Turin => "Turin",
        }
    }

    /// Each TCB component: its name, its byte in a report, and the last arc of its certificate extension.
    pub(crate) fn tcb_layout(self) -> &'static [(&'static str, usize, u32)] {
        match self {
            Self::Milan | Self::Genoa => {
                &[("bootloader", 0, 1), ("tee", 1, 2), ("snp", 6, 3), ("microcode", 7, 8)]
            }
            Self::Turin => {
                &[("fmc", 0, 9), ("bootloader", 1, 1), ("tee", 2, 2), ("snp", 3, 3), ("microcode", 7, 8)]
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SigningKey {
    Vcek,
    Vlek,
}

impl SigningKey {
    pub(crate) fn file(self) -> &'static str {
        match self {
            Self::Vcek => super::VCEK,
            Self::Vlek => super::VLEK,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Vcek => "vcek",
            Self::Vlek => "vlek",
        }
    }
}

/// A report of a known version and the right length. Its signature is still to be checked.
pub(crate) struct Report<'a>(&'a [u8; LEN]);

impl<'a> Report<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self> {
        let whole = bytes.split_first_chunk().filter(|(_, padding)| all_zero(padding));
        let wrong_size =
            || Code::EvidenceMalformed.because(format!("an SNP report has {LEN} bytes, not {}", bytes.len()));
        let report = Self(whole.ok_or_else(wrong_size)?.0);
        let (version, algorithm) = (report.u32(at::VERSION), report.u32(at::SIGNATURE_ALGORITHM));
        ensure!(
            (2..=5).contains(&version),
            EvidenceUnsupported,
            "SNP report version {version} is not one of 2 to 5"
        );
        ensure!(
            algorithm == ECDSA_P384_SHA384,
            EvidenceUnsupported,
            "SNP signature algorithm {algorithm} is unknown"
        );
        Ok(report)
    }

    pub(crate) fn bytes(&self, field: Range<usize>) -> &'a [u8] {
        &self.0[field]
    }

    pub(crate) fn u64(&self, field: Range<usize>) -> u64 {
        self.bytes(field).iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    pub(crate) fn u32(&self, field: Range<usize>) -> u32 {
        self.u64(field) as u32
    }

    pub(crate) fn tcb(&self, field: Range<usize>, product: Product) -> BTreeMap<String, u64> {
        let bytes = self.bytes(field);
        product.tcb_layout().iter().map(|(name, byte, _)| ((*name).into(), bytes[*byte].into())).collect()
    }

    pub(crate) fn signing_key(&self) -> Result<SigningKey> {
        match self.u32(at::KEY_INFO) >> 2 & 0b111 {
            0 => Ok(SigningKey::Vcek),
            1 => Ok(SigningKey::Vlek),
            _ => {
                Err(Code::ReportSignature.because("the report says that neither a VCEK nor a VLEK signed it"))
            }
        }
    }

    /// The products that could have made this report. Version 2 does not name its own.
    pub(crate) fn possible_products(&self) -> &'static [Product] {
        let [family, model, ..] = self.u32(at::CPUID).to_le_bytes();
        match (self.u32(at::VERSION), family, model) {
            (3.., 0x19, 0x00..=0x0F) => &[Product::Milan],
            (3.., 0x19, 0x10..=0x1F | 0xA0..=0xAF) => &[Product::Genoa],
            (3.., 0x1A, 0x00..=0x1F) => &[Product::Turin],
            _ if all_zero(&self.bytes(at::CHIP_ID)[Product::Turin.hardware_id_len()..]) => Product::ALL,
            _ => &[Product::Milan, Product::Genoa],
        }
    }

    /// Turin's id has 8 bytes and is padded. A host may also mask the id, leaving nothing to compare.
    pub(crate) fn is_from_chip(&self, hardware_id: &[u8]) -> bool {
        let chip_id = self.bytes(at::CHIP_ID);
        all_zero(chip_id) || chip_id.strip_prefix(hardware_id).is_some_and(all_zero)
    }

    /// The bytes that the signature covers, reserved ones included.
    pub(crate) fn signed(&self) -> &'a [u8] {
        self.bytes(at::SIGNED)
    }

    /// `r` and `s`, big-endian. The report has them little-endian, in fields wider than the curve.
    pub(crate) fn signature(&self) -> Option<Vec<u8>> {
        let [(r, r_rest), (s, s_rest)] =
            [at::SIGNATURE_R, at::SIGNATURE_S].map(|field| self.bytes(field).split_at(48));
        let padded = [r_rest, s_rest, self.bytes(at::SIGNATURE_RESERVED)].into_iter().all(all_zero);
        padded.then(|| r.iter().rev().chain(s.iter().rev()).copied().collect())
    }
}
