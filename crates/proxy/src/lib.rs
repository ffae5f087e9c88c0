//! The cache node. An entry node, an owner in a region and an owner in the core all run this one
//! pipeline.
//!
//! Start at `pipeline`, which reads top to bottom. It asks `ringcdn-route` what a request is for,
//! `ringcdn-cache` for an object, and `ringcdn-upstream` for whatever passes the cache by. This is
//! the only crate that turns an object or an error into a response, or counts one. It knows nothing
//! of DNS or of the admin API.

mod admit;
mod alt_svc;
mod cache_node;
mod compat;
mod context;
mod countries;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod observe;
mod pass;
mod pipeline;
mod proxy;
mod purge;
mod respond;
mod service;
mod sites;
mod start;
mod stats;
mod successor;
mod writes;

pub use cache_node::CacheNode;
pub use compat::*;
pub use countries::{CountriesError, check_countries};
pub use observe::{Latency, Traffic};
#[doc(hidden)]
pub use observe::{Reason, SiteCounts, TailFilter, TailLine, Watcher, without_tokens};
pub use service::ProxyService;
pub use start::{Options, StartError};
pub use stats::{HotUrl, OriginStats, Stats};
