//! A TD's event log as Trustee's policies read it. Only each `index` and digest is measured.

use keyvouch_protocol::Result;
use serde_json::{Value, json};

use super::claims::base64;
use crate::{
    event_log::{self, Event},
    reader::Reader,
    tdx,
    tpm::Hash,
};

const EVENT_TAG: usize = 0x6;
const BOOT_APPLICATION: usize = 0x8000_0003;
const TYPES: &[(usize, &str)] = &[
    (0x1, "EV_POST_CODE"),
    (0x4, "EV_SEPARATOR"),
    (0x5, "EV_ACTION"),
    (EVENT_TAG, "EV_EVENT_TAG"),
    (0xA, "EV_PLATFORM_CONFIG_FLAGS"),
    (0xD, "EV_IPL"),
    (0x8000_0001, "EV_EFI_VARIABLE_DRIVER_CONFIG"),
    (0x8000_0002, "EV_EFI_VARIABLE_BOOT"),
    (BOOT_APPLICATION, "EV_EFI_BOOT_SERVICES_APPLICATION"),
    (0x8000_0004, "EV_EFI_BOOT_SERVICES_DRIVER"),
    (0x8000_0006, "EV_EFI_GPT_EVENT"),
    (0x8000_0007, "EV_EFI_ACTION"),
    (0x8000_0008, "EV_EFI_PLATFORM_FIRMWARE_BLOB"),
    (0x8000_0009, "EV_EFI_HANDOFF_TABLES"),
    (0x8000_000A, "EV_EFI_PLATFORM_FIRMWARE_BLOB2"),
    (0x8000_000B, "EV_EFI_HANDOFF_TABLES2"),
    (0x8000_000C, "EV_EFI_VARIABLE_BOOT2"),
    (0x8000_00E0, "EV_EFI_VARIABLE_AUTHORITY"),
];

/// The events of RTMR 0 to 3, which the verifier has replayed. Nothing vouches for any other.
pub(super) fn describe(log: &[u8]) -> Result<Vec<Value>> {
    let replay = event_log::replay(tdx::CCEL, log, Hash::Sha384)?;
    let describe = |event: &Event<'_>| {
        let name = TYPES.iter().find(|(kind, _)| *kind == event.kind).map(|(_, name)| (*name).into());
        json!({
            "index": event.index,
            "type_name": name.unwrap_or_else(|| format!("{:#x}", event.kind)),
            "digests": [{ "alg": "SHA-384", "digest": hex::encode(event.digest) }],
            "event": base64(event.data),
            "digest_matches_event": Hash::Sha384.of(event.data) == event.digest,
            "details": details(event).unwrap_or_else(|_| json!({})),
        })
    };
    Ok(replay.entries.iter().filter(|event| (1..=4).contains(&event.index)).map(describe).collect())
}

fn details(event: &Event<'_>) -> Result<Value> {
    let mut reader = Reader::new(tdx::CCEL, event.data);
    let text = match event.kind {
        BOOT_APPLICATION => return Ok(json!({ "device_paths": files(reader)? })),
        EVENT_TAG => reader.take(4).and_then(|_| reader.le_sized(4))?,
        _ => event.data,
    };
    Ok(str::from_utf8(text).map_or(json!({}), |text| json!({ "string": text.trim_end_matches('\0') })))
}

/// The file nodes in the device path of a UEFI_IMAGE_LOAD_EVENT.
fn files(mut reader: Reader<'_>) -> Result<Vec<String>> {
    const FILE_NODE: [u8; 2] = [4, 4];
    let mut files = Vec::new();
    reader.take(4 * 8)?;
    while !reader.rest().is_empty() {
        let (kind, len) = (reader.array()?, reader.le(2)?);
        let units = reader
            .take(len.saturating_sub(4))?
            .chunks_exact(2)
            .map(|pair| u16::from_le_bytes([pair[0], pair[1]]));
        let name = String::from_utf16_lossy(&units.take_while(|unit| *unit != 0).collect::<Vec<_>>());
        files.extend((kind == FILE_NODE).then(|| format!("File({name})")));
    }
    Ok(files)
}
