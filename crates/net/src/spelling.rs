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

/// Spells every name in the head of a message, and stops at its empty line.
pub fn spell_head(mut head: &mut [u8]) {
    while let Some(line_end) = memchr::memchr(b'\n', head) {
        head = &mut head[line_end + 1..];
        let Some(length @ 1..) = memchr::memchr2(b':', b'\r', head) else {
            return;
        };
        spell_name(head, length);
        head = &mut head[length..];
    }
}

/// Gives the name in the first `length` bytes of `line`, which is in lower case, its usual spelling.
#[inline]
fn spell_name(line: &mut [u8], length: usize) {
    if let Some(usual) = irregular_spelling(&line[..length]) {
        return line[..length].copy_from_slice(usual);
    }
    line[0].make_ascii_uppercase();
    // A byte at a time, spelling would take 3% of a hit. With a fixed length and no branch, the
    // compiler takes 16 at once.
    let mut done = 1;
    while done < length
        && let Some(window) = line[done - 1..].first_chunk_mut::<17>()
    {
        let left = (length - done).min(16) as u8;
        let before = *window;
        for at in 0..16 {
            let byte = before[at + 1];
            let starts_word = (before[at] == b'-') & ((at as u8) < left);
            window[at + 1] = byte ^ (u8::from(starts_word & byte.is_ascii_lowercase()) << 5);
        }
        done += 16;
    }
    for at in done..length {
        if line[at - 1] == b'-' {
            line[at].make_ascii_uppercase();
        }
    }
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
    fn a_name_of_any_length_gets_a_capital_for_each_word() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let length = random.usize(1..50);
            let name: Vec<u8> = (0..length)
                .map(|_| *random.choice(b"--az`|~9^\xe1").unwrap())
                .collect();
            let value = &b": a-b: and-so-on-and-on"[..random.usize(..23)];
            let mut line = [&name[..], value].concat();
            spell_name(&mut line, length);
            let words = name.split(|byte| *byte == b'-').map(|word| {
                let (first, rest) = word.split_at(word.len().min(1));
                [&first.to_ascii_uppercase(), rest].concat()
            });
            let spelled = words.collect::<Vec<_>>().join(&b'-');
            assert_eq!(line, [&spelled, value].concat());
        }
    }
}
