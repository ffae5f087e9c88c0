//! What a node counts and logs of each request. A hit pays two readings of the clock and a few
//! additions on its worker's own cache lines.

mod access_log;
mod counters;
mod line;
mod observer;
mod reason;
mod redact;
mod request_log;
mod tail;

pub(crate) use access_log::AccessLog;
pub use counters::SiteCounts;
pub(crate) use counters::{Counter, Counters, TrafficCounters};
pub use counters::{Latency, Traffic};
pub(crate) use observer::Observer;
pub use reason::Reason;
pub use redact::without_tokens;
pub(crate) use request_log::RequestLog;
pub use tail::{TailFilter, TailLine, Watcher};
