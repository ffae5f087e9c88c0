//! Validators: judging a client's conditions, and revalidating a stored response (§4.3).

use std::time::Duration;

use http::{HeaderMap, HeaderValue, header};

use crate::Timestamp;

/// What a request's conditions make of a stored 2xx response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precondition {
    /// Serve it as if there were no conditions.
    Proceed,
    /// Answer 304.
    NotModified,
    /// `If-Match` or `If-Unmodified-Since` does not hold here, and only the origin may say so
    /// (§4.3.2).
    AskOrigin,
}

/// Judges a request's conditions against the headers of a stored response.
pub fn preconditions(request: &HeaderMap, stored: &HeaderMap) -> Precondition {
    let etag = stored.get(header::ETAG).map(HeaderValue::as_bytes);
    let modified = || Timestamp::in_header(stored, header::LAST_MODIFIED);
    let any_tag = |name, same: fn(&[u8], &[u8]) -> bool| {
        let mut tags = request
            .get_all(name)
            .into_iter()
            .flat_map(|line| entity_tags(line.as_bytes()));
        tags.any(|tag| tag == b"*" || etag.is_some_and(|etag| same(tag, etag)))
    };
    let holds = if request.contains_key(header::IF_MATCH) {
        any_tag(header::IF_MATCH, |a, b| a == b && !is_weak(a))
    } else {
        let limit = Timestamp::in_header(request, header::IF_UNMODIFIED_SINCE);
        limit.is_none_or(|limit| modified().is_some_and(|modified| modified <= limit))
    };
    let unchanged = if request.contains_key(header::IF_NONE_MATCH) {
        any_tag(header::IF_NONE_MATCH, |a, b| opaque(a) == opaque(b))
    } else {
        Timestamp::in_header(request, header::IF_MODIFIED_SINCE).is_some_and(|since| {
            modified()
                .or_else(|| Timestamp::in_header(stored, header::DATE))
                .is_some_and(|time| time <= since)
        })
    };
    match (holds, unchanged) {
        (false, _) => Precondition::AskOrigin,
        (true, true) => Precondition::NotModified,
        (true, false) => Precondition::Proceed,
    }
}

/// Unlike in other lists, a backslash in an entity tag escapes nothing.
fn entity_tags(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let separates = move |byte: &u8| {
        quoted ^= *byte == b'"';
        *byte == b',' && !quoted
    };
    line.split(separates).map(<[u8]>::trim_ascii)
}

fn is_weak(etag: &[u8]) -> bool {
    etag.starts_with(b"W/") || etag.starts_with(b"w/")
}

fn opaque(etag: &[u8]) -> &[u8] {
    if is_weak(etag) { &etag[2..] } else { etag }
}

