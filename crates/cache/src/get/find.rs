//! Finds the object for a request: in the store, or by a fill.

use std::sync::Arc;

use ringcdn_fetch::{CacheOutcome, CacheStatus, FetchRequest, boxed, debug_step};
use ringcdn_rules::Reuse;

use super::deliver::Served;
use super::wait::{Round, Waiter};
use crate::delivery::CacheResult;
use crate::lookup::{self, Found};
use crate::state::State;

/// An object, or what the request gets in place of one.
pub(super) type Finding = Result<Served, CacheResult>;

pub(super) async fn find(state: &Arc<State>, request: &Arc<FetchRequest>) -> Finding {
    let directives = &request.traits.wishes;
    let mut waiter = Waiter::new(state, request);
    loop {
        let found = lookup::find(state, request).await;
        debug_step!(request, "lookup: {}", found.describe());
        let forward = found.forward(state.now());
        let mut stale = None;
        match found {
            Found::Usable(object, Reuse::Fresh) => {
                return Ok(Served::stored(object, CacheStatus::new(CacheOutcome::Hit)));
            }
            Found::Usable(object, reuse) => {
                if reuse == Reuse::StaleUsable && !directives.only_if_cached {
                    waiter.refresh(&object);
                }
                let cache_status = CacheStatus::new(CacheOutcome::Stale);
                return Ok(Served::stale(object, cache_status, state.now()));
            }
            // An owner may still have it, and the origin is never asked.
            _ if directives.only_if_cached => {
                return Err(CacheResult::Pass {
                    forward,
                    detail: None,
                });
            }
            _ if directives.no_store => {
                return Err(CacheResult::Pass {
                    forward,
                    detail: Some("no-store"),
                });
            }
            Found::Stale(object) => stale = Some(object),
            Found::OtherVariant(variant) => _ = waiter.history.varies.get_or_insert(variant),
            Found::Nothing => {}
        }
        let waiter = &mut waiter;
        match boxed(move || waiter.round(stale, forward)).await {
            Round::Object(served) => return Ok(served),
            Round::Other(cache_result) => return Err(cache_result),
            Round::LookAgain => {}
        }
    }
}
