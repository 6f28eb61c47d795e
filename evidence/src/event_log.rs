//! Replay of a crypto-agile event log (TCG PC Client Platform Firmware Profile), for TPMs and TDX alike.
//!
//! Only the digests are replayed. What an event says about itself is not measured, and no reference sees it.

use std::collections::BTreeMap;

use keyvouch_protocol::{Code, Result, ensure};

use crate::{reader::Reader, tpm::Hash};

const EV_NO_ACTION: usize = 3;
const SPEC_ID: &[u8] = b"Spec ID Event03\0";
const STARTUP_LOCALITY: &[u8] = b"StartupLocality\0";
/// Banks in one log. TPMs have four at most.
const BANKS: usize = 16;

/// What a log adds up to.
pub(crate) struct Replay<'a> {
    /// The events that extend a register.
    pub(crate) entries: Vec<Event<'a>>,
    /// The value of each register that an event extends.
    pub(crate) registers: BTreeMap<usize, Vec<u8>>,
    /// Events after the header.
    pub(crate) events: usize,
    /// Bytes before the padding.
    pub(crate) used_bytes: usize,
}

/// One event. Only its register and its digest are measured.
pub(crate) struct Event<'a> {
    pub(crate) index: usize,
    pub(crate) kind: usize,
    pub(crate) digest: &'a [u8],
    pub(crate) data: &'a [u8],
}

pub(crate) fn replay<'a>(file: &'static str, log: &'a [u8], bank: Hash) -> Result<Replay<'a>> {
    let mut reader = Reader::new(file, log);
    let sizes = digest_sizes(file, &mut reader)?;
    // Firmware reserves more room than it fills.
    let filler = log.last().filter(|byte| matches!(byte, 0x00 | 0xFF));
    let padding = log.iter().rev().take_while(|byte| Some(*byte) == filler).count();
    let (mut registers, mut events) = (BTreeMap::new(), 0);
    let (mut locality, mut entries) = (0, Vec::new());
    while reader.rest().len() > padding && !reader.rest().starts_with(&[0xFF; 8]) {
        let (index, kind, mut digest) = (reader.le(4)?, reader.le(4)?, None);
        for _ in 0..reader.le(4)? {
            let id = reader.le(2)?;
            let unlisted = || {
                Code::EvidenceMalformed.because(format!("{file} uses hash {id:#x}, which its header lacks"))
            };
            let value = reader.take(*sizes.get(&id).ok_or_else(unlisted)?)?;
            digest = digest.or((id == usize::from(bank.id())).then_some(value));
        }
        let data = reader.le_sized(4)?;
        events += 1;
        if kind == EV_NO_ACTION {
            if let Some([started_at]) = data.strip_prefix(STARTUP_LOCALITY) {
                locality = *started_at;
            }
            continue;
        }
        let missing = || {
            Code::EventLogMismatch.because(format!("event {events} of {file} has no {} digest", bank.name()))
        };
        let register = registers.entry(index).or_insert_with(|| {
            let last = if index == 0 { locality } else { 0 };
            [vec![0; bank.size() - 1], vec![last]].concat()
        });
        let digest = digest.ok_or_else(missing)?;
        *register = bank.of(&[register, digest].concat());
        entries.push(Event { index, kind, digest, data });
    }
    Ok(Replay { entries, registers, events, used_bytes: log.len() - reader.rest().len() })
}

impl Replay<'_> {
    /// The signed registers that the log extends. It must account for each, and there must be one.
    pub(crate) fn check<'a>(
        &self,
        file: &str,
        signed: impl IntoIterator<Item = (usize, &'a [u8])>,
        name: impl Fn(usize) -> String,
    ) -> Result<Vec<usize>> {
        let mut replayed = Vec::new();
        for (index, value) in signed {
            let Some(register) = self.registers.get(&index) else { continue };
            ensure!(
                register == value,
                EventLogMismatch,
                "{file} does not replay to the signed {}",
                name(index)
            );
            replayed.push(index);
        }
        ensure!(!replayed.is_empty(), EventLogMismatch, "{file} extends none of the signed registers");
        Ok(replayed)
    }
}

/// Reads the header, which has the old SHA-1 layout and is never extended.
fn digest_sizes(file: &'static str, reader: &mut Reader<'_>) -> Result<BTreeMap<usize, usize>> {
    reader.take(4 + 4 + 20)?;
    let mut header = Reader::new(file, reader.le_sized(4)?);
    ensure!(
        header.take(SPEC_ID.len())? == SPEC_ID,
        EvidenceUnsupported,
        "{file} is not a crypto-agile event log"
    );
    header.take(4 + 4)?;
    let banks = header.le(4)?;
    ensure!(banks <= BANKS, EvidenceMalformed, "{file} lists {banks} hash algorithms");
    (0..banks).map(|_| Ok((header.le(2)?, header.le(2)?))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(index: u32, kind: u32, digest: [u8; 32], data: &[u8]) -> Vec<u8> {
        let head = [index, kind, 1].map(u32::to_le_bytes).concat();
        [&head[..], &[0x0B, 0], &digest, &(data.len() as u32).to_le_bytes(), data].concat()
    }

    fn log(events: &[Vec<u8>]) -> Vec<u8> {
        let header = [SPEC_ID, &[0; 8], &[1, 0, 0, 0, 0x0B, 0, 32, 0, 0]].concat();
        [&[0; 28][..], &(header.len() as u32).to_le_bytes(), &header, &events.concat()].concat()
    }

    #[test]
    fn the_startup_locality_seeds_pcr_0_alone_and_padding_ends_the_log() {
        let events = [
            event(0, 3, [0; 32], b"StartupLocality\0\x03"),
            event(0, 8, [7; 32], b""),
            event(1, 8, [7; 32], b""),
        ];
        let extended = |last| Hash::Sha256.of(&[&[0; 31][..], &[last], &[7; 32]].concat());
        for padding in [&[][..], &[0; 40], &[0xFF; 40]] {
            let padded = [&log(&events)[..], padding].concat();
            let replay = replay("log", &padded, Hash::Sha256).unwrap();
            assert_eq!(replay.registers, [(0, extended(3)), (1, extended(0))].into());
            assert_eq!((replay.events, replay.used_bytes), (3, log(&events).len()));
        }
    }

    #[test]
    fn the_header_must_be_crypto_agile_and_short() {
        for (at, value, code, words) in [
            (46, b'2', Code::EvidenceUnsupported, "crypto-agile"),
            (56, 17, Code::EvidenceMalformed, "17 hash"),
        ] {
            let mut changed = log(&[]);
            changed[at] = value;
            crate::refused(replay("log", &changed, Hash::Sha256), code, words);
        }
    }

    #[test]
    fn a_log_must_speak_of_the_signed_bank_and_registers() {
        let log = log(&[event(4, 8, [7; 32], b"x")]);
        assert_eq!(replay("log", &log, Hash::Sha384).err().unwrap().code, Code::EventLogMismatch);
        let replay = replay("log", &log, Hash::Sha256).unwrap();
        for index in [4, 5] {
            let refusal =
                replay.check("log", [(index, &[0; 32][..])], |index| index.to_string()).unwrap_err();
            assert_eq!(refusal.code, Code::EventLogMismatch);
        }
    }
}
