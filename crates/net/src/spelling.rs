//! The usual spelling of header names on HTTP/1.
//!
//! Letter case means nothing in a name, but devices and old libraries look for `Content-Length` or `ETag` in just that
//! form. The `http` crate keeps names in lower case, and hyper can only capitalise each word.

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

/// For each first letter, a bit for each length that an irregular name has. Most names need no more than a look here.
const IRREGULAR_LENGTHS: [u32; 32] = {
    let mut lengths = [0; 32];
    let mut index = 0;
    while index < IRREGULAR.len() {
        let name = IRREGULAR[index].as_bytes();
        lengths[name[0] as usize % 32] |= 1 << name.len();
        index += 1;
    }
    lengths
};

/// Gives a header name in lower case its usual spelling, in place.
pub fn spell_header_name(name: &mut [u8]) {
    let Some(first) = name.first() else { return };
    if IRREGULAR_LENGTHS[*first as usize % 32].unbounded_shr(name.len() as u32) & 1 == 1
        && let Some(usual) = IRREGULAR.iter().find(|usual| usual.as_bytes().eq_ignore_ascii_case(name))
    {
        return name.copy_from_slice(usual.as_bytes());
    }
    name[0].make_ascii_uppercase();
    for at in 1..name.len() {
        if name[at - 1] == b'-' {
            name[at].make_ascii_uppercase();
        }
    }
}

/// Spells every name in the head of a response, and stops at its empty line.
pub(crate) fn spell_head(mut head: &mut [u8]) {
    while let Some(line_end) = memchr::memchr(b'\n', head) {
        head = &mut head[line_end + 1..];
        let Some(colon @ 1..) = head.iter().position(|byte| matches!(byte, b':' | b'\r')) else { return };
        let (name, rest) = head.split_at_mut(colon);
        spell_header_name(name);
        head = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_get_their_usual_spelling_and_values_stay() {
        let mut head =
            b"HTTP/1.1 200 a: b\r\netag: a-b\r\nx-a-: te: c\r\nwww-authenticate: x\r\n\r\nbody: a".to_vec();
        spell_head(&mut head);
        let expected = "HTTP/1.1 200 a: b\r\nETag: a-b\r\nX-A-: te: c\r\nWWW-Authenticate: x\r\n\r\nbody: a";
        assert_eq!(String::from_utf8(head).unwrap(), expected);
    }
}
