//! Experiments on the ways to place an object among nodes, and to find it again.
//!
//! The same seed gives the same figures, but for the time that a lookup takes. This crate reads no
//! file and opens no socket.

mod compat;
pub mod lookup;
mod parallel;
pub mod placement;
mod plot;
mod report;

pub use compat::*;
pub use report::{Report, Section};

/// Several of the schemes take time or memory with the square of this.
pub const MAX_NODES: usize = 16_384;
