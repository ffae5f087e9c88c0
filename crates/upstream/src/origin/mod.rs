//! The origins of the sites.
//!
//! From the top down: `table` finds the `group` for a rule, which asks its servers in the order
//! that `balance` gives by their `health`. `file` gets one file from one `server`, by way of a
//! rule's rewrite, redirects and fallback. `request` and `response` translate the two heads.

mod balance;
mod bucket;
mod concurrency;
mod dialer;
mod file;
mod group;
mod health;
mod http2;
mod probe;
mod redirect;
mod replay;
mod request;
mod resolver;
mod response;
mod server;
mod table;

pub use server::OriginReport;
pub use table::CertificateError;
pub(crate) use table::OriginTable;
