//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! It finds the next hop for a request, and talks to it: the owner in the region, an owner in a
//! parent region, or the origin. [`Upstreams`] is the real [`Upstream`](ringcdn_fetch::Upstream) of
//! the cache, and also carries the requests that pass the cache by. The crate knows nothing of what
//! is stored.
//!
//! From the top down: `upstreams` goes through the candidates, and `failover` decides after each
//! what comes next. `peer` and `origin` make one attempt, `exchange` puts it on a connection, and
//! `http1` speaks the protocol.

mod distance;
mod download;
mod exchange;
mod failover;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod http1;
mod local_node;
mod metrics;
mod origin;
mod outgoing;
mod overload;
mod peeking;
mod peer;
mod peer_link;
mod peer_set;
mod pool;
mod replicas;
mod resume;
mod trailers;
mod upload;
mod upstreams;

pub use distance::Settings;
pub use metrics::{PerWorker, Totals};
pub use origin::{CertificateError, OriginReport};
pub use resume::resumable;
pub use trailers::PACKED_TRAILERS;
pub use upload::Upload;
pub use upstreams::{PassRoute, Passed, Upstreams};
