//! Whether a body is the right one: the known bytes if they are known, and else the same as others
//! got.

use std::collections::HashMap;
use std::hash::Hasher;
use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;
use twox_hash::XxHash3_64;

/// Past this many, further objects are checked for their length alone.
const MAX_REMEMBERED: usize = 2_000_000;

/// A checksum of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(pub(crate) u64);

impl Digest {
    /// The digest of a body that consists of these parts.
    pub fn of(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut hasher = XxHash3_64::new();
        parts
            .into_iter()
            .for_each(|part| hasher.write(part.as_ref()));
        Self(hasher.finish())
    }
}

/// The right body for a path, where that is known.
pub type ExpectedBodies = Arc<dyn Fn(&str) -> Option<Digest> + Send + Sync>;

pub(crate) struct Checker {
    truth: Option<ExpectedBodies>,
    known: Mutex<HashMap<String, Option<Digest>>>,
    seen: Mutex<HashMap<u64, Digest>>,
}

impl Checker {
    pub(crate) fn new(truth: Option<ExpectedBodies>) -> Self {
        Self {
            truth,
            known: Mutex::default(),
            seen: Mutex::default(),
        }
    }

    pub(crate) fn expected(&self, url: &str) -> Option<Digest> {
        let truth = self.truth.as_ref()?;
        let path = url.split('?').next()?;
        let mut known = self.known.lock();
        match known.get(path) {
            Some(digest) => *digest,
            None if known.len() >= MAX_REMEMBERED => truth(path),
            None => *known.entry(path.to_owned()).or_insert(truth(path)),
        }
    }

    /// hyper has seen to it that the body is as long as it was said to be.
    pub(crate) fn is_right(
        &self,
        host: &str,
        url: &str,
        status: StatusCode,
        headers: &HeaderMap,
        body: Digest,
    ) -> bool {
        if let Some(expected) = self.expected(url)
            && status != StatusCode::PARTIAL_CONTENT
        {
            return body == expected;
        }
        let field = |name| headers.get(name).map_or(&[][..], |value| value.as_bytes());
        let etag = field(header::ETAG);
        let version = match etag.starts_with(b"\"") {
            true => [etag, &[]],
            // A stored copy keeps the date of its fetch. Whatever was not stored may differ each
            // time.
            false if headers.contains_key(header::AGE) => {
                [field(header::DATE), field(header::LAST_MODIFIED)]
            }
            false => return true,
        };
        let subject = [
            host.as_bytes(),
            url.as_bytes(),
            status.as_str().as_bytes(),
            field(header::CONTENT_RANGE),
            field(header::CONTENT_ENCODING),
        ];
        let key = Digest::of(
            subject
                .into_iter()
                .chain(version)
                .flat_map(|part| [part, b"\n"]),
        )
        .0;
        let mut seen = self.seen.lock();
        if seen.len() < MAX_REMEMBERED {
            seen.entry(key).or_insert(body);
        }
        seen.get(&key).is_none_or(|first| *first == body)
    }
}
