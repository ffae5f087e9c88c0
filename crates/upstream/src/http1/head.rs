//! Writing the head of a request, and reading that of a response. It does no I/O.

use std::io::Write;
use std::mem::MaybeUninit;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use httparse::{ParserConfig, Status};
use ringcdn_fetch::{ErrorKind, UpstreamError};
use ringcdn_net::spell_head;

use super::framing::Framing;

const MAX_HEADERS: usize = 256;
const COMPRESSIONS: [&str; 7] = [
    "br",
    "compress",
    "deflate",
    "gzip",
    "x-compress",
    "x-gzip",
    "zstd",
];
/// Room for the headers that are added later: `Via`, `Age` and `Cache-Status`.
const ADDED_LATER: usize = 3;

/// The head of a request, as changes to the fields that came to this node, so that those need no
/// copy. None are for one connection.
pub(crate) struct RequestHead<'a> {
    pub(crate) method: &'a Method,
    /// In two parts: an origin's prefix, and the rest.
    pub(crate) url: [&'a str; 2],
    pub(crate) given: &'a HeaderMap,
    pub(crate) left_out: Vec<HeaderName>,
    /// They take the place of given ones with their names.
    pub(crate) added: HeaderMap,
}

impl RequestHead<'_> {
    /// Moves the given lines of a list to `added`, and gives that, for the list to be extended
    /// there.
    pub(crate) fn with_list(&mut self, name: HeaderName) -> &mut HeaderMap {
        for line in self.given.get_all(&name) {
            self.added.append(name.clone(), line.clone());
        }
        &mut self.added
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let stays = |name| {
            self.added
                .keys()
                .chain(&self.left_out)
                .all(|other| other != name)
        };
        self.given
            .iter()
            .filter(move |(name, _)| stays(*name))
            .chain(&self.added)
    }

    /// `body` is nothing if there is none, and otherwise its length if that is known. Only it
    /// decides the framing, so that no header can make the server see another request in the body.
    pub(crate) fn write(&self, body: Option<Option<u64>>) -> Result<Vec<u8>, UpstreamError> {
        if self
            .url
            .iter()
            .any(|part| part.bytes().any(|byte| byte <= b' ' || byte == 0x7f))
        {
            return Err(ErrorKind::BadPath.into());
        }
        let mut out = Vec::with_capacity(768);
        let mut has_length = false;
        for part in [
            self.method.as_str(),
            " ",
            self.url[0],
            self.url[1],
            " HTTP/1.1\r\n",
        ] {
            out.extend_from_slice(part.as_bytes());
        }
        for (name, value) in self.fields() {
            match *name {
                header::CONTENT_LENGTH | header::TRANSFER_ENCODING => has_length = true,
                _ => write_field(&mut out, name, value),
            }
        }
        // A request that stated a length and has no body still states one, since some servers want
        // it for a POST.
        let body = if body.is_none() && has_length {
            Some(Some(0))
        } else {
            body
        };
        match body {
            Some(Some(length)) => drop(write!(out, "Content-Length: {length}\r\n")),
            Some(None) => out.extend_from_slice(b"Transfer-Encoding: chunked\r\n"),
            None => {}
        }
        out.extend_from_slice(b"\r\n");
        // Old servers look for `Host` in just that form.
        spell_head(&mut out);
        Ok(out)
    }
}

