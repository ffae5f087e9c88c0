//! What is noted of one request.

use std::time::Duration;

use http::{HeaderValue, StatusCode};

/// One request.
#[derive(Default)]
pub(crate) struct Sample {
    pub(crate) region: usize,
    /// When it was planned. The other times count from then.
    pub(crate) at: Duration,
    /// How late the generator began it, if its client was free.
    pub(crate) lag: Option<Duration>,
    pub(crate) first_byte: Option<Duration>,
    pub(crate) latency: Duration,
    pub(crate) status: Option<StatusCode>,
    pub(crate) cache_status: Option<HeaderValue>,
    pub(crate) bytes: u64,
    pub(crate) retries: u64,
    pub(crate) failure: Option<Failure>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Failure {
    #[error("no DNS answer")]
    Dns,
    #[error("cannot connect")]
    Connect,
    #[error("this machine ran out of sockets")]
    Exhausted,
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("closed with no answer")]
    Closed,
    #[error("status {}", .0.as_u16())]
    Status(StatusCode),
    #[error("body broke off")]
    Cut,
    #[error("wrong body")]
    WrongBody,
    #[error("unfinished at the time limit")]
    Late,
    #[error("not an HLS playlist")]
    NotHls,
}
