//! Several ranges in one response, as `multipart/byteranges` (RFC 9110 §14.6).

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, HeaderValue, header};
use ringcdn_cache::Reader;
use ringcdn_net::{Body, Piece};
use ringcdn_rules::ContentRange;

enum Step {
    Text(Bytes),
    Seek(Range<u64>),
    /// The rest of the reader's range.
    Read,
}

/// `reader` is at the first of `parts`. The object's media type moves from `headers` into each
/// part.
pub(super) fn body(
    headers: &mut HeaderMap,
    reader: Box<Reader>,
    parts: &[Range<u64>],
    length: u64,
) -> Body {
    let boundary = format!("{:032x}", fastrand::u128(..));
    let multipart = HeaderValue::try_from(format!("multipart/byteranges; boundary={boundary}"))
        .expect("it is ASCII");
    let media_type = headers.insert(header::CONTENT_TYPE, multipart);
    let media_type = media_type
        .map(|value| [b"Content-Type: ", value.as_bytes(), b"\r\n"].concat())
        .unwrap_or_default();

    let mut steps = VecDeque::new();
    for (i, part) in parts.iter().enumerate() {
        let range = ContentRange {
            part: part.clone(),
            length,
        }
        .to_header();
        let start = format!("{}--{boundary}\r\n", if i == 0 { "" } else { "\r\n" });
        let text = [
            start.as_bytes(),
            &media_type,
            b"Content-Range: ",
            range.as_bytes(),
            b"\r\n\r\n",
        ]
        .concat();
        steps.push_back(Step::Text(text.into()));
        if i > 0 {
            steps.push_back(Step::Seek(part.clone()));
        }
        steps.push_back(Step::Read);
    }
    steps.push_back(Step::Text(format!("\r\n--{boundary}--\r\n").into()));
    let framing: u64 = steps
        .iter()
        .map(|step| {
            if let Step::Text(text) = step {
                text.len() as u64
            } else {
                0
            }
        })
        .sum();
    let total = framing + parts.iter().map(|part| part.end - part.start).sum::<u64>();

    let pieces = stream::try_unfold((reader, steps), |(mut reader, mut steps)| async move {
        while let Some(step) = steps.pop_front() {
            match step {
                Step::Text(text) => return Ok(Some((Piece::Bytes(text), (reader, steps)))),
                Step::Seek(part) => reader.seek(part),
                Step::Read => {
                    if let Some(piece) = reader.next().await? {
                        steps.push_front(Step::Read);
                        return Ok(Some((piece, (reader, steps))));
                    }
                }
            }
        }
        Ok(None)
    });
    Body::stream(Some(total), pieces)
}
