//! Decides what an upstream's response means, given what was sent. These are pure functions.

use http::{HeaderMap, StatusCode};
use ringcdn_fetch::{FetchRequest, NextHop, Want};
use ringcdn_rules::{
    ContentRange, Credentials, NotStored, Storable, StrongValidator, Timestamp, accepts_ranges,
    confirms, is_failure,
};
use ringcdn_store::{SLICE, STRIPE};

use super::candidate::{Candidate, Extent};
use super::plan::Plan;
use crate::outage::covers_failure;

/// An object that cannot be fetched in parts is fetched whole for a range only up to this size.
const MAX_LENGTH_FOR_A_RANGE: u64 = 4 * STRIPE;

/// What the origin was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SentRequest {
    /// [`Want::Head`] goes out as a range for the first slice.
    pub(super) want: Want,
    /// Whether it had the validators of a stale copy.
    pub(super) is_conditional: bool,
    /// False if the origin's ranges or validators have proved unreliable for this URL.
    pub(super) may_stripe: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Meaning {
    /// The stale copy still stands, with the new headers.
    Refresh,
    /// It is new content with this status.
    Content(StatusCode, Extent),
    /// It is of no use, but the response to this other request may be.
    AskAgain(SentRequest),
    /// No fill can serve a range of this URL, so the client's own has to go to the origin.
    OwnRange,
}

/// `stale` are the headers of the copy that the request's validators came from.
pub(super) fn interpret(
    sent_request: SentRequest,
    stale: Option<&HeaderMap>,
    status: StatusCode,
    headers: &HeaderMap,
    body_length: Option<u64>,
) -> Meaning {
    // Without a strong validator, nothing would show that two ranges are of one version.
    let can_stripe = || sent_request.may_stripe && StrongValidator::of(headers).is_some();
    let ask_for_body = SentRequest {
        want: Want::Body,
        ..sent_request
    };
    match (status, stale, sent_request.want) {
        (StatusCode::NOT_MODIFIED, Some(stale), _) if confirms(headers, stale) => Meaning::Refresh,
        (StatusCode::NOT_MODIFIED, Some(_), _) => Meaning::AskAgain(SentRequest {
            is_conditional: false,
            ..sent_request
        }),
        // An empty object has no first slice.
        (StatusCode::RANGE_NOT_SATISFIABLE, _, Want::Head) => Meaning::AskAgain(ask_for_body),
        (StatusCode::PARTIAL_CONTENT, _, Want::Head) => {
            let Some(ContentRange { part, length }) = ContentRange::of(headers) else {
                return Meaning::OwnRange;
            };
            let is_usable = ContentRange::of_body(headers, body_length).is_some();
            let striped = is_usable && can_stripe();
            if part != (0..length.min(SLICE)) || (!striped && length > MAX_LENGTH_FOR_A_RANGE) {
                Meaning::OwnRange
            } else if !is_usable {
                Meaning::AskAgain(SentRequest {
                    may_stripe: false,
                    ..ask_for_body
                })
            } else if !striped && length > SLICE {
                Meaning::AskAgain(ask_for_body)
            } else {
                Meaning::Content(
                    StatusCode::OK,
                    Extent {
                        length: Some(length),
                        sent: Some(part.end),
                        striped,
                    },
                )
            }
        }
        _ => {
            // A 200 to a request for the first slice shows that ranges are ignored, whatever the
            // headers say.
            let takes_ranges = sent_request.want == Want::Body && accepts_ranges(headers);
            let striped =
                status == StatusCode::OK && body_length.is_some() && takes_ranges && can_stripe();
            Meaning::Content(
                status,
                Extent {
                    length: body_length,
                    sent: body_length,
                    striped,
                },
            )
        }
    }
}

pub(super) enum Verdict {
    /// Everybody may have it, on these terms.
    Store(Storable),
    /// It could be stored, were it not for the request's credentials. These headers ask without
    /// them.
    FetchAnonymously(HeaderMap),
    /// It is for the leader alone, or a failure.
    DoNotStore(NotStored),
}

/// What a node brings to its verdict besides the caching rules.
pub(super) struct NodeFacts {
    /// The longest object that the store could hold.
    pub(super) room: u64,
    /// False if a request without credentials has lately got something else.
    pub(super) may_fetch_anonymously: bool,
    pub(super) now: Timestamp,
}

