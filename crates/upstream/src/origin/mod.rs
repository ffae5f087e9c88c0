//! The origins of the sites.

mod concurrency;
mod group;
mod resolver;
mod response;
mod server;
mod table;

pub use table::CertificateError;
pub(crate) use table::OriginTable;
