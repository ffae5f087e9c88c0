//! A request that was not a simple hit, on its way through the cache.
//!
//! `object` has two steps: `find` and `deliver`. Finding may have to `wait` at the cache lock, and
//! what to do before and after that is in `decide`. `compressed` finds a variant that this node
//! makes itself. `peer` has the requests that only other nodes make.

mod compressed;
mod decide;
mod deliver;
mod find;
mod object;
mod peer;
mod wait;

pub(crate) use object::get_object;
pub(crate) use peer::{copy_as_replica, get_bytes, peek};
