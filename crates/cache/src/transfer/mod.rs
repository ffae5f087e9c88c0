//! A transfer is the body of one upstream response on its way in, which any number of readers can
//! follow.

mod shared;
mod spool;
mod table;

pub(crate) use shared::{Cursor, Progress, Transfer};
pub(crate) use spool::{NEAR, Read, Spool};
pub(crate) use table::{Shard, Transfers};