fn write_field(out: &mut Vec<u8>, name: &HeaderName, value: &HeaderValue) {
    out.extend_from_slice(name.as_str().as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// The head of a response. It has a `Content-Length` only if it answers a HEAD, since a body knows
/// its own.
#[derive(Debug)]
pub(crate) struct ResponseHead {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
}

#[derive(Debug)]
pub(crate) enum ParsedHead {
    Interim(StatusCode),
    Final {
        head: ResponseHead,
        framing: Framing,
        stays_open: bool,
    },
}

impl ParsedHead {
    /// Takes a head from the start of `input`, once all of it is there. Old servers are lax in what
    /// they send.
    pub(crate) fn take(input: &mut BytesMut, is_head: bool) -> Result<Option<Self>, UpstreamError> {
        if input.is_empty() {
            return Ok(None);
        }
        let mut fields = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut []);
        let parsed = ParserConfig::default()
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .parse_response_with_uninit_headers(&mut response, input, &mut fields);
        let Status::Complete(length) = parsed.map_err(|_| ErrorKind::Malformed)? else {
            return Ok(None);
        };
        let opening = Self::of(&response, &input[..length], is_head).ok_or(ErrorKind::Malformed)?;
        input.advance(length);
        Ok(Some(opening))
    }

    /// `response` has been parsed from `text`.
    fn of(response: &httparse::Response<'_, '_>, text: &[u8], is_head: bool) -> Option<Self> {
        let status = StatusCode::from_u16(response.code?).ok()?;
        if status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS {
            return Some(Self::Interim(status));
        }
        // The values share one copy, so that they do not keep the read buffer alive.
        let copy = Bytes::copy_from_slice(text);
        let mut fields = FramingFields::default();
        let mut headers = HeaderMap::with_capacity(response.headers.len() + ADDED_LATER);
        for field in response.headers.iter() {
            let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
            if fields.note(&name, field.value, is_head) {
                continue;
            }
            let start = if field.value.is_empty() {
                0
            } else {
                field.value.as_ptr().addr() - text.as_ptr().addr()
            };
            let value =
                HeaderValue::from_maybe_shared(copy.slice(start..start + field.value.len()));
            headers.append(name, value.ok().or_else(|| unfolded(field.value))?);
        }
        let is_old = response.version == Some(0);
        let framing = match (fields.is_chunked, fields.length) {
            _ if is_head || matches!(status.as_u16(), 101 | 204 | 304) => Framing::ENDED,
            (Some(_), _) if is_old || fields.is_transformed => return None,
            (Some(true), _) if fields.has_unknown_coding => return None,
            (Some(true), _) => Framing::ChunkSize,
            (Some(false), _) | (None, None) => Framing::UntilClosed,
            (None, Some(length)) => Framing::Sized(length?),
        };
        // With both a length and a coding, the server may have meant the body to end elsewhere
        // (§6.1).
        let is_unclear = fields.is_chunked.is_some() && fields.length.is_some();
        let stays_open = (!is_old || fields.keeps_alive)
            && !(fields.closes
                || is_unclear
                || framing == Framing::UntilClosed
                || status.is_informational());
        Some(Self::Final {
            head: ResponseHead { status, headers },
            framing,
            stays_open,
        })
    }
}

/// What the fields of a response say about its framing and its connection.
#[derive(Default)]
struct FramingFields {
    /// The inner `None` stands for lengths that are invalid or differ.
    length: Option<Option<u64>>,
    /// Whether the last transfer coding is that, if there are any.
    is_chunked: Option<bool>,
    /// A transfer coding has changed the body's bytes. None was asked for, and the field is not
    /// passed on to say so.
    is_transformed: bool,
    /// Alone, such a coding is taken for a mistake in the field.
    has_unknown_coding: bool,
    closes: bool,
    keeps_alive: bool,
}

impl FramingFields {
    /// Returns whether there is no more to the field than has been noted.
    fn note(&mut self, name: &HeaderName, value: &[u8], is_head: bool) -> bool {
        let members = || value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        match *name {
            header::CONTENT_LENGTH => {
                for length in members().map(number) {
                    self.length = Some(if self.length.is_none_or(|earlier| earlier == length) {
                        length
                    } else {
                        None
                    });
                }
                !is_head
            }
            header::TRANSFER_ENCODING => {
                for coding in members() {
                    let coding = coding
                        .split(|byte| *byte == b';')
                        .next()
                        .unwrap_or_default()
                        .trim_ascii();
                    let is_among = |names: &[&str]| {
                        names
                            .iter()
                            .any(|it| coding.eq_ignore_ascii_case(it.as_bytes()))
                    };
                    self.is_transformed |= is_among(&COMPRESSIONS);
                    self.has_unknown_coding |= !is_among(&["chunked", "identity", ""]);
                    // Only as the last coding does it say where the body ends, and its framing
                    // would be taken for content.
                    self.is_transformed |=
                        self.is_chunked == Some(true) && !is_among(&["chunked", ""]);
                    if !coding.is_empty() {
                        self.is_chunked = Some(is_among(&["chunked"]));
                    }
                }
                self.is_chunked.get_or_insert(false);
                false
            }
            header::CONNECTION => {
                self.closes |= members().any(|option| option.eq_ignore_ascii_case(b"close"));
                self.keeps_alive |=
                    members().any(|option| option.eq_ignore_ascii_case(b"keep-alive"));
                value.eq_ignore_ascii_case(b"keep-alive")
            }
            _ => false,
        }
    }
}

/// Parses ASCII digits. It rejects the largest values, which stand for an unknown length here.
fn number(text: &[u8]) -> Option<u64> {
    if !text.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let digits = std::str::from_utf8(text).ok()?;
    digits.parse::<i64>().ok().map(i64::cast_unsigned)
}

/// A value that goes over several lines (§5.2).
fn unfolded(value: &[u8]) -> Option<HeaderValue> {
    let lines: Vec<&[u8]> = value
        .split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .collect();
    HeaderValue::try_from(lines.join(&b' ')).ok()
}
