//! The cache lock: all requests for one key wait for one fill, and only a current fill may store.

mod fill;
mod table;

pub(crate) use fill::{Fill, Joiner};
pub(crate) use table::{CacheLock, Place, WritePermit};
