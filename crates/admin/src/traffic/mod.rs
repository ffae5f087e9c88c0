//! The dashboard's history. Each node records what its own clients did, and the node that is asked
//! adds them all up.

mod gather;
mod recorder;
mod series;

pub(crate) use gather::{Part, Query, of_cluster};
pub(crate) use recorder::{FailingSite, Recorder};
