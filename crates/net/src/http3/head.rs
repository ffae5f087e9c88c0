//! From a field section to the head of a request, and from the head of a response to a frame.

use std::cell::RefCell;
use std::time::SystemTime;

use bytes::Bytes;
use http::uri::{self, Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri, Version, header};

use super::frames::{FrameHeader, HEADERS};
use super::qpack::{self, Decoder, Field, Undecodable};

/// What each field counts for in the size of a head, besides its text (RFC 9114 §4.2.2).
const FIELD_OVERHEAD: usize = 32;
/// Far more than a request may have once its cookies are joined, and fewer than a map can hold.
const MAX_FIELDS: usize = 4096;

/// Why a field section is no request.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Undecodable,
    TooLarge,
    /// With a sentence for the client.
    Malformed(&'static str),
}

impl From<Undecodable> for Fault {
    fn from(_: Undecodable) -> Self {
        Self::Undecodable
    }
}

#[derive(Default)]
struct PseudoFields {
    method: Option<Bytes>,
    scheme: Option<Bytes>,
    authority: Option<Bytes>,
    path: Option<Bytes>,
}

/// The rules are those of RFC 9114 §4.2 and §4.3.
pub(super) fn read_request(section: Bytes, max_size: usize) -> Result<Request<()>, Fault> {
    const BAD_URL: Fault = Fault::Malformed("The request has no valid URL.");
    let (pseudo, headers) = read_fields(section, max_size)?;
    let method = pseudo.method.and_then(|it| Method::from_bytes(&it).ok());
    let method = method.ok_or(Fault::Malformed("The request has no valid method."))?;

    let host = headers.get(header::HOST).map(HeaderValue::as_bytes);
    let authority = match (pseudo.authority, host) {
        (Some(authority), Some(host)) if authority != host => {
            return Err(Fault::Malformed("The request names two different hosts."));
        }
        (Some(authority), _) => Authority::from_maybe_shared(authority),
        (None, host) => Authority::try_from(host.unwrap_or_default()),
    };
    let mut url = uri::Parts::default();
    url.authority = Some(authority.map_err(|_| BAD_URL)?);
    if method != Method::CONNECT {
        let scheme = pseudo.scheme.ok_or(BAD_URL)?;
        let path = pseudo.path.filter(|it| it.starts_with(b"/") || it == "*");
        let path = PathAndQuery::from_maybe_shared(path.ok_or(BAD_URL)?);
        url.scheme = Some(Scheme::try_from(&scheme[..]).map_err(|_| BAD_URL)?);
        url.path_and_query = Some(path.map_err(|_| BAD_URL)?);
    }

    let mut request = Request::new(());
    *request.method_mut() = method;
    *request.uri_mut() = Uri::from_parts(url).map_err(|_| BAD_URL)?;
    *request.version_mut() = Version::HTTP_3;
    *request.headers_mut() = headers;
    Ok(request)
}

pub(super) fn read_trailers(section: Bytes, max_size: usize) -> Result<HeaderMap, Fault> {
    Ok(read_fields(section, max_size)?.1)
}

fn read_fields(section: Bytes, max_size: usize) -> Result<(PseudoFields, HeaderMap), Fault> {
    const BAD_HEADER: Fault = Fault::Malformed("The request has a header that is not valid.");
    let mut decoder = Decoder::new(section)?;
    let mut pseudo = PseudoFields::default();
    let mut headers = HeaderMap::new();
    let mut size = 0;
    while let Some(Field { name, value }) = decoder.next_field()? {
        size += name.len() + value.len() + FIELD_OVERHEAD;
        if size > max_size || headers.len() >= MAX_FIELDS {
            return Err(Fault::TooLarge);
        }
        let slot = match &name[..] {
            b":method" => &mut pseudo.method,
            b":scheme" => &mut pseudo.scheme,
            b":authority" => &mut pseudo.authority,
            b":path" => &mut pseudo.path,
            _ => {
                // The check for HTTP/2 lets a quote pass, which HTTP/1.1 does not.
                let is_lower_case = !name.iter().any(u8::is_ascii_uppercase);
                let name = HeaderName::from_bytes(&name).map_err(|_| BAD_HEADER)?;
                let is_bad_te = name == header::TE && !value.eq_ignore_ascii_case(b"trailers");
                if !is_lower_case || is_about_the_connection(&name) || is_bad_te {
                    return Err(BAD_HEADER);
                }
                let value = HeaderValue::from_maybe_shared(value).map_err(|_| BAD_HEADER)?;
                headers
                    .try_append(name, value)
                    .map_err(|_| Fault::TooLarge)?;
                continue;
            }
        };
        if slot.replace(value).is_some() || !headers.is_empty() {
            return Err(BAD_HEADER);
        }
    }
    Ok((pseudo, headers))
}

