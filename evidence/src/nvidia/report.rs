//! An SPDM 1.1 GET_MEASUREMENTS request and its response (DMTF DSP0274), with NVIDIA's opaque fields.

use std::collections::BTreeMap;

use keyvouch_protocol::{Result, ensure};

use super::REPORT;
use crate::reader::Reader;

pub(crate) const VERSION: u8 = 0x11;
pub(crate) const GET_MEASUREMENTS: u8 = 0xE0;
pub(crate) const MEASUREMENTS: u8 = 0x60;
pub(crate) const SIGNATURE_WANTED: u8 = 1;
pub(crate) const ALL_BLOCKS: u8 = 0xFF;
pub(crate) const DMTF_FORMAT: u8 = 1;
const SIGNATURE_LEN: usize = 96;

/// The ids of the opaque fields that become claims.
pub(crate) mod field {
    pub(crate) const DRIVER_VERSION: usize = 3;
    pub(crate) const VBIOS_VERSION: usize = 6;
    pub(crate) const FWID: usize = 20;
}

/// A report whose signature is still to be checked.
pub(super) struct Report<'a> {
    pub(super) nonce: &'a [u8],
    /// All the measurement blocks, as they were sent.
    pub(super) record: &'a [u8],
    pub(super) blocks: BTreeMap<u8, &'a [u8]>,
    pub(super) opaque: BTreeMap<usize, &'a [u8]>,
    pub(super) signed: &'a [u8],
    pub(super) signature: &'a [u8],
    pub(super) padding: usize,
}

impl<'a> Report<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(REPORT, bytes);
        let [version, code, flags, operation] = reader.array()?;
        ensure!(version == VERSION, EvidenceUnsupported, "SPDM version {version:#x} is not {VERSION:#x}");
        // Otherwise the GPU would sign only the blocks that its driver chose to show.
        let asks_for_all =
            code == GET_MEASUREMENTS && flags & SIGNATURE_WANTED != 0 && operation == ALL_BLOCKS;
        ensure!(
            asks_for_all,
            EvidenceMalformed,
            "{REPORT} does not start with a request for all measurements, signed"
        );
        let (nonce, _slot) = (reader.take(32)?, reader.take(1)?);

        let [version, code, _, _, count] = reader.array()?;
        ensure!(
            (version, code) == (VERSION, MEASUREMENTS),
            EvidenceMalformed,
            "{REPORT} has no measurements response"
        );
        let (record, _gpus_nonce, opaque) = (reader.le_sized(3)?, reader.take(32)?, reader.le_sized(2)?);
        let signed = &bytes[..bytes.len() - reader.rest().len()];
        let signature = reader.take(SIGNATURE_LEN)?;
        let blocks = blocks(record)?;
        ensure!(
            blocks.len() == usize::from(count),
            EvidenceMalformed,
            "{REPORT} does not have its {count} measurement blocks"
        );
        Ok(Self {
            nonce,
            record,
            blocks,
            opaque: fields(opaque)?,
            signed,
            signature,
            padding: reader.padding()?,
        })
    }
}

fn blocks(record: &[u8]) -> Result<BTreeMap<u8, &[u8]>> {
    let (mut reader, mut blocks) = (Reader::new("the measurement record", record), BTreeMap::new());
    while !reader.rest().is_empty() {
        let [index, format] = reader.array()?;
        ensure!(format == DMTF_FORMAT, EvidenceUnsupported, "measurement block {index} has format {format}");
        let mut block = Reader::new("a measurement block", reader.le_sized(2)?);
        let (_kind, value) = (block.take(1)?, block.le_sized(2)?);
        ensure!(
            blocks.insert(index, value).is_none(),
            EvidenceMalformed,
            "measurement block {index} comes twice"
        );
    }
    Ok(blocks)
}

fn fields(opaque: &[u8]) -> Result<BTreeMap<usize, &[u8]>> {
    let (mut reader, mut fields) = (Reader::new("the opaque data", opaque), BTreeMap::new());
    while !reader.rest().is_empty() {
        let id = reader.le(2)?;
        ensure!(
            fields.insert(id, reader.le_sized(2)?).is_none(),
            EvidenceMalformed,
            "opaque field {id} comes twice"
        );
    }
    Ok(fields)
}
