//! What the store has for a request.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use ringcdn_fetch::{FetchRequest, Forward};
use ringcdn_rules::{CacheKey, Credentials, RequestTraits, Reuse, Timestamp, Variant};
use ringcdn_store::{Content, Object, SliceIndex, SliceKey, Variants};

use crate::outcome::fits;
use crate::state::State;

pub(crate) enum Found {
    /// It may be served as it is.
    Usable(Arc<Object>, Reuse),
    /// It is good only for validating, and perhaps for covering a failure.
    Stale(Arc<Object>),
    /// There are variants, such as this one, and none fits.
    OtherVariant(Variant),
    Nothing,
}

impl Found {
    /// Why the request has to go upstream, if it does.
    pub(crate) fn forward(&self, now: Timestamp) -> Forward {
        match self {
            Self::Stale(object) if object.head.freshness.ttl(now) > 0 => Forward::Request,
            Self::Usable(..) | Self::Stale(_) => Forward::Stale,
            Self::OtherVariant(_) => Forward::VaryMiss,
            Self::Nothing => Forward::UriMiss,
        }
    }

    /// For the log.
    pub(crate) fn describe(&self) -> &'static str {
        match self {
            Self::Usable(_, Reuse::Fresh) => "a fresh copy",
            Self::Usable(..) => "a stale copy that may be served",
            Self::Stale(_) => "a copy that has to be validated",
            Self::OtherVariant(_) => "only other variants",
            Self::Nothing => "nothing stored",
        }
    }
}

/// Looks in memory, and then on disk.
pub(crate) async fn find(state: &State, request: &FetchRequest) -> Found {
    let store = &state.store;
    let key = request.key.as_str();
    let mut variants = store.get(key);
    if variants.is_none() && store.may_be_on_disk(key) {
        variants = Box::pin(load(state, &request.key)).await;
    }
    let Some(variants) = variants else {
        return Found::Nothing;
    };
    if let Some(object) = select(&variants, &request.headers, &request.traits) {
        store.look_for(needed_slices(&request.key, object)).await;
    }
    let found = judge(state, request, &variants);
    if let Found::Usable(object, _) | Found::Stale(object) = &found {
        store.note_hit(key, object);
    }
    found
}

/// Whether memory has a copy that could be served now.
pub(crate) fn is_usable_now(state: &State, request: &FetchRequest) -> bool {
    let variants = state.store.get(request.key.as_str());
    variants.is_some_and(|variants| matches!(judge(state, request, &variants), Found::Usable(..)))
}

async fn load(state: &State, key: &CacheKey) -> Option<Variants> {
    // The URL may be invalidated while the disk is being read.
    let permit = state.lock.permit(key);
    let variants = state.store.load(key).await?;
    permit.commit(|| state.store.restore(key, Arc::clone(&variants)))?;
    Some(variants)
}

fn judge(state: &State, request: &FetchRequest, variants: &Variants) -> Found {
    let Some(object) = select(variants, &request.headers, &request.traits) else {
        return variants.first().map_or(Found::Nothing, |other| {
            Found::OtherVariant(other.head.variant.clone())
        });
    };
    if !needed_slices(&request.key, object).all(|slice| state.store.has_slice(&slice)) {
        return Found::Nothing;
    }
    let now = state.now();
    let wants_validation = request.object_fetch().is_some_and(|fetch| fetch.validated);
    match object.head.freshness.reuse(now, &request.traits.wishes) {
        Reuse::StaleUsable if wants_validation => Found::Stale(Arc::clone(object)),
        Reuse::MustValidate if !may_validate(request, object, now) => Found::Nothing,
        Reuse::MustValidate => Found::Stale(Arc::clone(object)),
        reuse => Found::Usable(Arc::clone(object), reuse),
    }
}

/// A page with no lifetime may be made for each visitor under one validator. So a request with
/// credentials validates only what could have been stored for it.
fn may_validate(request: &FetchRequest, object: &Object, now: Timestamp) -> bool {
    if request.credentials == Credentials::None || object.head.freshness.suits_waiters() {
        return true;
    }
    request
        .exchange(object.head.status, &object.head.fields.to_map())
        .verdict(now, Duration::ZERO)
        .is_ok()
}

/// The slices without which an object is of no use: all of them, unless missing ones can be
/// fetched.
fn needed_slices(key: &CacheKey, object: &Object) -> impl Iterator<Item = SliceKey> {
    let length = match object.content {
        Content::Sliced {
            length,
            striped: false,
        } => length.unwrap_or_default(),
        _ => 0,
    };
    SliceIndex::covering(0..length).map(|index| SliceKey::new(key, object.head.version, index))
}

/// The newest variant that fits a request.
fn select<'a>(
    variants: &'a Variants,
    request: &HeaderMap,
    traits: &RequestTraits,
) -> Option<&'a Arc<Object>> {
    variants.iter().find(|object| fits(object, request, traits))
}
