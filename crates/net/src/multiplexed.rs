//! What HTTP/2 and HTTP/3 have in common, and HTTP/1 does otherwise.

use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use ringcdn_config::Limits;

use crate::{Body, LocalReply};

/// The requests that one connection may have open.
pub(crate) const MAX_STREAMS: u32 = 128;
/// The limit is the same as on HTTP/1, so that a peer accepts whatever a client may send.
const MAX_HEADERS: usize = 100;

/// The limit on a request's head that the client is told, which counts 32 bytes for each field.
/// What is a little over the configured limits is still read, and gets a page that names the limit.
pub(crate) fn max_head_size(limits: &Limits) -> usize {
    limits.url_size + limits.header_size + 2 * 32 * MAX_HEADERS
}

/// Makes the head of a request fit for HTTP/1.1, unless it is past the limits.
pub(crate) fn prepare<B>(request: &mut Request<B>, limits: &Limits) -> Result<(), LocalReply> {
    join_cookies(request.headers_mut());
    LocalReply::unless_within(request, limits)?;
    if request.headers().len() > MAX_HEADERS {
        return Err(LocalReply::headers_too_large(limits.header_size));
    }
    Ok(())
}

/// Each cookie may come in a field of its own, which HTTP/1.1 does not allow (RFC 9113 §8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let cookies = headers.get_all(header::COOKIE);
    if cookies.iter().nth(1).is_some() {
        let joined = cookies
            .iter()
            .map(HeaderValue::as_bytes)
            .collect::<Vec<_>>()
            .join(&b"; "[..]);
        if let Ok(joined) = HeaderValue::try_from(joined) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

/// Takes the body from a response that may have none. On HTTP/1, hyper does that.
pub(crate) fn without_forbidden_body(
    mut response: Response<Body>,
    is_head: bool,
) -> Response<Body> {
    if is_head
        || matches!(
            response.status(),
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
        )
    {
        let length = std::mem::take(response.body_mut()).length();
        if let Some(length) = length.filter(|length| is_head && *length > 0) {
            response
                .headers_mut()
                .entry(header::CONTENT_LENGTH)
                .or_insert(length.into());
        }
    }
    response
}
