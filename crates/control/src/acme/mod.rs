//! Certificates by ACME (RFC 8555), ordered once for the whole cluster.
//!
//! Every node reads the `records` out of the documents, and `serving` puts their certificates and
//! challenges in force. `plan` says what is due, with no I/O. The `issuer` of one edge takes a
//! lease and carries that out: `order` speaks to the authority, and `setback` explains what fails.

mod account;
mod context;
mod dns_names;
mod http;
mod issuer;
mod order;
mod plan;
mod records;
mod serving;
mod setback;

#[cfg(test)]
mod tests;

pub(crate) use issuer::Issuer;
pub(crate) use serving::Serving;
