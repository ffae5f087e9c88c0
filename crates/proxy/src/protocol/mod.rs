//! What nodes say to each other, in `ringcdn-` headers on ordinary HTTP/1.1.
//!
//! These headers are believed only on a connection that has passed the peer handshake, whose version
//! covers them. They are removed from all that clients and origins send or get.

mod answer;
mod ask;
mod words;

use http::{HeaderName, Method, Request};

pub(crate) use answer::{Description, Signal, take_write, tell_of_write};
pub(crate) use ask::{Ask, Errand, ObjectAsk, Pin, Stage, Want};

/// The end of a range that runs to the end of a body of unknown length.
pub(crate) const OPEN_END: u64 = u64::MAX;

pub(crate) fn is_internal(name: &HeaderName) -> bool {
    name.as_str().starts_with("ringcdn-")
}

/// Asks a peer only to show that it is running.
pub(crate) const PING: &[u8] = b"OPTIONS / HTTP/1.1\r\n\r\n";

pub(crate) fn is_ping<B>(request: &Request<B>) -> bool {
    request.method() == Method::OPTIONS && request.headers().is_empty()
}
