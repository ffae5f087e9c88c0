//! What nodes say to each other, in `ringcdn-` headers on ordinary HTTP/1.1.
//!
//! These headers are believed only on a connection that has passed the peer handshake, whose
//! version covers them. They are removed from all that clients and origins send or get.

mod request;
mod response;
mod version_ref;
mod words;

pub use request::{FetchKind, ObjectFetch, PING, PeerRequest, Stage, Want, is_ping};
pub use response::{ObjectInfo, Signal, take_write_id, write_write_id};
pub use version_ref::{OPEN_END, VersionRef};
