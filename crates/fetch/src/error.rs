//! What can go wrong between a node and the content.

use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

use http::StatusCode;
use rustix::io::Errno;

/// Why a fetch brought no response, or no whole body.
///
/// It is cheap to clone, since all who wait for one fill get the same error. Its message is shown
/// to anyone, so that names no address; the details are in [`Error::source`].
#[derive(Clone, Debug)]
pub struct UpstreamError {
    kind: ErrorKind,
    is_safe_to_retry: bool,
    source: Option<Arc<dyn Error + Send + Sync>>,
}

/// The kinds of [`UpstreamError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The origin's name has no address.
    Unresolved,
    /// Nothing listens on the origin's port.
    Refused,
    /// Connecting failed in another way.
    Unreachable(io::ErrorKind),
    /// `connect_timeout` ran out.
    ConnectTimeout,
    /// The TLS handshake failed.
    Tls,
    /// `first_byte_timeout` ran out.
    FirstByteTimeout,
    /// The connection ended before a response came.
    Closed,
    /// The response's head is not valid HTTP.
    Malformed,
    /// `stall_timeout` ran out within the body.
    Stalled,
    /// The body broke off.
    Cut,
    /// A request for a part of a file got this status.
    Status(StatusCode),
    /// A bucket has refused the signature, or does not exist.
    Bucket,
    /// A redirect that was to be followed leads nowhere that may be asked, or has no end.
    Redirect,
    /// The origin is down, and the rule prefers a stale copy to its backup.
    Down,
    /// The origin's `max_queue` is full.
    QueueFull,
    /// The file is no longer the version whose bytes were asked for.
    Changed,
    /// The origin ignores ranges. The reader then fetches the object in one piece.
    NoRanges,
    /// A peer could not be reached, or failed before it answered.
    PeerLost,
    /// No other node of the region can be reached. This node then acts as the owner.
    Rerouted,
    /// This node cannot open another socket.
    OutOfFiles,
    /// This node is overloaded, and has not begun the fetch.
    Shed,
    /// A transfer was ended for lack of readers. A reader that came just too late starts another.
    Abandoned,
    /// The client stopped sending its body.
    UploadStalled,
    /// The client's body is malformed or broke off.
    UploadBroken,
    /// The client's body has passed `max_body_size`.
    UploadTooLarge,
    /// The client's path cannot be sent to this origin safely.
    BadPath,
    /// The client wants only a stored response, and there is none.
    NotCached,
}

/// Who is to blame for an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The origin, or the way to it.
    Origin,
    /// Another node.
    Peer,
    /// This node.
    ThisNode,
    /// Whoever sent the request.
    Client,
}

impl UpstreamError {
    /// An error that keeps its cause.
    pub fn caused_by(kind: ErrorKind, source: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self {
            source: Some(source.into().into()),
            ..kind.into()
        }
    }

    /// For a failure to open a connection.
    pub fn connecting(error: io::Error) -> Self {
        let is_out_of_files = matches!(
            Errno::from_io_error(&error),
            Some(Errno::MFILE | Errno::NFILE)
        );
        let kind = match error.kind() {
            io::ErrorKind::ConnectionRefused => ErrorKind::Refused,
            io::ErrorKind::TimedOut => ErrorKind::ConnectTimeout,
            _ if is_out_of_files => ErrorKind::OutOfFiles,
            kind => ErrorKind::Unreachable(kind),
        };
        Self::caused_by(kind, error)
    }

    /// Records whether the request may be sent again. Only the code that sent it can know.
    pub fn with_retry(self, is_safe_to_retry: bool) -> Self {
        Self {
            is_safe_to_retry,
            ..self
        }
    }

