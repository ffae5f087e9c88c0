//! Turns a file into text, whichever editor saved it.

use std::io::{self, Read};
use std::path::Path;

const MAX_FILE_SIZE: u64 = 256 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.
///
/// Bytes of another encoding become U+FFFD. They do no harm in a comment, and the reader refuses
/// them in a value.
pub fn read(path: &Path) -> io::Result<String> {
    decode(read_bytes(path)?)
}

pub(crate) fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE_SIZE + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other("it is larger than 256 MiB"));
    }
    Ok(bytes)
}

pub(crate) fn decode(bytes: Vec<u8>) -> io::Result<String> {
    let text = match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
        [0x1f, 0x8b, ..] => {
            return Err(io::Error::other(
                "it is compressed. Unpack it first, as with zcat.",
            ));
        }
        _ => String::from_utf8_lossy(&bytes).into_owned(),
    };
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\u{1a}', '\0']);
    Ok(text
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

/// Replaces the typographic spaces that pasting from a web page leaves outside strings, where TOML
/// would refuse them although nobody can see them.
pub(crate) fn plain_spaces(text: &str) -> String {
    let mut quote = None;
    let mut escaped = false;
    let plain = |c: char| {
        match (quote, c) {
            (_, '\n') => quote = None,
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if c == open && !escaped => quote = None,
            (None, '\u{200b}' | '\u{feff}') => return ' ',
            (None, _) if c.is_whitespace() => return ' ',
            _ => {}
        }
        escaped = quote == Some('"') && c == '\\' && !escaped;
        c
    };
    text.chars().map(plain).collect()
}
