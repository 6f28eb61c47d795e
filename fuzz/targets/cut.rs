//! Inputs that have several pieces, each of which can change its length.

const CUT: &[u8] = b"\n--cut--\n";

/// Each piece that `CUT` follows.
pub(crate) fn pieces(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = bytes.windows(CUT.len()).position(|window| window == CUT)?;
        let piece = &bytes[..end];
        bytes = &bytes[end + CUT.len()..];
        Some(piece)
    })
}
