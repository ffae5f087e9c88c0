//! What a node adds to its response to another.

use std::fmt::Write;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use ringcdn_purge::WriteId;
use ringcdn_rules::Timestamp;
use ringcdn_store::{Object, Version};

use super::words::{Words, to_header, write_value, write_word};

const OBJECT: HeaderName = HeaderName::from_static("ringcdn-object");
const SIGNAL: HeaderName = HeaderName::from_static("ringcdn-signal");
const WRITTEN: HeaderName = HeaderName::from_static("ringcdn-written");

/// Names a write in the response to it, so that each node on the way knows it again when the news
/// comes round.
pub fn write_write_id(headers: &mut HeaderMap, id: WriteId) {
    headers.insert(WRITTEN, id.0.into());
}

/// Removes what [`write_write_id`] has added.
pub fn take_write_id(headers: &mut HeaderMap) -> Option<WriteId> {
    headers
        .remove(WRITTEN)?
        .to_str()
        .ok()?
        .parse()
        .ok()
        .map(WriteId)
}

/// Marks a response to [`FetchKind::Object`](crate::FetchKind::Object) as the object itself. The
/// body is its first bytes, which may be all or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ObjectInfo {
    /// The id under which its slices are stored.
    pub version: Version,
    /// Exact, so that all tiers keep one lifetime: `Age` would be rounded, and count each wait
    /// again.
    pub age: Duration,
    /// Of the whole object, unless that is still arriving.
    pub length: Option<u64>,
    /// Whether each stripe has an owner of its own.
    pub striped: bool,
    /// It covers for a failure after a soft purge, and has to stay stale below.
    pub is_purged: bool,
    /// The peer has made sure that it does not depend on the requester's credentials. Older nodes
    /// do not say so.
    pub is_shared: bool,
}

impl ObjectInfo {
    /// Describes `object` as it is `now`.
    pub fn of(object: &Object, now: Timestamp) -> Self {
        Self {
            version: object.head.version,
            age: object.head.freshness.age(now),
            length: object.length(),
            striped: object.is_striped(),
            is_purged: object.head.freshness.is_purged,
            is_shared: object.head.freshness.suits_waiters(),
        }
    }

    /// Adds it to a response's headers.
    pub fn write(&self, headers: &mut HeaderMap) {
        let mut out = String::with_capacity(96);
        let _ = write!(
            out,
            "version={} age={}",
            self.version,
            self.age.as_millis() as u64
        );
        write_value(&mut out, "length", self.length);
        write_word(&mut out, "striped", self.striped);
        write_word(&mut out, "purged", self.is_purged);
        write_word(&mut out, "shared", self.is_shared);
        headers.insert(OBJECT, to_header(out));
    }

    /// Removes it from a response's headers. Nothing if it is absent or not understood.
    pub fn take(headers: &mut HeaderMap) -> Option<Self> {
        let header = headers.remove(OBJECT)?;
        let words = Words(header.to_str().ok()?);
        let age = Duration::from_millis(words.number("age")?);
        Some(Self {
            version: words.version()?,
            age,
            length: words.number("length"),
            striped: words.has("striped"),
            is_purged: words.has("purged"),
            is_shared: words.has("shared"),
        })
    }
}

/// A word with which a response tells the node that asked to go about it differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// That version can no longer be had.
    Changed,
    /// The origin ignores ranges, so ask the URL's owner for the object in one piece.
    NoRanges,
    /// Ranges of this object are not stored, so relay the client's own.
    OwnRange,
    /// Each client gets a response of its own, so release those who wait and ask for each.
    Unshared,
    /// A peek has found nothing.
    Absent,
    /// Its file does not have the site yet, so ask the next node.
    UnknownSite,
    /// It may lack some of the requester's purges, so pass them on and ask again.
    Behind,
    /// This response is for the one client, but the peer has a copy for those who wait. Older nodes
    /// ignore it.
    SharedCopy,
    /// The body is a node's own error page, which is about nobody and so can go to all who wait.
    /// Older nodes ignore it.
    ErrorPage,
}

impl Signal {
    fn as_str(self) -> &'static str {
        match self {
            Self::Changed => "changed",
            Self::NoRanges => "no-ranges",
            Self::OwnRange => "own-range",
            Self::Unshared => "unshared",
            Self::Absent => "absent",
            Self::UnknownSite => "unknown-site",
            Self::Behind => "behind",
            Self::SharedCopy => "shared-copy",
            Self::ErrorPage => "error-page",
        }
    }

    /// Adds it to a response's headers.
    pub fn write(self, headers: &mut HeaderMap) {
        headers.insert(SIGNAL, HeaderValue::from_static(self.as_str()));
    }

    /// Removes it from a response's headers. Nothing if it is absent or not understood.
    pub fn take(headers: &mut HeaderMap) -> Option<Self> {
        let header = headers.remove(SIGNAL)?;
        [
            Self::Changed,
            Self::NoRanges,
            Self::OwnRange,
            Self::Unshared,
            Self::Absent,
            Self::UnknownSite,
            Self::Behind,
            Self::SharedCopy,
            Self::ErrorPage,
        ]
        .into_iter()
        .find(|signal| header == signal.as_str())
    }
}
