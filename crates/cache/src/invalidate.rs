//! Drops a version that the origin no longer has.

use ringcdn_fetch::FetchRequest;
use ringcdn_rules::CacheKey;
use ringcdn_store::Version;

use crate::predictor::Hint;
use crate::state::State;

/// Drops `version` on this node alone.
pub(crate) fn drop_replaced(state: &State, key: &CacheKey, version: Version) {
    let variants = state.store.get(key.as_str()).unwrap_or_default();
    if variants.iter().any(|object| object.head.version == version) {
        let is_second_time = state.predictor.has(key, Hint::Replaced);
        state.predictor.set(
            key,
            if is_second_time {
                Hint::Unsteady
            } else {
                Hint::Replaced
            },
        );
    }
    state.store.remove(key, Some(version));
}

/// Drops `version` at its owner in every tier, here, and wherever an owner might peek. It goes from
/// the top down, so that no tier can refill from an old copy above it.
pub(crate) async fn forget(state: &State, request: &FetchRequest, version: Version) {
    state.upstream.forget_above(request, version).await;
    drop_replaced(state, &request.key, version);
    state.upstream.forget_nearby(request, version).await;
    // A peek may have brought it back meanwhile.
    drop_replaced(state, &request.key, version);
}
