//! Linux's own calls.

pub mod clock;
pub mod datagrams;
pub mod file;
pub mod heap;
pub mod interface;
mod netlink;
pub mod process;
mod round_trip;
pub mod socket;
