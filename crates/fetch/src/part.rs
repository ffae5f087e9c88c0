//! Whether an origin's response to a request for bytes is of the version that was asked for.

use http::StatusCode;
use ringcdn_rules::{ContentRange, Variant, is_encoded};

use crate::peer::VersionRef;
use crate::request::FetchRequest;
use crate::upstream::UpstreamResponse;

/// How a response relates to the version whose bytes were asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartMatch {
    /// It is of that version, and its body begins at this offset.
    From(u64),
    /// Nothing says that the object has changed, but this cannot be joined to it.
    Unusable,
    /// This client may not have it, which says nothing about the others.
    Denied,
    /// The object is gone, has changed, or is no longer the same for everyone.
    Changed,
}

impl PartMatch {
    /// Compares an origin's `response` with `version`.
    pub fn of(request: &FetchRequest, response: &UpstreamResponse, version: &VersionRef) -> Self {
        let Some(validator) = &version.validator else {
            return Self::Changed;
        };
        let status = response.status;
        let headers = &response.headers;
        match status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {}
            StatusCode::FORBIDDEN if !request.traits.authorized => return Self::Unusable,
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => return Self::Denied,
            StatusCode::BAD_REQUEST | StatusCode::RANGE_NOT_SATISFIABLE => return Self::Unusable,
            _ => return Self::Changed,
        }
        // Nothing if the response has no validator of that kind.
        let has_same_validator = validator.is_on(headers);
        let is_personal = request.exchange(status, headers).is_personal_part();
        // Some origins leave `Vary` out of a 206, which gives a fingerprint of zero.
        let varies_otherwise = ![0, version.varies].contains(&Variant::fingerprint(headers));
        if has_same_validator == Some(false) || is_personal || varies_otherwise {
            return Self::Changed;
        }
        if version.is_plain && is_encoded(headers) {
            return Self::Unusable;
        }

        // Lengths differ under one validator where an origin compresses only whole responses.
        let body_length = response.body.length();
        if status == StatusCode::OK {
            let is_whole = has_same_validator.is_some() && body_length == version.length;
            return if is_whole {
                Self::From(0)
            } else {
                Self::Unusable
            };
        }
        // A 206 need not repeat `Last-Modified`, since `If-Range` has already compared that.
        let is_confirmed = has_same_validator.is_some() || validator.is_date();
        match ContentRange::of_body(headers, body_length) {
            Some(range) if is_confirmed && Some(range.length) == version.length => {
                Self::From(range.part.start)
            }
            _ => Self::Unusable,
        }
    }
}