/// Makes `request` conditional on the stored response's validators (§4.3.1).
pub fn ask_if_changed(request: &mut HeaderMap, stored: &HeaderMap) {
    for (validator, condition) in [
        (header::ETAG, header::IF_NONE_MATCH),
        (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
    ] {
        if let Some(value) = stored.get(validator) {
            request.insert(condition, value.clone());
        }
    }
}

/// Whether a 304 is about the stored response, and so may update it (§4.3.4).
pub fn confirms(not_modified: &HeaderMap, stored: &HeaderMap) -> bool {
    let modified = |headers| Timestamp::in_header(headers, header::LAST_MODIFIED);
    match (not_modified.get(header::ETAG), stored.get(header::ETAG)) {
        (Some(new), Some(old)) => opaque(new.as_bytes()) == opaque(old.as_bytes()),
        _ => modified(not_modified)
            .zip(modified(stored))
            .is_none_or(|(new, old)| new == old),
    }
}

/// Replaces stored fields with those of a 304, except the ones that describe the stored bytes
/// (§3.2).
pub fn update_from_304(stored: &mut HeaderMap, not_modified: &HeaderMap) {
    for name in not_modified.keys() {
        if !matches!(
            name.as_str(),
            "content-length" | "content-encoding" | "content-range" | "content-md5" | "etag"
        ) {
            stored.remove(name);
            for value in not_modified.get_all(name) {
                stored.append(name, value.clone());
            }
        }
    }
}

/// A validator that promises the very same bytes, so that separate fetches can be joined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StrongValidator(pub HeaderValue);

impl StrongValidator {
    /// A strong `ETag` or, with no `ETag` at all, a `Last-Modified` well before `Date`: a file can
    /// change twice within a second, and clocks differ (RFC 9110 §8.8.2.2).
    pub fn of(response: &HeaderMap) -> Option<Self> {
        if let Some(etag) = response.get(header::ETAG) {
            return if !etag.is_empty() && !is_weak(etag.as_bytes()) {
                Some(Self(etag.clone()))
            } else {
                None
            };
        }
        let date = Timestamp::in_header(response, header::DATE)?;
        let settled = date.since(Timestamp::in_header(response, header::LAST_MODIFIED)?)
            >= Duration::from_secs(60);
        if settled {
            response.get(header::LAST_MODIFIED).cloned().map(Self)
        } else {
            None
        }
    }

    /// Whether `response` carries this validator. Nothing if it carries none to compare.
    pub fn is_on(&self, response: &HeaderMap) -> Option<bool> {
        response
            .get(if self.is_date() {
                header::LAST_MODIFIED
            } else {
                header::ETAG
            })
            .map(|value| *value == self.0)
    }

    /// A 206 may leave out `Last-Modified`, but not `ETag` (RFC 9110 §15.3.7).
    pub fn is_date(&self) -> bool {
        self.0.to_str().ok().and_then(Timestamp::parse).is_some()
    }
}

/// Whether the request's `If-Range`, if any, lets its `Range` apply (RFC 9110 §13.1.5).
pub(crate) fn if_range_holds(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else {
        return true;
    };
    match Timestamp::in_header(request, header::IF_RANGE) {
        Some(date) => {
            Timestamp::in_header(stored, header::LAST_MODIFIED) == Some(date)
                && Timestamp::in_header(stored, header::DATE).is_some_and(|sent| sent > date)
        }
        None => !is_weak(condition.as_bytes()) && stored.get(header::ETAG) == Some(condition),
    }
}

/// Whether the request header `name` asks for a part of a response, or makes it conditional.
#[doc(hidden)]
#[inline]
pub fn is_range_or_condition(name: &header::HeaderName) -> bool {
    matches!(
        *name,
        header::RANGE
            | header::IF_RANGE
            | header::IF_NONE_MATCH
            | header::IF_MODIFIED_SINCE
            | header::IF_MATCH
            | header::IF_UNMODIFIED_SINCE
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::headers;

    const STORED: &str = "ETag: \"a,b\"\nLast-Modified: @-100\nDate: @0";

    #[test]
    fn conditions_are_judged_in_their_order_of_precedence() {
        for (request, expected) in [
            (
                "If-None-Match: \"x\\\", W/\"a,b\"",
                Precondition::NotModified,
            ),
            ("If-None-Match: *", Precondition::NotModified),
            (
                "If-None-Match: \"x\"\nIf-Modified-Since: @0",
                Precondition::Proceed,
            ),
            ("If-Modified-Since: @-100", Precondition::NotModified),
            ("If-Modified-Since: @-101", Precondition::Proceed),
            ("If-Modified-Since: yesterday", Precondition::Proceed),
            (
                "If-Match: \"a,b\"\nIf-Unmodified-Since: @-200",
                Precondition::Proceed,
            ),
            ("If-Match: W/\"a,b\"", Precondition::AskOrigin),
            ("If-Unmodified-Since: @-200", Precondition::AskOrigin),
        ] {
            assert_eq!(
                preconditions(&headers(request), &headers(STORED)),
                expected,
                "{request}"
            );
        }
    }

    #[test]
    fn a_304_updates_only_the_answer_that_it_names() {
        let mut stored = headers("ETag: \"a\"\nContent-Encoding: gzip\nX-A: 1\nX-A: 2\nX-B: 1");
        assert!(!confirms(&headers("ETag: \"b\""), &stored));
        let not_modified =
            headers("ETag: W/\"a\"\nContent-Encoding: br\nContent-Length: 0\nX-A: 3");
        assert!(confirms(&not_modified, &stored));
        update_from_304(&mut stored, &not_modified);
        assert_eq!(
            stored,
            headers("ETag: \"a\"\nContent-Encoding: gzip\nX-A: 3\nX-B: 1")
        );
    }

    #[test]
    fn only_strong_validators_join_fetches_or_satisfy_if_range() {
        let strong = |response| StrongValidator::of(&headers(response)).is_some();
        assert!(strong(STORED) && strong("Last-Modified: @-60\nDate: @0"));
        assert!(
            !strong("Last-Modified: @-5\nDate: @0")
                && !strong("ETag: W/\"a\"\nLast-Modified: @-99\nDate: @0")
        );
        let holds = |request| if_range_holds(&headers(request), &headers(STORED));
        assert!(holds("") && holds("If-Range: \"a,b\"") && holds("If-Range: @-100"));
        assert!(
            !holds("If-Range: W/\"a,b\"")
                && !holds("If-Range: \"old\"")
                && !holds("If-Range: @-99")
        );
    }
}
