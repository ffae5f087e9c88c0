//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! It is the vocabulary that the cache and its upstreams share, so that neither has to know the
//! other: [`FetchRequest`] is what is wanted, [`Upstream`] is who can fetch it, and
//! [`UpstreamResponse`] or [`UpstreamError`] is what comes back. The headers that nodes send each
//! other are read and written here too.
//!
//! These are plain types and traits. Nothing here does I/O or holds a handle on a node.

mod body;
mod cache_status;
mod error;
mod part;
mod peer;
mod request;
mod upstream;
mod util;

pub use body::{BodySource, ResponseBody};
pub use cache_status::{CACHE_STATUS, CacheOutcome, CacheStatus, Forward, UpstreamCacheStatus};
pub use error::{ErrorKind, Side, UpstreamError};
pub use part::PartMatch;
pub use peer::{
    FetchKind, OPEN_END, ObjectFetch, ObjectInfo, PING, PeerRequest, Signal, Stage, VersionRef,
    Want, is_ping, take_write_id, write_write_id,
};
pub use request::{FetchRequest, REQUEST_ID, Role};
#[doc(hidden)]
pub use tracing;
pub use upstream::{
    NextHop, RangeSupport, Source, StoredCopy, Upstream, UpstreamRequest, UpstreamResponse,
};
pub use util::{STEP_TARGET, boxed, now};
