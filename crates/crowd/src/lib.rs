//! The load test: clients in several regions, on a schedule, with every body checked.
//!
//! A [`Plan`] says who asks for what and when, a [`Crowd`] carries it out, and a [`Report`] says
//! how it went. This crate sees the CDN as clients do. What the nodes themselves have counted is
//! added by its caller.

mod check;
mod client;
mod compat;
mod connection;
mod html;
mod plan;
mod playback;
mod plot;
mod protocol;
mod recorder;
mod replay;
mod report;
mod resolver;
mod run;
mod sample;
mod shared;
mod viewer;
mod way;

pub use check::{Digest, ExpectedBodies};
pub use compat::*;
pub use html::page;
pub use plan::{MAX_REQUESTS, Plan, PlannedRequest, Scenario};
pub use protocol::Protocol;
pub use replay::Replay;
pub use report::{NodeLoad, OriginLoad, Percentiles, Report, Video};
pub use run::{Crowd, Progress};
pub use way::Way;
