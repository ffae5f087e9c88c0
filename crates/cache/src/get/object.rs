//! The way to an object: find it, and deliver it.

use std::sync::Arc;

use ringcdn_fetch::{CacheStatus, ErrorKind, FetchRequest, Forward};
use ringcdn_rules::is_failure;

use super::compressed::{self, coding_to_make};
use super::deliver::deliver;
use super::find::find;
use crate::delivery::CacheResult;
use crate::state::State;

/// How often a request starts again because the file was replaced before its first byte went out.
const MAX_RESTARTS: u32 = 2;

pub(crate) async fn get_object(state: &Arc<State>, request: &Arc<FetchRequest>) -> CacheResult {
    let mut restarts = 0;
    loop {
        let finding = match coding_to_make(state, request) {
            Some(coding) => Box::pin(compressed::find(state, request, coding)).await,
            None => find(state, request).await,
        };
        let served = match finding {
            Ok(served) => served,
            Err(cache_result) => return cache_result,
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
