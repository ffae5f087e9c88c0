//! A fill is one fetch of a head, for all the requests that want it. It belongs to no client.
//!
//! `run` reads top to bottom: `ask` upstream, `decide` what the response means, and `share` it or
//! not.

mod anonymous;
mod ask;
mod candidate;
mod decide;
mod plan;
mod run;
mod share;

pub(crate) use plan::Plan;
pub(crate) use run::{fetch, spawn};