    /// Whether the request may be sent again: it changes nothing, or no server can have acted on
    /// it.
    pub fn is_safe_to_retry(&self) -> bool {
        self.is_safe_to_retry
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Who is to blame.
    pub fn side(&self) -> Side {
        use ErrorKind::*;
        match self.kind {
            Unresolved | Refused | Unreachable(_) | ConnectTimeout | Tls | FirstByteTimeout
            | Closed | Malformed | Stalled | Cut | Status(_) | QueueFull | Changed | NoRanges
            | Bucket | Redirect | Down => Side::Origin,
            PeerLost | Rerouted => Side::Peer,
            OutOfFiles | Shed | Abandoned => Side::ThisNode,
            UploadStalled | UploadBroken | UploadTooLarge | BadPath | NotCached => Side::Client,
        }
    }

    /// Whether the trouble is with this node or its client, so that another upstream would not
    /// help.
    pub fn is_local(&self) -> bool {
        matches!(self.side(), Side::ThisNode | Side::Client)
    }

    /// The status that a client gets for it.
    pub fn status(&self) -> StatusCode {
        use ErrorKind::*;
        match self.kind {
            Unresolved | Refused | Unreachable(_) | Tls | Closed | Malformed | Cut | Changed
            | NoRanges | PeerLost | Rerouted | Abandoned | Bucket | Redirect | Down => {
                StatusCode::BAD_GATEWAY
            }
            ConnectTimeout | FirstByteTimeout | Stalled | NotCached => StatusCode::GATEWAY_TIMEOUT,
            QueueFull | OutOfFiles | Shed => StatusCode::SERVICE_UNAVAILABLE,
            UploadStalled => StatusCode::REQUEST_TIMEOUT,
            UploadBroken | BadPath => StatusCode::BAD_REQUEST,
            UploadTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Status(status) => status,
        }
    }

    /// The word for `detail` in `Cache-Status`.
    pub fn detail(&self) -> &'static str {
        use ErrorKind::*;
        match self.kind {
            Unresolved => "origin-unresolved",
            Refused => "origin-refused",
            Unreachable(_) => "origin-unreachable",
            Tls => "origin-tls",
            Closed => "origin-closed",
            Malformed => "origin-malformed",
            ConnectTimeout | FirstByteTimeout | Stalled => "origin-timeout",
            Cut | Abandoned | NoRanges => "cut",
            Status(_) => "origin-status",
            Bucket => "origin-bucket",
            Redirect => "origin-redirect",
            Down => "origin-down",
            UploadTooLarge => "body-too-large",
            QueueFull => "origin-queue-full",
            OutOfFiles | Shed => "overloaded",
            PeerLost | Rerouted => "peer-lost",
            Changed => "changed",
            UploadStalled => "body-timeout",
            UploadBroken | BadPath => "malformed",
            NotCached => "only-if-cached",
        }
    }

    /// The message followed by its causes, for the log.
    pub fn with_causes(&self) -> String {
        let mut text = self.to_string();
        // The message of a TLS error has its cause already.
        let mut cause = if self.kind == ErrorKind::Tls {
            None
        } else {
            self.source()
        };
        while let Some(error) = cause {
            text += &format!(" ({error})");
            cause = error.source();
        }
        text
    }
}

/// Until it is known to be safe, a retry counts as unsafe.
impl From<ErrorKind> for UpstreamError {
    fn from(kind: ErrorKind) -> Self {
        Self {
            kind,
            is_safe_to_retry: false,
            source: None,
        }
    }
}

impl fmt::Display for UpstreamError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use ErrorKind::*;
        let message = match self.kind {
            Unreachable(kind) => return write!(f, "The origin is unreachable: {kind}."),
            Status(status) => {
                return write!(
                    f,
                    "The origin answered {status} when asked for part of the file."
                );
            }
            Tls => match &self.source {
                Some(cause) => {
                    return write!(f, "The TLS handshake with the origin failed: {cause}.");
                }
                None => "The TLS handshake with the origin failed.",
            },
            Unresolved => "The origin's name does not resolve.",
            Refused => "The origin is unreachable: connection refused.",
            ConnectTimeout => "The origin is unreachable: the connection timed out.",
            FirstByteTimeout => "The origin timed out: it did not answer in time.",
            Closed => "The origin closed the connection without an answer.",
            Malformed => "The origin's answer is not valid HTTP.",
            Stalled => "The origin timed out in the middle of its answer.",
            Cut => "The answer broke off before its end.",
            Bucket => "The origin does not let the CDN read its files.",
            Redirect => "The origin's redirect cannot be followed.",
            Down => "The origin is down.",
            UploadTooLarge => "The request's body is longer than this site takes.",
            QueueFull => "Too many requests are waiting for the origin.",
            Changed => "The file changed at the origin while it was being fetched.",
            NoRanges => "The origin does not answer range requests.",
            PeerLost => {
                "A node of the CDN failed while it had this request, which is not safe to repeat."
            }
            Rerouted => "No other node of the region can be reached.",
            OutOfFiles => "This node is out of file descriptors.",
            Shed => "This node is overloaded, and serves only what it has.",
            Abandoned => "The transfer was ended for lack of readers.",
            UploadStalled => "The request's body did not arrive in time.",
            UploadBroken => "The request's body is malformed or broke off.",
            BadPath => "The path leads outside the site.",
            NotCached => "The request is only-if-cached, and nothing suitable is stored.",
        };
        f.write_str(message)
    }
}

impl Error for UpstreamError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

impl From<UpstreamError> for io::Error {
    fn from(error: UpstreamError) -> Self {
        Self::other(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_causes_and_shows_them_only_in_the_log() {
        let refused = io::Error::new(io::ErrorKind::ConnectionRefused, "10.0.0.7 refused");
        let lost =
            UpstreamError::caused_by(ErrorKind::PeerLost, UpstreamError::connecting(refused));
        assert_eq!(lost.side(), Side::Peer);
        assert!(!lost.is_safe_to_retry());
        assert!(!lost.to_string().contains("10.0.0.7"));
        assert!(
            lost.with_causes()
                .ends_with("connection refused.) (10.0.0.7 refused)")
        );
    }
}
