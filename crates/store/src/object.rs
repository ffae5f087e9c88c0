//! What is stored: an object is a head and its content.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use bytes::Bytes;
use http::StatusCode;
use ringcdn_purge::Stamp;
use ringcdn_rules::{CacheKey, Freshness, Selector, Variant};
use twox_hash::XxHash3_64;

use crate::fields::Fields;
use crate::policy::MAX_HITS;

/// The unit in which bodies are buffered. A body of up to one block is stored with its head.
pub const BLOCK: u64 = 64 << 10;
/// The unit in which longer bodies are stored.
pub const SLICE: u64 = 1 << 20;
/// The slices of one stripe share an owner.
pub const STRIPE: u64 = 16 * SLICE;

/// The stored responses for one key, newest first.
pub type Variants = Arc<[Arc<Object>]>;

/// One stored response.
#[derive(Debug)]
pub struct Object {
    /// Its status, its headers and its terms.
    pub head: Head,
    /// Its body, or where that is.
    pub content: Content,
    pub(crate) hits: Hits,
    /// When the disk was last told of a hit.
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
            hits: Hits::default(),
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
        // Bytes that are shared have a count of their own.
        let shared = |bytes: &[u8]| allocated(bytes.len()) + 24;
        let selector = |(_, value): &Selector| 64 + value.as_ref().map_or(0, |value| value.len());
        let body = match &self.content {
            Content::Inline(bytes) => shared(bytes),
            Content::Sliced { .. } => 0,
        };
        allocated(size_of::<Self>() + 16)
            + shared(self.head.fields.parts().0)
            + self.head.variant.0.iter().map(selector).sum::<usize>()
            + body
    }
}

/// What the allocator takes for so many bytes. It has four sizes for each doubling of small blocks,
/// and fits large ones closely.
pub(crate) fn allocated(size: usize) -> usize {
    match size {
        ..=20_480 => size.next_multiple_of((size.next_power_of_two() / 8).max(8)),
        _ => size + 16,
    }
}

/// How often something in memory has been asked for, as far as the policy counts.
#[derive(Debug, Default)]
pub(crate) struct Hits(AtomicU8);

impl Hits {
    pub(crate) fn get(&self) -> u8 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, hits: u8) {
        self.0.store(hits, Relaxed);
    }

    /// It writes nothing once the count is full, so workers do not contend for a popular object.
    pub(crate) fn add_one(&self) {
        let hits = self.get();
        if hits < MAX_HITS {
            self.set(hits + 1);
        }
    }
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
        let checksum = XxHash3_64::oneshot(bytes) as u32;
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
        // `write!` would take a tenth of the time of a hit on a range.
        let mut text = String::with_capacity(key.len() + 48);
        text.push_str(key);
        text.push(' ');
        let digits = (version.0 | 1).ilog2() / 4 + 1;
        let digit = |at: u32| b"0123456789abcdef"[(version.0 >> (4 * at)) as usize & 15];
        text.extend((0..digits).rev().map(|at| char::from(digit(at))));
        text.push(' ');
        text.push_str(itoa::Buffer::new().format(index.0));
        Self(text)
    }

    /// A hash that is the same for all versions. An object without a strong validator gets a new
    /// version from each fetch, and the policy still has to see that it has come back.
    pub(crate) fn lasting_id(text: &str) -> u64 {
        let mut parts = text.rsplitn(3, ' ');
        let mut next = || parts.next().unwrap_or_default().as_bytes();
        let (index, _version, key) = (next(), next(), next());
        XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(index), key)
    }

    /// The version in the text of a slice's key.
    pub(crate) fn version_in(text: &str) -> Option<Version> {
        Version::parse(text.rsplit(' ').nth(1)?)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}
