//! What a purge is about. Only hashes are kept, so that every purge takes the same few bytes. A
//! collision purges too much, and never too little.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use ringcdn_rules::{CacheKey, Target, site_and_path, tags_in};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// One entry of the purge log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Purge {
    pub(crate) kind: Kind,
    #[serde(with = "postcard::fixint::le")]
    pub(crate) subject: u64,
    pub(crate) is_soft: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Kind {
    Url,
    /// It holds the length of the prefix. See also [`NOTICE`].
    Prefix(u32),
    Tag,
    Everything,
}

/// Marks an entry of the log that is meant for one node. No key is this long, so any other node,
/// and any version that does not know notices, finds nothing to purge for it.
pub(crate) const NOTICE: Kind = Kind::Prefix(u32::MAX);

/// The hash of a tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u64);

impl Tag {
    /// The hash of this tag.
    pub fn new(text: &[u8]) -> Self {
        Self(XxHash3_64::oneshot(text))
    }

    /// The tags that these fields of a response give it.
    pub fn all_in<'a>(
        fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    ) -> Vec<Self> {
        let mut tags = Vec::new();
        fields
            .into_iter()
            .for_each(|(name, value)| tags_in(name, value, |tag| tags.push(Self::new(tag))));
        tags
    }
}

/// A site, or all sites, as the seed of the hashes within it.
#[derive(Clone, Copy)]
pub(crate) struct Scope(u64);

impl Scope {
    pub(crate) const ALL: Self = Self(0);

    fn of(site: Option<&str>) -> Self {
        site.map_or(Self::ALL, |site| Self(XxHash3_64::oneshot(site.as_bytes())))
    }

    /// With the key's path and query decoded and its slashes single, so that every spelling of a
    /// URL goes together.
    pub(crate) fn of_key(key: &str) -> (Self, Cow<'_, [u8]>) {
        let (site, path) = site_and_path(key);
        let mut path: Cow<'_, [u8]> = percent_decode_str(path).into();
        if path.windows(2).any(|pair| pair == b"//") {
            path.to_mut().dedup_by(|a, b| (*a, *b) == (b'/', b'/'));
        }
        (Self::of(Some(site)), path)
    }

    pub(crate) fn url(self, path: &[u8]) -> u64 {
        XxHash3_64::oneshot(path) ^ self.0
    }

    pub(crate) fn prefix(self, start: &[u8]) -> u64 {
        !self.url(start)
    }

    pub(crate) fn tag(self, tag: Tag) -> u64 {
        tag.0.rotate_left(32) ^ self.0
    }

    pub(crate) fn everything(self) -> u64 {
        self.0
    }

    pub(crate) fn everything_on(self, node: NodeHash) -> u64 {
        self.0 ^ u64::from(node.0)
    }
}

/// The hash of a node's name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct NodeHash(u32);

impl NodeHash {
    pub(crate) fn of(name: &str) -> Self {
        Self(XxHash3_64::oneshot(name.as_bytes()) as u32)
    }
}

impl Purge {
    /// Under every scheme and host of the key's site.
    pub fn url(key: &CacheKey) -> Self {
        let (scope, path) = Scope::of_key(key.as_str());
        Self {
            kind: Kind::Url,
            subject: scope.url(&path),
            is_soft: false,
        }
    }

    /// A URL by its key, and also as it is written: a copy from before a key rule would be back
    /// once that rule went.
    pub fn urls(target: &Target<'_>) -> impl Iterator<Item = Self> + use<> {
        let keyed = Self::url(&target.key());
        let written = Self::url(&target.key_with_whole_query());
        [keyed]
            .into_iter()
            .chain((written != keyed).then_some(written))
    }

    /// Every URL of the key's site that begins with its path and query.
    pub fn prefix(key: &CacheKey) -> Self {
        let (scope, start) = Scope::of_key(key.as_str());
        Self {
            kind: Kind::Prefix(start.len() as u32),
            subject: scope.prefix(&start),
            is_soft: false,
        }
    }

    /// Every object with this tag, within one site or in all.
    pub fn tag(site: Option<&str>, tag: Tag) -> Self {
        Self {
            kind: Kind::Tag,
            subject: Scope::of(site).tag(tag),
            is_soft: false,
        }
    }

    /// All of one site, or of every site.
    pub fn everything(site: Option<&str>) -> Self {
        Self {
            kind: Kind::Everything,
            subject: Scope::of(site).everything(),
            is_soft: false,
        }
    }

    /// All of one site, on one node.
    pub(crate) fn site_on(node: NodeHash, site: &str) -> Self {
        Self {
            kind: Kind::Everything,
            subject: Scope::of(Some(site)).everything_on(node),
            is_soft: false,
        }
    }

    /// Tells a node that was away under which key rules the purges that it has missed were worked
    /// out.
    pub(crate) fn notice(node: NodeHash, key_rules: u32) -> Self {
        Self {
            kind: NOTICE,
            subject: u64::from(node.0) << 32 | u64::from(key_rules),
            is_soft: false,
        }
    }

    /// The digest of the key rules, if this is a notice for `node`.
    pub(crate) fn as_notice_for(self, node: NodeHash) -> Option<u32> {
        let key_rules = self.subject as u32;
        if self == Self::notice(node, key_rules) {
            Some(key_rules)
        } else {
            None
        }
    }

    /// A soft purge makes objects stale, where a hard one removes them.
    pub fn soft(self, is_soft: bool) -> Self {
        Self { is_soft, ..self }
    }
}
