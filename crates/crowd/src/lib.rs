//! The load test: clients in several regions, on a schedule, with every body checked.
//!
//! A [`Plan`] says who asks for what and when, a [`Crowd`] carries it out, and a [`Report`] says how it went.
//! This crate sees the CDN as clients do. What the nodes themselves have counted is added by its caller.

mod check;
mod client;
mod html;
mod plan;
mod playback;
mod plot;
mod replay;
mod report;
mod resolver;
mod run;
mod sample;
mod shared;
mod tally;
mod viewer;
mod way;

pub use check::{Digest, Truth};
pub use html::page;
pub use plan::{MOST_REQUESTS, Plan, Scenario, Visit};
pub use replay::Replay;
pub use report::{NodeLoad, OriginLoad, Percentiles, Report, Video};
pub use run::{Crowd, Progress};
pub use way::Way;
