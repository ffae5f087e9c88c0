//! The version of HTTP that the clients speak.

/// The version of HTTP that the clients speak to the edges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// HTTP/1.1, with TLS if the URL asks for it.
    #[default]
    Http1,
    /// HTTP/2, always with TLS.
    Http2,
    /// HTTP/3.
    Http3,
}
