//! The way to an object: look it up, fill it if need be, and deliver it.

use std::sync::Arc;

use ringcdn_fetch::{
    CacheOutcome, CacheStatus, ErrorKind, FetchRequest, Forward, boxed, debug_step,
};
use ringcdn_rules::{Reuse, is_failure};

use super::deliver::{Served, deliver};
use super::wait::{Round, Waiter};
use crate::delivery::CacheResult;
use crate::lookup::{self, Found};
use crate::state::State;

/// How often a request starts again because the file was replaced before its first byte went out.
const MAX_RESTARTS: u32 = 2;

pub(crate) async fn get_object(state: &Arc<State>, request: &Arc<FetchRequest>) -> CacheResult {
    let directives = &request.traits.wishes;
    let mut waiter = Waiter::new(state, request);
    let mut restarts = 0;
    loop {
        let found = lookup::find(state, request).await;
        debug_step!(request, "lookup: {}", found.describe());
        let forward = found.forward(state.now());
        let served = match found {
            Found::Usable(object, Reuse::Fresh) => {
                Served::stored(object, CacheStatus::new(CacheOutcome::Hit))
            }
            Found::Usable(object, reuse) => {
                if reuse == Reuse::StaleUsable && !directives.only_if_cached {
                    waiter.refresh(&object);
                }
                Served::stale(object, CacheStatus::new(CacheOutcome::Stale), state.now())
            }
            // An owner may still have it, and the origin is never asked.
            _ if directives.only_if_cached => {
                return CacheResult::Pass {
                    forward,
                    detail: None,
                };
            }
            _ if directives.no_store => {
                return CacheResult::Pass {
                    forward,
                    detail: Some("no-store"),
                };
            }
            unusable => {
                let mut stale = None;
                match unusable {
                    Found::Stale(object) => stale = Some(object),
                    Found::OtherVariant(variant) => {
                        _ = waiter.history.varies.get_or_insert(variant)
                    }
                    _ => {}
                }
                let waiter = &mut waiter;
                match boxed(move || waiter.round(stale, forward)).await {
                    Round::Object(served) => served,
                    Round::Other(cache_result) => return cache_result,
                    Round::LookAgain => continue,
                }
            }
        };

        let error = match deliver(state, request, served).await {
            Ok(Some(delivery)) => return CacheResult::Object(delivery),
            Ok(None) => {
                return CacheResult::Pass {
                    forward: Forward::Request,
                    detail: Some("precondition"),
                };
            }
            Err(error) => error,
        };
        match error.kind() {
            ErrorKind::Changed if restarts < MAX_RESTARTS => restarts += 1,
            // The origin has refused a slice. A signature may cover the client's own range.
            ErrorKind::Status(status)
                if !is_failure(status) && request.object_fetch().is_none() =>
            {
                return CacheResult::Resend {
                    forward: Forward::Partial,
                    detail: "not-shared",
                };
            }
            _ => {
                return CacheResult::Error {
                    error,
                    cache_status: CacheStatus::miss(Forward::Partial),
                };
            }
        }
    }
}
