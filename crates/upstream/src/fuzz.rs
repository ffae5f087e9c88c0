//! The responses of servers, for the fuzzer.

use bytes::BytesMut;
use http::HeaderMap;

use crate::http1::{ParsedHead, Step};

/// A response has to mean the same in one read as in many.
pub fn response(bytes: &[u8]) {
    assert_eq!(
        read_response(bytes, bytes.len().max(1)),
        read_response(bytes, 1 + bytes.len() / 50)
    );
}

/// Its fields, its body and what follows that, if it is valid and whole.
fn read_response(bytes: &[u8], part: usize) -> Option<(HeaderMap, Vec<u8>, Vec<u8>)> {
    let mut parts = bytes.chunks(part);
    let mut input = BytesMut::new();
    let mut body = Vec::new();
    let (head, mut framing) = loop {
        match ParsedHead::take(&mut input, false).ok()? {
            Some(ParsedHead::Final { head, framing, .. }) => break (head, framing),
            Some(ParsedHead::Interim(_)) => {}
            None => input.extend(parts.next()?),
        }
    };
    loop {
        match framing.step(&mut input) {
            Step::Bytes(bytes) => body.extend(bytes),
            Step::Trailers(lines) => drop(crate::trailers::parse(&lines)),
            Step::More => match parts.next() {
                Some(part) => input.extend(part),
                None if framing.close() => {}
                None => return None,
            },
            Step::End => {
                return Some((
                    head.headers,
                    body,
                    input.iter().chain(parts.flatten()).copied().collect(),
                ));
            }
            Step::Malformed => return None,
        }
    }
}
