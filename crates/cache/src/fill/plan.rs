//! What a fill is to ask for.

use std::sync::Arc;

use ringcdn_fetch::{FetchRequest, NextHop, Want};
use ringcdn_store::Object;

pub(crate) struct Plan {
    pub(crate) next_hop: NextHop,
    pub(crate) want: Want,
    /// The copy to validate.
    pub(crate) stale: Option<Arc<Object>>,
    /// It refreshes a stale copy in the background, here or at a peer. So upstream is not to answer
    /// with a stale copy of its own.
    pub(crate) is_refresh: bool,
    /// Others can wait for this fetch.
    pub(crate) is_shared: bool,
}

impl Plan {
    pub(crate) fn new(
        request: &FetchRequest,
        next_hop: NextHop,
        stale: Option<Arc<Object>>,
    ) -> Self {
        let is_refresh = request.object_fetch().is_some_and(|fetch| fetch.validated);
        Self {
            next_hop,
            want: request.want(),
            stale,
            is_refresh,
            is_shared: false,
        }
    }
}
