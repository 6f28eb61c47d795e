//! Evidence files as tools really save them.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use keyvouch_protocol::text;

/// Fewer printable bytes before zeros could be chance.
const SHORTEST_TEXT: usize = 64;
const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);

/// The bytes of a binary file that may have been saved as hex or base64.
///
/// No report, quote or certificate is made of those alphabets alone, so this never misreads one.
pub fn binary(saved: Vec<u8>) -> Vec<u8> {
    let unpadded = &saved[..saved.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
    let is_text = unpadded.len() >= SHORTEST_TEXT
        && unpadded.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace());
    let decoded = text::decode(if is_text { unpadded } else { &saved }).ok().and_then(|text| {
        let packed: String = text.split_ascii_whitespace().collect();
        let base64 = |alphabet| GeneralPurpose::new(alphabet, ANY_PADDING).decode(&packed).ok();
        let digits = packed.strip_prefix("0x").unwrap_or(&packed);
        hex::decode(digits)
            .ok()
            .or_else(|| base64(&alphabet::STANDARD))
            .or_else(|| base64(&alphabet::URL_SAFE))
    });
    decoded.unwrap_or(saved)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hex_and_base64_give_the_raw_bytes() {
        let raw = b"\x02\x00\x00\x00\xfb\xff";
        for saved in
            [&raw[..], b"02000000FBFF\r\n", b"0x02000000fbff", b"AgAA\nAPv/\n", b"\xef\xbb\xbfAgAAAPv_"]
        {
            assert_eq!(binary(saved.to_vec()), raw);
        }
    }
}
