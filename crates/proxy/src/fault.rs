//! What can go wrong between a node and the content, and what a client is told of it.

use std::io;
use std::sync::Arc;

use http::StatusCode;
use ringcdn_net::Refusal;
use rustix::io::Errno;

/// The messages are shown to anyone, so they name no address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("The origin's name does not resolve.")]
    Unresolved,
    #[error("The origin is unreachable: connection refused.")]
    Refused,
    #[error("The origin is unreachable: {0}.")]
    Unreachable(io::ErrorKind),
    #[error("The origin is unreachable: the connection timed out.")]
    ConnectTimeout,
    #[error("The TLS handshake with the origin failed: {0}.")]
    Tls(Arc<str>),
    #[error("The origin timed out: it did not answer in time.")]
    FirstByteTimeout,
    #[error("The origin closed the connection without an answer.")]
    Closed,
    #[error("The origin's answer is not valid HTTP.")]
    Malformed,
    #[error("The origin timed out in the middle of its answer.")]
    Stalled,
    #[error("The answer broke off before its end.")]
    Cut,
    #[error("The origin answered {0} when asked for part of the file.")]
    Status(StatusCode),
    #[error("Too many requests are waiting for the origin.")]
    QueueFull,
    #[error("This node is out of file descriptors.")]
    Overloaded,
    #[error("This node is overloaded, and serves only what it has.")]
    Shed,
    #[error("A node of the CDN failed while it had this request, which is not safe to repeat.")]
    PeerLost,
    #[error("The request has been through this CDN before. Does the site's origin point back at the CDN?")]
    Loop,
    #[error("The file changed at the origin while it was being fetched.")]
    Changed,
    /// Handled by a reader that came just too late, which starts again.
    #[error("The transfer was ended for lack of readers.")]
    Abandoned,
    /// Handled by fetching the object in one piece.
    #[error("The origin does not answer range requests.")]
    NoRanges,
    /// Handled by acting as the owner.
    #[error("No other node of the region can be reached.")]
    Rerouted,
    #[error("The request's body did not arrive in time.")]
    UploadStalled,
    #[error("The request's body is malformed or broke off.")]
    UploadBroken,
    #[error("The path leads outside the site.")]
    BadPath,
    #[error("The request is only-if-cached, and nothing suitable is stored.")]
    NotCached,
}

impl Fault {
    pub(crate) fn connecting(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionRefused => Self::Refused,
            io::ErrorKind::TimedOut => Self::ConnectTimeout,
            _ if matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE)) => Self::Overloaded,
            kind => Self::Unreachable(kind),
        }
    }

    /// Whether the trouble is with this node or its client, so that another upstream would not help.
    pub(crate) fn is_local(&self) -> bool {
        matches!(
            self,
            Self::Overloaded | Self::Shed | Self::UploadStalled | Self::UploadBroken | Self::BadPath
        )
    }

    pub(crate) fn refusal(&self) -> Refusal {
        let (status, detail) = match self {
            Self::Unresolved => (StatusCode::BAD_GATEWAY, "origin-unresolved"),
            Self::Refused => (StatusCode::BAD_GATEWAY, "origin-refused"),
            Self::Unreachable(_) => (StatusCode::BAD_GATEWAY, "origin-unreachable"),
            Self::Tls(_) => (StatusCode::BAD_GATEWAY, "origin-tls"),
            Self::Closed => (StatusCode::BAD_GATEWAY, "origin-closed"),
            Self::Malformed => (StatusCode::BAD_GATEWAY, "origin-malformed"),
            Self::ConnectTimeout | Self::FirstByteTimeout | Self::Stalled => {
                (StatusCode::GATEWAY_TIMEOUT, "origin-timeout")
            }
            Self::Cut | Self::Abandoned | Self::NoRanges => (StatusCode::BAD_GATEWAY, "cut"),
            Self::Status(status) => (*status, "origin-status"),
            Self::QueueFull => (StatusCode::SERVICE_UNAVAILABLE, "origin-queue-full"),
            Self::Overloaded | Self::Shed => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Self::PeerLost | Self::Rerouted => (StatusCode::BAD_GATEWAY, "peer-lost"),
            Self::Loop => (StatusCode::LOOP_DETECTED, "cdn-loop"),
            Self::Changed => (StatusCode::BAD_GATEWAY, "changed"),
            Self::UploadStalled => (StatusCode::REQUEST_TIMEOUT, "body-timeout"),
            Self::UploadBroken | Self::BadPath => (StatusCode::BAD_REQUEST, "malformed"),
            Self::NotCached => (StatusCode::GATEWAY_TIMEOUT, "only-if-cached"),
        };
        Refusal::new(status, detail, self.to_string())
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        Self::other(fault)
    }
}
