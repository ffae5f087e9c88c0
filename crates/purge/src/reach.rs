//! Tells a sweep which stored objects it has to read.

use std::collections::HashSet;

use crate::subject::{Kind, NOTICE, Purge, Scope};

/// What some purges can have matched, so that a sweep need not read the rest of the store.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Reach {
    urls: HashSet<u32>,
    has_tags: bool,
    is_unbounded: bool,
}

/// As much about a stored object as a [`Reach`] needs, in [`Self::BITS`] bits. The disk keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Footprint(u32);

impl Footprint {
    /// How many bits it takes.
    pub const BITS: u32 = 24;
    const HAS_TAGS: u32 = 1 << (Self::BITS - 1);

    /// That of the object or slice under `key`.
    pub fn of(key: &str, has_tags: bool) -> Self {
        let (scope, path) = Scope::of_key(key);
        let tags = if has_tags { Self::HAS_TAGS } else { 0 };
        Self(Self::url_part(scope.url(&path)) | tags)
    }

    /// Takes the lowest bits of what [`Self::to_bits`] has given.
    pub fn from_bits(bits: u32) -> Self {
        Self(bits % (1 << Self::BITS))
    }

    /// Its stored form.
    pub fn to_bits(self) -> u32 {
        self.0
    }

    fn url_part(subject: u64) -> u32 {
        subject as u32 % Self::HAS_TAGS
    }
}

impl Reach {
    pub(crate) fn unbounded() -> Self {
        Self {
            is_unbounded: true,
            ..Self::default()
        }
    }

    pub(crate) fn add(&mut self, purge: Purge) {
        match purge.kind {
            Kind::Url => _ = self.urls.insert(Footprint::url_part(purge.subject)),
            Kind::Tag => self.has_tags = true,
            NOTICE => {}
            Kind::Prefix(_) | Kind::Everything => self.is_unbounded = true,
        }
    }

    /// False if none of the purges has matched an object with this footprint.
    pub fn may_include(&self, Footprint(bits): Footprint) -> bool {
        self.is_unbounded
            || self.has_tags && bits & Footprint::HAS_TAGS != 0
            || self.urls.contains(&Footprint::url_part(bits.into()))
    }
}