pub(super) fn judge(
    request: &FetchRequest,
    plan: &Plan,
    candidate: &Candidate,
    node: &NodeFacts,
) -> Verdict {
    let exchange = request.exchange(candidate.status, &candidate.headers);
    let by_the_rules = if candidate.is_shared {
        exchange.anonymous_verdict(node.now, candidate.age)
    } else {
        exchange.verdict(node.now, candidate.age)
    };
    let terms = match by_the_rules {
        Ok(terms) => terms,
        Err(reason) => {
            if reason == NotStored::NoLifetime
                && request.credentials != Credentials::None
                && node.may_fetch_anonymously
                && exchange.needs_anonymous_fetch(node.now)
                && let Some(headers) = exchange.anonymous_request()
            {
                return Verdict::FetchAnonymously(headers);
            }
            return Verdict::DoNotStore(reason);
        }
    };
    // An error that may be stored must not take the place of a good copy that can cover for it.
    if is_failure(candidate.status)
        && plan
            .stale
            .as_ref()
            .is_some_and(|stale| covers_failure(request, stale, node.now))
    {
        return Verdict::DoNotStore(NotStored::Status);
    }
    // An entry node can share what is too large for it, since it can get the bytes again from the
    // owner.
    let is_too_large = candidate
        .payload
        .unstriped_length()
        .is_some_and(|length| length > node.room);
    if is_too_large && plan.next_hop == NextHop::Parent {
        return Verdict::DoNotStore(NotStored::TooLarge);
    }
    Verdict::Store(terms)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;

    use super::super::candidate::Payload;
    use super::*;
    use crate::tests::kit::{START, headers, request};

    const FOR_BODY: SentRequest = SentRequest {
        want: Want::Body,
        is_conditional: false,
        may_stripe: true,
    };
    const FOR_HEAD: SentRequest = SentRequest {
        want: Want::Head,
        ..FOR_BODY
    };
    const LONG: u64 = 3 * SLICE;

    #[test]
    fn a_response_is_read_in_the_light_of_what_was_sent() {
        let content = |length, sent, striped| {
            Meaning::Content(
                StatusCode::OK,
                Extent {
                    length,
                    sent,
                    striped,
                },
            )
        };
        let first_slice_of =
            |length: u64| format!("content-range: bytes 0-{}/{length}\n", SLICE - 1);
        let tagged = "etag: \"a\"\naccept-ranges: bytes";
        let unsteady = SentRequest {
            may_stripe: false,
            ..FOR_BODY
        };
        for (sent_request, status, text, body_length, expected) in [
            (
                FOR_BODY,
                200,
                tagged.into(),
                Some(LONG),
                content(Some(LONG), Some(LONG), true),
            ),
            (
                FOR_BODY,
                200,
                tagged.into(),
                None,
                content(None, None, false),
            ),
            (
                FOR_BODY,
                200,
                "accept-ranges: bytes".into(),
                Some(LONG),
                content(Some(LONG), Some(LONG), false),
            ),
            (
                unsteady,
                200,
                tagged.into(),
                Some(LONG),
                content(Some(LONG), Some(LONG), false),
            ),
            (
                FOR_HEAD,
                200,
                tagged.into(),
                Some(LONG),
                content(Some(LONG), Some(LONG), false),
            ),
            (
                FOR_HEAD,
                206,
                first_slice_of(LONG) + tagged,
                Some(SLICE),
                content(Some(LONG), Some(SLICE), true),
            ),
            (
                FOR_HEAD,
                206,
                first_slice_of(LONG),
                Some(SLICE),
                Meaning::AskAgain(FOR_BODY),
            ),
            (
                FOR_HEAD,
                206,
                first_slice_of(LONG) + tagged,
                Some(77),
                Meaning::AskAgain(unsteady),
            ),
            (
                FOR_HEAD,
                206,
                first_slice_of(5 * STRIPE),
                Some(SLICE),
                Meaning::OwnRange,
            ),
            (
                FOR_HEAD,
                206,
                "content-range: bytes 5-9/99".into(),
                Some(5),
                Meaning::OwnRange,
            ),
            (
                FOR_HEAD,
                416,
                String::new(),
                Some(0),
                Meaning::AskAgain(FOR_BODY),
            ),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            assert_eq!(
                interpret(sent_request, None, status, &headers(&text), body_length),
                expected,
                "{status} {text}"
            );
        }
    }

    #[test]
    fn a_304_refreshes_only_the_copy_that_it_names() {
        let sent_request = SentRequest {
            is_conditional: true,
            ..FOR_BODY
        };
        let stale = headers("etag: \"a\"");
        let meaning = |text| {
            interpret(
                sent_request,
                Some(&stale),
                StatusCode::NOT_MODIFIED,
                &headers(text),
                Some(0),
            )
        };
        assert_eq!(meaning("etag: \"a\""), Meaning::Refresh);
        assert_eq!(meaning("etag: \"b\""), Meaning::AskAgain(FOR_BODY));
    }

    #[test]
    fn a_lifetime_that_the_origin_did_not_give_needs_an_anonymous_fetch() {
        let old_file = "last-modified: Mon, 01 Jan 2001 00:00:00 GMT";
        for (asked_with, response, may_fetch_anonymously, expected) in [
            ("", old_file, true, "store"),
            ("cookie: a=1", old_file, true, "anonymously"),
            ("cookie: a=1", old_file, false, "no-lifetime"),
            ("cookie: a=1", "cache-control: max-age=60", true, "store"),
            (
                "cookie: a=1",
                "cache-control: private, max-age=60",
                true,
                "private",
            ),
        ] {
            let request = request("/", asked_with);
            let payload = Payload::Whole(Bytes::new());
            let candidate =
                Candidate::from_origin(StatusCode::OK, headers(response), Duration::ZERO, payload);
            let node = NodeFacts {
                room: SLICE,
                may_fetch_anonymously,
                now: START,
            };
            let verdict = match judge(
                &request,
                &Plan::new(&request, NextHop::Parent, None),
                &candidate,
                &node,
            ) {
                Verdict::Store(_) => "store",
                Verdict::FetchAnonymously(headers) if !headers.contains_key("cookie") => {
                    "anonymously"
                }
                Verdict::FetchAnonymously(_) => "with the cookie again",
                Verdict::DoNotStore(reason) => reason.as_str(),
            };
            assert_eq!(verdict, expected, "{asked_with} {response}");
        }
    }
}
