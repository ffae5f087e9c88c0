//! What is stored: an object is a head and its content.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringcdn_purge::Stamp;
use ringcdn_rules::{CacheKey, FOR_THE_CDN, Freshness, Selector, Variant};

/// The unit in which bodies are buffered. A body of up to one block is stored with its head.
pub const BLOCK: u64 = 64 << 10;
/// The unit in which longer bodies are stored.
pub const SLICE: u64 = 1 << 20;
/// The slices of one stripe share an owner.
pub const STRIPE: u64 = 16 * SLICE;

/// `Age` and `Cache-Status`.
const ADDED_FIELDS: usize = 2;

/// The stored responses for one key, newest first.
pub type Variants = Arc<[Arc<Object>]>;

/// One stored response.
#[derive(Debug)]
pub struct Object {
    /// Its status, its headers and its terms.
    pub head: Head,
    /// Its body, or where that is.
    pub content: Content,
    pub(crate) noted_in_lap: AtomicU32,
    /// No purge up to this position has matched it.
    pub(crate) checked: AtomicU64,
}

/// All of an object but its body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    /// Its status.
    pub status: StatusCode,
    /// Without `Age`, `Content-Length` and `Cache-Status`, which are written for each response.
    pub fields: Fields,
    /// How long it may be served, and for what.
    pub freshness: Freshness,
    /// Which requests it fits.
    pub variant: Variant,
    /// The id of its body.
    pub version: Version,
    /// From just before it was asked for.
    pub stamp: Stamp,
}

/// An object's body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A body of up to one [`BLOCK`], which is kept with its head.
    Inline(Bytes),
    /// A longer one, which is kept in slices under the object's version.
    Sliced {
        /// Unknown only while the body is still arriving.
        length: Option<u64>,
        /// Whether the origin can give any range of it, so that each stripe can have its own owner.
        striped: bool,
    },
}

impl Object {
    /// An object that has been checked against the purges up to its stamp.
    pub fn new(head: Head, content: Content) -> Arc<Self> {
        Arc::new(Self {
            checked: head.stamp.position.into(),
            head,
            content,
            noted_in_lap: AtomicU32::new(u32::MAX),
        })
    }

    /// The length of its body, unless that is still arriving.
    pub fn length(&self) -> Option<u64> {
        match &self.content {
            Content::Inline(bytes) => Some(bytes.len() as u64),
            Content::Sliced { length, .. } => *length,
        }
    }

    /// Whether each of its stripes has an owner of its own.
    pub fn is_striped(&self) -> bool {
        matches!(self.content, Content::Sliced { striped: true, .. })
    }

    /// The memory that it takes, with the allocator's rounding.
    pub(crate) fn weight(&self) -> usize {
        let field = |(name, value): &(HeaderName, HeaderValue)| {
            size_of::<(HeaderName, HeaderValue)>() + name.as_str().len() + value.len()
        };
        let selector = |(_, value): &Selector| 64 + value.as_ref().map_or(0, |value| value.len());
        let body = if let Content::Inline(bytes) = &self.content {
            bytes.len()
        } else {
            0
        };
        let bytes = size_of::<Self>()
            + self.head.fields.all.iter().map(field).sum::<usize>()
            + self.head.variant.0.iter().map(selector).sum::<usize>()
            + body;
        bytes + bytes / 16 + 96
    }
}

/// Header fields, packed: a `HeaderMap` is larger, and its values keep the whole read buffer alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields {
    /// Those that are for the CDN alone come last.
    pub(crate) all: Box<[(HeaderName, HeaderValue)]>,
    for_clients: usize,
}

