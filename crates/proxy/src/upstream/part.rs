//! Whether an origin's answer to a request for bytes is of the pinned version.

use http::StatusCode;
use ringcdn_rules::{ContentRange, Variant, is_encoded};

use super::Answer;
use crate::job::Job;
use crate::protocol::Pin;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// It is, and its body begins at this offset.
    From(u64),
    /// Nothing says that the object has changed, but this cannot be joined to it.
    Unusable,
    /// This client may not have it, which says nothing about the others.
    Denied,
    /// The object is gone, has changed, or is no longer the same for everyone.
    Other,
}

impl Part {
    pub(crate) fn of(job: &Job, answer: &Answer, pin: &Pin) -> Self {
        let (status, response) = (answer.head.status, &answer.head.headers);
        let Some(validator) = &pin.validator else { return Self::Other };
        match status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {}
            StatusCode::FORBIDDEN if !job.traits.authorized => return Self::Unusable,
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => return Self::Denied,
            StatusCode::BAD_REQUEST | StatusCode::RANGE_NOT_SATISFIABLE => return Self::Unusable,
            _ => return Self::Other,
        }
        let is_same = validator.is_on(response);
        let is_personal = job.exchange(status, response).is_personal_part();
        if is_same == Some(false) || is_personal || ![0, pin.varies].contains(&Variant::fingerprint(response))
        {
            return Self::Other;
        }
        if pin.is_plain && is_encoded(response) {
            return Self::Unusable;
        }
        // Lengths differ under one validator where an origin compresses only whole answers.
        let range = ContentRange::of_body(response, answer.body.length());
        match range.filter(|_| status == StatusCode::PARTIAL_CONTENT) {
            Some(range) if Some(range.length) == pin.length && (is_same.is_some() || validator.is_date()) => {
                Self::From(range.part.start)
            }
            None if status == StatusCode::OK && is_same.is_some() && answer.body.length() == pin.length => {
                Self::From(0)
            }
            _ => Self::Unusable,
        }
    }
}
