//! Decides which part of an object a request gets. A hit and a miss both go by this.

use std::ops::Range;

use http::{HeaderMap, Method, StatusCode};
use ringcdn_fetch::{OPEN_END, ObjectFetch, Stage, Want};
use ringcdn_rules::{
    ContentRange, Precondition, RangeRequest, RequestTraits, Selection, preconditions,
};
use ringcdn_store::{BLOCK, Object, STRIPE};

/// What a request gets of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Portion {
    /// The body from its start up to this offset. For a client that is all of it.
    UpTo(u64),
    /// One range, as a 206.
    Range(ContentRange),
    /// Several ranges, as a multipart 206.
    Ranges {
        /// In the order in which they are sent.
        parts: Vec<Range<u64>>,
        /// Of the whole object.
        length: u64,
    },
    /// No byte that was asked for exists: a 416.
    Unsatisfiable {
        /// Of the whole object.
        length: u64,
    },
    /// The headers alone, for a HEAD.
    HeadOnly,
    /// The client has it already: a 304.
    NotModified,
    /// The peer has this version: a 304 with every header, so that it can replace its head and need
    /// not merge.
    SameVersion,
}

impl Portion {
    /// `stored` are the object's headers. Nothing if the request has a precondition that only the
    /// origin can judge.
    pub(crate) fn for_client(
        method: &Method,
        request: &HeaderMap,
        traits: &RequestTraits,
        status: StatusCode,
        stored: &HeaderMap,
        length: Option<u64>,
    ) -> Option<Self> {
        // Conditions apply only to a success (RFC 9110 §13.2.1).
        if traits.conditional && status.is_success() {
            match preconditions(request, stored) {
                Precondition::Proceed => {}
                Precondition::NotModified => return Some(Self::NotModified),
                Precondition::AskOrigin => return None,
            }
        }
        Some(match length {
            _ if method == Method::HEAD => Self::HeadOnly,
            Some(length) if traits.ranged => Self::by_ranges(request, status, stored, length),
            _ => Self::UpTo(length.unwrap_or(OPEN_END)),
        })
    }

    /// Applies the `Range` and `If-Range` of a GET to a response with a body of `length` bytes.
    pub fn by_ranges(
        request: &HeaderMap,
        status: StatusCode,
        response: &HeaderMap,
        length: u64,
    ) -> Self {
        let selection = match RangeRequest::of(request) {
            Some(ranges) if status == StatusCode::OK => ranges.select(request, response, length),
            _ => Selection::Whole,
        };
        match selection {
            Selection::Whole => Self::UpTo(length),
            Selection::Unsatisfiable => Self::Unsatisfiable { length },
            Selection::Parts(parts) => match &parts[..] {
                [part] => Self::Range(ContentRange {
                    part: part.clone(),
                    length,
                }),
                _ => Self::Ranges { parts, length },
            },
        }
    }

    /// For a peer that wants the object itself. It asks for any later bytes as it needs them.
    pub(crate) fn for_peer(fetch: ObjectFetch, stage: Stage, object: &Object) -> Self {
        if fetch.have == Some(object.head.version) {
            return Self::SameVersion;
        }
        let Some(length) = object.length() else {
            return Self::UpTo(OPEN_END);
        };
        // What cannot be fetched in parts has to be whole at the owner in each tier.
        let is_for_an_entry_node = stage == Stage::Owner;
        let must_be_whole =
            !object.is_striped() && (fetch.want == Want::Body || !is_for_an_entry_node);
        Self::UpTo(match fetch.want {
            _ if must_be_whole || length <= BLOCK => length,
            Want::Body => length.min(STRIPE),
            Want::Head => 0,
        })
    }

    /// The first bytes that have to be read for it, if it has a body.
    pub(crate) fn first_range(&self) -> Option<Range<u64>> {
        match self {
            Self::UpTo(end) => Some(0..*end),
            Self::Range(range) => Some(range.part.clone()),
            Self::Ranges { parts, .. } => parts.first().cloned(),
            Self::Unsatisfiable { .. } | Self::HeadOnly | Self::NotModified | Self::SameVersion => {
                None
            }
        }
    }
}
