//! What every listener of a node has in common: worker threads, accepting within limits, HTTP/1,
//! HTTP/2 and HTTP/3 connections that time out and refuse properly, and the handshake by which peers know each
//! other.
//!
//! This crate knows nothing of sites or caching. A [`Handler`] gives the requests their meaning.

mod body;
mod clients;
mod compat;
mod connection;
mod connections;
mod dormant;
mod handshake;
mod hottest;
mod http2;
mod http3;
mod inherited;
mod listen;
mod local_reply;
mod multiplexed;
mod outgoing;
mod permit;
mod preface;
mod proxy_protocol;
mod request_body;
mod server;
mod service;
mod socket;
mod spelling;
mod streams;
mod unsent;
mod workers;

use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};

use http::request::Parts;
use http::{Request, Response};
use hyper::body::Incoming;
use subtle::ConstantTimeEq;

pub use body::{Body, FileSpan, Piece, Trailers};
pub use clients::RateLimiter;
pub use compat::*;
pub use connections::{Activity, Connections, Listening};
pub use handshake::{PeerError, PeerStream, connect_peer};
pub use hottest::Hottest;
#[doc(hidden)]
pub use hottest::Sampler;
pub use http3::Http3Port;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use http3::fuzz_head as fuzz_http3_head;
#[doc(hidden)]
pub use inherited::inherit;
pub use listen::{Acceptor, BindError, Binding, bind_tcp, bind_udp, keep_alive, raise_file_limit};
pub use local_reply::LocalReply;
pub use request_body::RequestBody;
pub use server::{Protocols, Server};
pub use socket::Duplex;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use socket::fuzz;
pub use spelling::spell_head;
pub use unsent::{is_over_send_budget, set_send_budget};
pub use workers::Workers;

/// Answers the requests of a [`Server`].
pub trait Handler: Send + Sync + 'static {
    /// Answers one request.
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply;

    /// The response to what the server turns away before it reaches [`Self::handle`].
    fn refuse(&self, refusal: LocalReply) -> Response<Body> {
        refusal.page()
    }

    /// Whether this address stands for many clients, so that the limit on one client's connections
    /// spares it.
    fn is_proxy(&self, _: IpAddr) -> bool {
        false
    }

    /// Whether a connection from this address may begin with the PROXY protocol.
    fn takes_proxy_protocol(&self, _: IpAddr) -> bool {
        false
    }

    /// Whether a client may speak HTTP/2 without TLS. Finding that out costs each connection a call
    /// into the kernel.
    fn takes_plain_http2(&self) -> bool {
        false
    }
}

/// A [`Handler`] that also answers requests which have not come through hyper.
pub trait Http3Handler: Handler {
    /// Answers one request, which may have no body.
    fn handle_any(&self, head: Parts, body: Option<RequestBody>, ends: Endpoints) -> Reply;
}

/// The two ends of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Endpoints {
    /// The remote address.
    pub client: SocketAddr,
    /// The local address.
    pub server: SocketAddr,
    /// Whether it uses TLS.
    pub is_encrypted: bool,
}

/// A response, or the work that will give one. A response that is ready costs no allocation.
pub enum Reply {
    /// The response is ready.
    Now(Response<Body>),
    /// The response has to be waited for.
    Later(Pin<Box<dyn Future<Output = Response<Body>> + Send>>),
}

impl Reply {
    /// Boxes the future.
    pub fn later(answer: impl Future<Output = Response<Body>> + Send + 'static) -> Self {
        Self::Later(Box::pin(answer))
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Response<Body>> {
        match self {
            Self::Now(response) => Poll::Ready(std::mem::take(response)),
            Self::Later(answer) => answer.as_mut().poll(cx),
        }
    }
}

/// Whether a request has `Authorization: Bearer <token>`. It takes the same time for every guess of
/// one length.
pub fn has_token(request: &http::HeaderMap, token: &str) -> bool {
    let credentials = request
        .get(http::header::AUTHORIZATION)
        .and_then(|it| it.as_bytes().split_at_checked(7));
    credentials.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case(b"bearer ") && given.trim_ascii().ct_eq(token.as_bytes()).into()
    })
}

/// The authority that a request is for, which is empty if an HTTP/1.0 client named none.
pub fn authority<'a>(
    uri: &'a http::Uri,
    version: http::Version,
    headers: &'a http::HeaderMap,
) -> Result<&'a str, LocalReply> {
    let mut hosts = headers.get_all(http::header::HOST).into_iter();
    let bad = |message| LocalReply::new(http::StatusCode::BAD_REQUEST, "bad-host", message);
    match (hosts.next(), hosts.next(), uri.authority()) {
        (_, Some(_), _) => Err(bad("The request has more than one Host header.")),
        (_, _, Some(absolute)) => Ok(absolute.as_str()),
        (Some(host), ..) => host
            .to_str()
            .map_err(|_| bad("The Host header is not a host name.")),
        (None, ..) if version == http::Version::HTTP_10 => Ok(""),
        (None, ..) => Err(bad("The request has no Host header.")),
    }
}
