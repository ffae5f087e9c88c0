//! Byte ranges (RFC 9110 §14).

use std::num::NonZeroUsize;
use std::ops::Range;

use http::{HeaderMap, HeaderValue, header};
use http_range_header::{SyntacticallyCorrectRange as Spec, parse_range_header_with_max_ranges};

use crate::fields::list;
use crate::validators::if_range_holds;

/// A request for more ranges than this gets the whole object.
const MAX_PARTS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// A valid `Range` header.
#[derive(Clone, Debug)]
pub struct RangeRequest(Vec<Spec>);

/// What to send of an object.
#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    /// All of it, since the ranges do not apply.
    Whole,
    /// At least one range. None is empty, and no two overlap.
    Parts(Vec<Range<u64>>),
    /// None of the ranges lies within it.
    Unsatisfiable,
}

impl RangeRequest {
    /// Nothing if the header is absent, or is malformed and so to be ignored.
    pub fn of(request: &HeaderMap) -> Option<Self> {
        let text = request.get(header::RANGE)?.to_str().ok()?;
        let specs = parse_range_header_with_max_ranges(text, MAX_PARTS)
            .ok()?
            .into_ranges();
        if specs
            .iter()
            .all(|spec| !matches!(spec, Spec::Indexed(first, last) if first > last))
        {
            Some(Self(specs))
        } else {
            None
        }
    }

    /// `bytes=0-`, which players send when they mean to read it all.
    pub fn is_everything(&self) -> bool {
        self.0 == [Spec::FromStart(0)]
    }

    /// Whether it asks for one range only.
    pub fn is_single(&self) -> bool {
        self.0.len() == 1
    }

    /// Applies the ranges and the request's `If-Range` to a stored 200 response of `length` bytes.
    pub fn select(&self, request: &HeaderMap, stored: &HeaderMap, length: u64) -> Selection {
        // An empty object has no byte to name, yet its last n bytes are satisfiable (RFC 9110
        // §14.1.2).
        let suffix_of_nothing = length == 0
            && self
                .0
                .iter()
                .any(|spec| matches!(spec, Spec::FromLast(1..)));
        if suffix_of_nothing || !if_range_holds(request, stored) {
            return Selection::Whole;
        }
        let resolve = |spec: &Spec| match *spec {
            Spec::FromStart(first) => first..length,
            Spec::FromLast(count) => length.saturating_sub(count)..length,
            Spec::Indexed(first, last) => first..last.saturating_add(1).min(length),
        };
        let parts: Vec<Range<u64>> = self
            .0
            .iter()
            .map(resolve)
            .filter(|part| !part.is_empty())
            .collect();
        if parts.is_empty() {
            Selection::Unsatisfiable
        } else {
            Selection::Parts(without_overlap(parts))
        }
    }
}

/// Keeps the order asked for, unless parts overlap. Those are merged, so that no byte is sent
/// twice.
fn without_overlap(parts: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let mut merged = parts.clone();
    merged.sort_by_key(|part| part.start);
    merged.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    if merged.len() == parts.len() {
        parts
    } else {
        merged
    }
}

/// Whether a response says that its origin takes byte ranges.
pub fn accepts_ranges(response: &HeaderMap) -> bool {
    list(response, header::ACCEPT_RANGES).any(|unit| unit.eq_ignore_ascii_case("bytes"))
}

/// The `Content-Range` of a 206.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    /// The bytes that the response holds.
    pub part: Range<u64>,
    /// The length of the whole object.
    pub length: u64,
}

impl ContentRange {
    /// Nothing unless it names one valid range of a known length.
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let (unit, rest) = response
            .get(header::CONTENT_RANGE)?
            .to_str()
            .ok()?
            .split_once(' ')?;
        let (part, length) = rest.split_once('/')?;
        let (first, last) = part.split_once('-')?;
        let [first, last, length] =
            [first, last, length].map(|number| number.trim().parse::<i64>().ok());
        let first = first?;
        let last = last?;
        let length = length?;
        let is_valid =
            unit.eq_ignore_ascii_case("bytes") && 0 <= first && first <= last && last < length;
        if is_valid {
            Some(Self {
                part: first as u64..last as u64 + 1,
                length: length as u64,
            })
        } else {
            None
        }
    }

    /// Like [`Self::of`], and also nothing unless the body is known to be as long as the range.
    /// Some servers compress the bytes of a 206 and keep its `Content-Range`. With a chunked body
    /// that would show only at its end, when the bytes have already been stored and sent.
    pub fn of_body(response: &HeaderMap, body_length: Option<u64>) -> Option<Self> {
        Self::of(response).filter(|range| body_length == Some(range.part.end - range.part.start))
    }

    /// The header's value.
    pub fn to_header(&self) -> HeaderValue {
        let mut text = String::with_capacity(32);
        let Range { start, end } = self.part;
        for (before, number) in [("bytes ", start), ("-", end - 1), ("/", self.length)] {
            text.push_str(before);
            text.push_str(itoa::Buffer::new().format(number));
        }
        HeaderValue::try_from(text).expect("digits are ASCII")
    }
}

#[cfg(test)]
#[allow(clippy::single_range_in_vec_init)]
mod tests {
    use super::*;
    use crate::testing::headers;

    fn select(range: &str, length: u64) -> Selection {
        let request = headers(&format!("Range: {range}"));
        RangeRequest::of(&request).map_or(Selection::Whole, |ranges| {
            ranges.select(&request, &HeaderMap::new(), length)
        })
    }

    #[test]
    fn every_form_selects_the_right_bytes() {
        for (range, parts) in [
            ("bytes=0-0", vec![0..1]),
            ("bytes=90-", vec![90..100]),
            ("bytes=-10", vec![90..100]),
            ("bytes=-500", vec![0..100]),
            ("bytes=50-18446744073709551615", vec![50..100]),
            ("BYTES=20-29, 0-9, 200-", vec![20..30, 0..10]),
            ("bytes=20-29,0-25,-1", vec![0..30, 99..100]),
        ] {
            assert_eq!(select(range, 100), Selection::Parts(parts), "{range}");
        }
    }

    #[test]
    fn ranges_past_the_end_are_unsatisfiable_and_malformed_ones_ignored() {
        for (range, length) in [("bytes=100-", 100), ("bytes=-0", 100), ("bytes=0-", 0)] {
            assert_eq!(select(range, length), Selection::Unsatisfiable, "{range}");
        }
        let too_many = format!("bytes={}", ["0-0"; 65].join(","));
        for range in ["bytes=5-4", "bytes=", "bytes=a-", "lines=1-2", &too_many] {
            assert_eq!(select(range, 100), Selection::Whole, "{range}");
        }
        assert_eq!(select("bytes=-5", 0), Selection::Whole);
    }

    #[test]
    fn content_range_is_read_only_when_it_makes_sense() {
        let read = |text: &str| ContentRange::of(&headers(&format!("Content-Range: {text}")));
        assert_eq!(
            read("bytes 5-9/10"),
            Some(ContentRange {
                part: 5..10,
                length: 10
            })
        );
        assert!(
            ["bytes 5-10/10", "bytes 5-9/*", "bytes */10", "bytes 9-5/10"]
                .iter()
                .all(|text| read(text).is_none())
        );
    }
}
