//! Text as people really save it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Code, Result};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and gives every line a plain `\n`.
pub fn decode(bytes: &[u8]) -> Result<String> {
    // Every format that we read starts with ASCII, so a zero in the first two bytes means UTF-16.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let body = &bytes[mark..];
    let text = encoding.decode_without_bom_handling_and_without_replacement(body).ok_or_else(|| {
        let (lossy, _) = encoding.decode_without_bom_handling(body);
        let line = lossy.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER)).unwrap_or(0) + 1;
        Code::BadInput.because(format!("line {line} is not {} text; save the file as UTF-8", encoding.name()))
    })?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Escapes control characters other than newlines, so that text from elsewhere cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() && letter != '\n' {
            out.extend(letter.escape_default())
        } else {
            out.push(letter)
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        for text in ["a = \"é\"\r\nb\r\n", "\u{feff}a = \"é\"\nb\r"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = \"é\"\nb\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_not_guessed() {
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().detail.starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn escapes_terminal_controls() {
        assert_eq!(printable("a\x1b[2J\nb"), "a\\u{1b}[2J\nb");
    }
}
