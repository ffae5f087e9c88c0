//! The whole cache, in front of a scripted upstream and on a paused clock.

mod collapsing;
mod hits;
pub(crate) mod kit;
mod purges;
mod scripted;
mod simulation;
mod slices;