impl Fields {
    /// Copies the headers into one buffer.
    pub fn pack(headers: &HeaderMap) -> Self {
        let mut values = BytesMut::with_capacity(headers.values().map(HeaderValue::len).sum());
        headers
            .values()
            .for_each(|value| values.extend_from_slice(value.as_bytes()));
        let mut values = values.freeze();
        let mut all = Vec::with_capacity(headers.len());
        for (name, value) in headers {
            let packed = HeaderValue::from_maybe_shared(values.split_to(value.len()));
            all.push((name.clone(), packed.unwrap_or_else(|_| value.clone())));
        }
        all.sort_by_key(|(name, _)| FOR_THE_CDN.contains(name));
        Self {
            for_clients: all.partition_point(|(name, _)| !FOR_THE_CDN.contains(name)),
            all: all.into(),
        }
    }

    /// The headers that clients may see, in a map with room for those that are added to each
    /// response.
    pub fn for_clients(&self) -> HeaderMap {
        map_of(&self.all[..self.for_clients])
    }

    /// All of them, with room for those that are added to each response.
    pub fn to_map(&self) -> HeaderMap {
        map_of(&self.all)
    }
}

fn map_of(fields: &[(HeaderName, HeaderValue)]) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(fields.len() + ADDED_FIELDS);
    for (name, value) in fields {
        headers.append(name, value.clone());
    }
    headers
}

/// Names one exact sequence of bytes under a key. The node that fetched it from the origin assigns
/// it, and bytes are joined only under one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub(crate) u128);

impl Version {
    /// A version that no other fetch has. One derived from the validator would let slices from
    /// before an invalidation join a new head, where the origin has kept its `ETag`.
    pub fn unique() -> Self {
        Self(fastrand::u128(..))
    }

    /// The version of `bytes`, which were made from this version's by the transformation `kind`.
    pub fn derive(self, kind: u8, bytes: &[u8]) -> Self {
        // Another encoder may make other bytes of the same source, and those must not be joined.
        let checksum = twox_hash::XxHash3_64::oneshot(bytes) as u32;
        Self(self.derived_part(kind) << 32 | u128::from(checksum))
    }

    /// Whether [`Self::derive`] has made this version from `source`.
    pub fn is_derived_from(self, source: Self, kind: u8) -> bool {
        self.0 >> 32 == source.derived_part(kind)
    }

    fn derived_part(self, kind: u8) -> u128 {
        (self.0 >> 32) ^ (u128::from(kind) + 1)
    }

    /// Reads what `Display` writes.
    pub fn parse(hex: &str) -> Option<Self> {
        u128::from_str_radix(hex, 16).ok().map(Self)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

/// Which slice of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SliceIndex(u64);

impl SliceIndex {
    /// The slice that has the byte at `offset`.
    pub fn containing(offset: u64) -> Self {
        Self(offset / SLICE)
    }

    /// The slices that these bytes lie in.
    pub fn covering(bytes: std::ops::Range<u64>) -> impl Iterator<Item = Self> {
        (bytes.start / SLICE..bytes.end.div_ceil(SLICE)).map(Self)
    }

    /// The offset of its first byte.
    pub fn start(self) -> u64 {
        self.0 * SLICE
    }

    /// Where the next slice starts.
    pub fn end(self) -> u64 {
        self.start().saturating_add(SLICE)
    }
}

/// `<key> <version> <index>`. No [`CacheKey`] looks like one, so both share a table.
#[derive(Clone, Debug, Hash)]
pub struct SliceKey(String);

impl SliceKey {
    /// The key of one slice of a version.
    pub fn new(key: &CacheKey, version: Version, index: SliceIndex) -> Self {
        Self::under(key.as_str(), version, index)
    }

    pub(crate) fn under(key: &str, version: Version, index: SliceIndex) -> Self {
        use fmt::Write;
        let mut text = String::with_capacity(key.len() + 48);
        text.push_str(key);
        let _ = write!(text, " {version} {}", index.0);
        Self(text)
    }

    /// The version in the text of a slice's key.
    pub(crate) fn version_in(text: &str) -> Option<Version> {
        Version::parse(text.rsplit(' ').nth(1)?)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}
