//! Names one version of an object, so that bytes of two versions never meet in a response.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use ringcdn_purge::Tag;
use ringcdn_rules::{CacheKey, StrongValidator, Variant, is_encoded};
use ringcdn_store::{Object, STRIPE, Version};

/// The end of a range that runs to the end of a body of unknown length.
pub const OPEN_END: u64 = u64::MAX;

/// All that a node needs to fetch a part of a version without having its head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VersionRef {
    /// The id under which its slices are stored.
    pub version: Version,
    /// The length of the whole object, unless that is still arriving.
    pub length: Option<u64>,
    /// Whether the origin can give any range of it, so that each stripe has an owner of its own.
    pub striped: bool,
    /// Without one, the origin cannot be asked for these bytes again.
    pub validator: Option<StrongValidator>,
    /// The fingerprint of the head's `Vary`.
    pub varies: u32,
    /// It is known to have no content coding. Older nodes do not say so.
    pub is_plain: bool,
    /// Its tags, by which a purge frees its slices.
    pub tags: Arc<[Tag]>,
}

impl VersionRef {
    /// `headers` are all those of `object`.
    pub fn of(object: &Object, headers: &HeaderMap) -> Self {
        // Without a length to compare, a coding that is applied on the fly could differ under one
        // validator.
        let can_be_resumed = object.length().is_some() && object.head.status == StatusCode::OK;
        Self {
            version: object.head.version,
            length: object.length(),
            striped: object.is_striped(),
            validator: if can_be_resumed {
                StrongValidator::of(headers)
            } else {
                None
            },
            varies: Variant::fingerprint(headers),
            is_plain: !is_encoded(headers),
            tags: Tag::all_in(headers).into(),
        }
    }

    /// What decides the owners of the byte at `offset`. The first stripe is with the URL's owner,
    /// and so is all of an object that is not striped.
    pub fn placement_key<'a>(&self, key: &'a CacheKey, offset: u64) -> Cow<'a, str> {
        let stripe = offset / STRIPE;
        if self.striped && stripe > 0 {
            format!("{key} {stripe}").into()
        } else {
            key.as_str().into()
        }
    }
}
