//! Bytes that are worked out from their offsets.

use bytes::Bytes;

/// No two of its 8-byte words are the same, so a slice in the wrong place changes the checksum.
pub(crate) fn noise(offset: u64, length: usize) -> Bytes {
    let skip = (offset % 8) as usize;
    let word = |index: u64| {
        (index + 1)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(29)
            .to_le_bytes()
    };
    let words: Vec<[u8; 8]> = (offset / 8..offset / 8 + (skip + length).div_ceil(8) as u64)
        .map(word)
        .collect();
    Bytes::from(words.into_flattened()).slice(skip..skip + length)
}
