//! The reasons for answering a request here, without the cache or an upstream.

use http::{HeaderName, HeaderValue, StatusCode, header};
use ringcdn_rules::Unsigned;

/// Why a request is not proxied. The messages are shown to the client.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    /// The request target is neither a path nor the `*` of OPTIONS.
    #[error("The URL has no valid path.")]
    NoPath,
    /// The method is CONNECT.
    #[error("This is not a forward proxy.")]
    Connect,
    /// The origin would echo the request.
    #[error("TRACE is not passed on to the origin.")]
    Trace,
    /// With the authority that the client named.
    #[error("No site here has the host {0:?}.")]
    UnknownHost(String),
    /// The client has reused the TLS connection of another site.
    #[error("This site is not served over HTTPS.")]
    NoTls,
    /// The same, for a site with `http3 = false`.
    #[error("This site is not served over HTTP/3.")]
    NoHttp3,
    /// The site's `allow` or `deny` excludes the client.
    #[error("This is not served to your network.")]
    Network,
    /// `allow_countries` or `deny_countries` excludes the client.
    #[error("This is not served to your country.")]
    Country,
    /// `allow_referers` does not have the page that links to it.
    #[error("This is not served to the page that links to it.")]
    Referer,
    /// With the rule's `max_body_size`.
    #[error("The request's body is longer than {0} bytes.")]
    BodyTooLarge(u64),
    /// The origin is a bucket, and the request would do more than read from it.
    #[error("This can only be read, with GET or HEAD.")]
    ReadOnly,
    /// What a `*` has matched would lead out of a redirect's target.
    #[error("The path leads outside the site.")]
    Climbing,
    /// Origins disagree on what the path means, so no access rule can be trusted to fit it.
    #[error("The path hides a .. that could lead into a closed part of the site.")]
    UnclearPath,
    /// The path needs a valid signature.
    #[error("{0}")]
    Signature(Unsigned),
    /// A signed URL was used with an unsafe method.
    #[error("A signed URL is only for reading.")]
    SignedWrite,
    /// The site redirects plain HTTP.
    #[error("This site is served over HTTPS.")]
    RedirectToHttps {
        /// 301, or 308 where the method has to be kept.
        status: StatusCode,
        /// The same URL under HTTPS.
        location: HeaderValue,
    },
}

impl Rejection {
    /// The status of the response.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::NoPath | Self::Climbing => StatusCode::BAD_REQUEST,
            Self::BodyTooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Connect | Self::Trace | Self::ReadOnly => StatusCode::METHOD_NOT_ALLOWED,
            Self::UnknownHost(_) => StatusCode::NOT_FOUND,
            Self::NoTls | Self::NoHttp3 => StatusCode::MISDIRECTED_REQUEST,
            Self::Network
            | Self::Country
            | Self::Referer
            | Self::UnclearPath
            | Self::Signature(_)
            | Self::SignedWrite => StatusCode::FORBIDDEN,
            Self::RedirectToHttps { status, .. } => *status,
        }
    }

    /// The word for `detail` in `Cache-Status`.
    pub fn detail(&self) -> &'static str {
        match self {
            Self::NoPath | Self::Climbing => "malformed",
            Self::Country => "country",
            Self::Referer => "referer",
            Self::BodyTooLarge(_) => "body-too-large",
            Self::ReadOnly => "read-only",
            Self::Connect => "connect",
            Self::Trace => "trace",
            Self::UnknownHost(_) => "unknown-host",
            Self::NoTls => "no-tls",
            Self::NoHttp3 => "no-http3",
            Self::Network => "network",
            Self::UnclearPath => "unclear-path",
            Self::Signature(_) | Self::SignedWrite => "signature",
            Self::RedirectToHttps { .. } => "https",
        }
    }

    /// The header that the status calls for, if any.
    pub fn header(&self) -> Option<(HeaderName, HeaderValue)> {
        match self {
            Self::Connect | Self::Trace => {
                let methods =
                    HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");
                Some((header::ALLOW, methods))
            }
            Self::ReadOnly => Some((header::ALLOW, HeaderValue::from_static("GET, HEAD"))),
            Self::RedirectToHttps { location, .. } => Some((header::LOCATION, location.clone())),
            _ => None,
        }
    }
}
