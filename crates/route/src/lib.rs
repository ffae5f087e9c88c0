//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! The head of a request goes in, and a decision comes out: proxy it by this [`Route`], give this
//! [`RuleResponse`], or give this [`Rejection`]. The crate also edits the headers that cross the
//! CDN's border in either direction.
//!
//! Everything here is a pure function of the request and the config. It does no I/O, reads no
//! clock, and knows nothing of the cache or of other nodes.

mod access;
mod action;
mod coding;
mod downstream;
mod forwarding;
mod headers;
mod identity;
mod origin_url;
mod recipient;
mod rejection;
mod route;
mod signed_url;

pub use access::{check_body, check_country, check_network, check_url, needs_checks};
pub use action::{RuleResponse, error_page};
pub use coding::{Coding, MAX_COMPRESSED_LENGTH, is_compressible, set_varies_on_coding};
pub use downstream::{Downstream, Ingress};
pub use forwarding::Forwarding;
pub use headers::{
    extend_list, is_grpc, is_peer_header, is_replaced_at_entry, move_url, remove_all,
};
pub use identity::{CDN_LOOP, Identity};
pub use origin_url::{MovedFolder, OriginUrl};
pub use recipient::Recipient;
pub use rejection::Rejection;
pub use route::{PeerDecision, Route, is_purge};
pub use signed_url::SignedUrl;