fn is_about_the_connection(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection" | "keep-alive" | "proxy-connection" | "transfer-encoding" | "upgrade"
    )
}

/// The length that a request states for its body.
pub(super) fn content_length(headers: &HeaderMap) -> Result<Option<u64>, Fault> {
    let mut values = headers.get_all(header::CONTENT_LENGTH).into_iter();
    let Some(first) = values.next() else {
        return Ok(None);
    };
    let is_plain = first.as_bytes().iter().all(u8::is_ascii_digit);
    match first.to_str().ok().and_then(|it| it.parse().ok()) {
        Some(length) if is_plain && values.all(|other| other == first) => Ok(Some(length)),
        _ => Err(Fault::Malformed("The request has no valid Content-Length.")),
    }
}

/// A HEADERS frame. Without a `status` it has trailers.
pub(super) fn write(status: Option<StatusCode>, headers: &HeaderMap) -> Vec<u8> {
    let pseudo = status.iter().map(|it| (":status", it.as_str().as_bytes()));
    let fields = headers
        .iter()
        .filter(|(name, _)| !is_about_the_connection(name))
        .map(|(name, value)| (name.as_str(), value.as_bytes()));
    thread_local! {
        static SECTION: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    SECTION.with_borrow_mut(|section| {
        section.clear();
        qpack::encode(pseudo.chain(fields), section);
        // There is room for the header of a DATA frame too.
        let mut frame = Vec::with_capacity(section.len() + 16);
        let length = section.len() as u64;
        FrameHeader {
            kind: HEADERS,
            length,
        }
        .write(&mut frame);
        frame.extend_from_slice(section);
        frame
    })
}

/// The value for `Date`.
pub(super) fn date() -> HeaderValue {
    HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now())).expect("a date is ASCII")
}

#[cfg(test)]
mod tests {
    use super::*;

    const GET: [(&str, &str); 4] = [
        (":method", "GET"),
        (":scheme", "https"),
        (":authority", "a.test"),
        (":path", "/a?b"),
    ];

    fn read(fields: &[(&str, &str)]) -> Result<Request<()>, Fault> {
        let mut section = Vec::new();
        let fields = fields.iter().map(|(name, value)| (*name, value.as_bytes()));
        qpack::encode(fields, &mut section);
        let request = read_request(section.into(), 1000)?;
        content_length(request.headers()).map(|_| request)
    }

    #[test]
    fn what_could_mean_two_things_to_an_origin_is_malformed() {
        assert_eq!(read(&GET).unwrap().uri(), "https://a.test/a?b");
        for extra in [
            &[(":path", "/other")][..],
            &[(":status", "200")],
            &[("host", "b.test")],
            &[("Upper", "case")],
            &[("a\"b", "c")],
            &[("a", "b\r\nc: d")],
            &[("transfer-encoding", "chunked")],
            &[("connection", "cookie")],
            &[("te", "gzip")],
            &[("content-length", "+1")],
            &[("content-length", "1"), ("content-length", "2")],
        ] {
            let outcome = read(&[&GET, extra].concat());
            assert!(matches!(outcome, Err(Fault::Malformed(_))), "{extra:?}");
        }
        for path in ["", "a", "/a b", "/a\r\nb"] {
            let outcome = read(&[&GET[..3], &[(":path", path)]].concat());
            assert!(matches!(outcome, Err(Fault::Malformed(_))), "{path:?}");
        }
        for missing in 0..GET.len() {
            let outcome = read(&[&GET[..missing], &GET[missing + 1..]].concat());
            assert!(matches!(outcome, Err(Fault::Malformed(_))), "{missing}");
        }
    }

    #[test]
    fn a_few_bytes_cannot_stand_for_a_large_head() {
        let many = [&GET[..], &[("accept", "*/*"); 30]].concat();
        assert_eq!(read(&many).unwrap_err(), Fault::TooLarge);
    }
}
