//! The usual spelling of header names on HTTP/1.
//!
//! Letter case means nothing in a name, but devices and old libraries look for `Content-Length` or
//! `ETag` in just that form. The `http` crate keeps names in lower case, and hyper can only
//! capitalise each word.

/// The names that are not simply spelled with a capital for each word.
const IRREGULAR: [&str; 33] = [
    "CDN-Cache-Control",
    "CDN-Loop",
    "Content-ID",
    "Content-MD5",
    "DASL",
    "DAV",
    "DNT",
    "ETag",
    "MIME-Version",
    "MS-Author-Via",
    "NEL",
    "P3P",
    "SOAPAction",
    "Sec-CH-UA",
    "Sec-GPC",
    "Sec-WebSocket-Accept",
    "Sec-WebSocket-Extensions",
    "Sec-WebSocket-Key",
    "Sec-WebSocket-Protocol",
    "Sec-WebSocket-Version",
    "TE",
    "True-Client-IP",
    "WWW-Authenticate",
    "X-CSRF-Token",
    "X-CSRFToken",
    "X-DNS-Prefetch-Control",
    "X-RateLimit-Limit",
    "X-RateLimit-Remaining",
    "X-RateLimit-Reset",
    "X-Real-IP",
    "X-Request-ID",
    "X-UA-Compatible",
    "X-XSS-Protection",
];

/// By first letter and by length, a bit for each place in [`IRREGULAR`] that has such a name. Most
/// names need no more than a look here, and the others one or two comparisons.
static CANDIDATES: [[u64; 32]; 32] = {
    let mut candidates = [[0; 32]; 32];
    let mut index = 0;
    while index < IRREGULAR.len() {
        let name = IRREGULAR[index].as_bytes();
        candidates[name[0] as usize % 32][name.len()] |= 1 << index;
        index += 1;
    }
    candidates
};

#[inline]
fn irregular_spelling(name: &[u8]) -> Option<&'static [u8]> {
    let mut candidates = *CANDIDATES[*name.first()? as usize % 32].get(name.len())?;
    while candidates != 0 {
        let usual = IRREGULAR[candidates.trailing_zeros() as usize].as_bytes();
        if usual.eq_ignore_ascii_case(name) {
            return Some(usual);
        }
        // This clears the lowest bit.
        candidates &= candidates - 1;
    }
    None
}

/// Gives a header name in lower case its usual spelling, in place.
pub fn spell_header_name(name: &mut [u8]) {
    if let Some(usual) = irregular_spelling(name) {
        return name.copy_from_slice(usual);
    }
    let mut starts_word = true;
    for byte in name {
        if starts_word {
            byte.make_ascii_uppercase();
        }
        starts_word = *byte == b'-';
    }
}

/// Spells every name in the head of a response, and stops at its empty line.
pub(crate) fn spell_head(mut head: &mut [u8]) {
    while let Some(line_end) = find_line_end(head) {
        head = &mut head[line_end + 1..];
        let Some(name_length) = spell_short_name(head).or_else(|| spell_any_name(head)) else {
            return;
        };
        head = &mut head[name_length..];
    }
}

/// Spells the name at the start of `line`, and gives its length.
fn spell_any_name(line: &mut [u8]) -> Option<usize> {
    let length = line
        .iter()
        .position(|byte| matches!(byte, b':' | b'\r'))
        .filter(|length| *length > 0)?;
    spell_header_name(&mut line[..length]);
    Some(length)
}

// A byte at a time, spelling would take 3% of a hit. So the functions below take 16 bytes as one
// number, in which the top bit of each byte says whether that byte is of interest.

const TOP_BITS: u128 = in_each_byte(0x80);

const fn in_each_byte(byte: u8) -> u128 {
    u128::from_le_bytes([byte; 16])
}

fn bytes_equal_to(wanted: u8, bytes: u128) -> u128 {
    let differences = bytes ^ in_each_byte(wanted);
    !(((differences & !TOP_BITS) + !TOP_BITS) | differences) & TOP_BITS
}

fn lower_case_letters(bytes: u128) -> u128 {
    let at_least = |byte: u8| (bytes & !TOP_BITS) + in_each_byte(0x80 - byte);
    at_least(b'a') & !at_least(b'z' + 1) & !bytes & TOP_BITS
}

/// The same as [`spell_any_name`], for a regular name of under 16 bytes.
fn spell_short_name(line: &mut [u8]) -> Option<usize> {
    let start: &mut [u8; 16] = line.first_chunk_mut()?;
    let bytes = u128::from_le_bytes(*start);
    let colons = bytes_equal_to(b':', bytes);
    let length = colons.trailing_zeros() as usize / 8;
    if colons == 0 || start[0] == b'\r' || irregular_spelling(&start[..length]).is_some() {
        return None;
    }
    let in_name = (colons - 1) & !colons;
    let word_starts = bytes_equal_to(b'-', bytes) << 8 | 0x80;
    let capitals = word_starts & in_name & lower_case_letters(bytes);
    // The two cases of a letter differ in the third bit from the top.
    *start = (bytes ^ capitals >> 2).to_le_bytes();
    Some(length)
}

fn find_line_end(text: &[u8]) -> Option<usize> {
    let (chunks, rest) = text.as_chunks::<16>();
    for (number, chunk) in chunks.iter().enumerate() {
        let line_ends = bytes_equal_to(b'\n', u128::from_le_bytes(*chunk));
        if line_ends != 0 {
            return Some(number * 16 + line_ends.trailing_zeros() as usize / 8);
        }
    }
    rest.iter()
        .position(|byte| *byte == b'\n')
        .map(|at| chunks.len() * 16 + at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_get_their_usual_spelling_and_values_stay() {
        let mut head =
            b"HTTP/1.1 200 a: b\r\netag: a-b\r\nx-a-: te: c\r\nwww-authenticate: x\r\n\r\nbody: a"
                .to_vec();
        spell_head(&mut head);
        let expected =
            "HTTP/1.1 200 a: b\r\nETag: a-b\r\nX-A-: te: c\r\nWWW-Authenticate: x\r\n\r\nbody: a";
        assert_eq!(String::from_utf8(head).unwrap(), expected);
    }

    #[test]
    fn the_quick_way_spells_as_the_plain_one_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let length = random.usize(1..16);
            let name: Vec<u8> = (0..length)
                .map(|_| *random.choice(b"--az`|~9^\xe1").unwrap())
                .collect();
            let mut quick = [&name[..], b": a-b: and-so-on"].concat();
            let mut plain = quick.clone();
            assert_eq!(
                (spell_short_name(&mut quick), spell_any_name(&mut plain)),
                (Some(length), Some(length))
            );
            assert_eq!(quick, plain);
        }
    }
}
