//! The bytes of the request that hyper is parsing, since hyper does not show them. It does no I/O.

use percent_encoding::{AsciiSet, percent_encode};

/// What browsers escape in a URL and other clients send as it is, besides all that is not ASCII.
const ESCAPED: &AsciiSet = &AsciiSet::EMPTY.add(b'"').add(b'<').add(b'>').add(b'`');
/// What a quiet connection keeps of its buffer.
const KEPT: usize = 4096;

/// Follows a connection's input from one request's head to the next.
#[derive(Default)]
pub(super) struct Input {
    /// What has come since the end of the last request.
    bytes: Vec<u8>,
    /// What is still to come of the last request's body.
    body_left: u64,
    /// Where that request ends is not known, as after a chunked body. `bytes` is then only what
    /// came while the connection was idle, and may begin anywhere.
    has_lost_track: bool,
}

impl Input {
    pub(super) fn head(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn push(&mut self, bytes: &[u8], is_idle: bool) {
        let of_body = self.body_left.min(bytes.len() as u64);
        self.body_left -= of_body;
        if is_idle || !self.has_lost_track {
            self.bytes.extend_from_slice(&bytes[of_body as usize..]);
        }
    }

    /// hyper has parsed a request, with a body of `length` if that is known.
    pub(super) fn end_head(&mut self, length: Option<u64>) {
        match (head_length(&self.bytes), length) {
            (Some(head), Some(length)) if !self.has_lost_track => {
                let of_body = length.min((self.bytes.len() - head) as u64);
                self.bytes.drain(..head + of_body as usize);
                self.body_left = length - of_body;
            }
            _ => {
                self.bytes.clear();
                self.has_lost_track = true;
            }
        }
        self.bytes.shrink_to(KEPT);
    }

    /// Whether another request has begun to arrive.
    pub(super) fn has_more(&self) -> bool {
        !self.bytes.trim_ascii_start().is_empty()
    }

    /// For after hyper has refused a request. If its URL has bytes that should have been escaped,
    /// gives all that has come since the last request, with those escaped. It is to be read again
    /// from there.
    pub(super) fn take_escaped(&mut self) -> Option<Vec<u8>> {
        if self.has_lost_track {
            return None;
        }
        let request = self.bytes.trim_ascii_start();
        let start = request.iter().position(|byte| *byte == b' ')? + 1;
        let length = request[start..].iter().position(u8::is_ascii_whitespace)?;
        let (url, rest) = request[start..].split_at(length);
        let escaped = percent_encode(url, ESCAPED).to_string();
        if escaped.len() == url.len() {
            return None;
        }
        let again = [&request[..start], escaped.as_bytes(), rest].concat();
        self.bytes.clear();
        Some(again)
    }
}

/// Up to the end of the first empty line after the request line. As for hyper, a line may end in a
/// bare LF.
fn head_length(bytes: &[u8]) -> Option<usize> {
    let start = bytes
        .iter()
        .position(|byte| !matches!(byte, b'\r' | b'\n'))?;
    memchr::memchr_iter(b'\n', &bytes[start..]).find_map(|at| match bytes[start + at + 1..] {
        [b'\r', b'\n', ..] => Some(start + at + 3),
        [b'\n', ..] => Some(start + at + 2),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const POST: &[u8] = b"POST / HTTP/1.1\r\nContent-Length: 14\r\n\r\n";

    #[test]
    fn only_the_url_of_the_refused_request_is_escaped() {
        let all = [
            POST,
            b"GET /<body> \n\n",
            b"\r\nGET /caf\xe9?\"%22\" HTTP/1.1\nA: <\n\n",
        ]
        .concat();
        for first_read in POST.len()..all.len() {
            let mut input = Input::default();
            input.push(&all[..first_read], true);
            input.end_head(Some(14));
            input.push(&all[first_read..], false);
            assert_eq!(
                input.take_escaped().unwrap(),
                b"GET /caf%E9?%22%22%22 HTTP/1.1\nA: <\n\n"
            );
        }
    }

    #[test]
    fn what_may_be_part_of_a_body_is_never_read_again_as_a_request() {
        let mut input = Input::default();
        input.push(POST, true);
        input.end_head(None);
        input.push(b"GET /<body> HTTP/1.1\r\n\r\n", true);
        assert_eq!(input.take_escaped(), None);
    }
}
