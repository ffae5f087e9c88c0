//! A request that was not a simple hit, on its way through the cache.
//!
//! `object` reads top to bottom: look up, `wait` at the cache lock, and `deliver`. What to do
//! before and after a wait is in `decide`. `peer` has the requests that only other nodes make.

mod decide;
mod deliver;
mod object;
mod peer;
mod wait;

pub(crate) use object::get_object;
pub(crate) use peer::{copy_as_replica, get_bytes, peek};
