//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! It has everything that only Linux offers. `linux` and `portable` have the same items, and one of
//! them is built. The items of `linux` say what they are for, and those of `portable` say what is
//! done instead. No other crate asks which system it runs on.

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[path = "linux/mod.rs"]
mod system;
#[cfg(any(not(target_os = "linux"), feature = "portable"))]
#[path = "portable/mod.rs"]
mod system;

pub use system::*;

/// A datagram that has come, and room for its answer.
#[non_exhaustive]
pub struct Exchange<'a> {
    /// Who has sent it.
    pub source: std::net::SocketAddr,
    /// What it says.
    pub query: &'a [u8],
    /// It is empty at first, and is not sent if it stays so.
    pub answer: &'a mut Vec<u8>,
}
