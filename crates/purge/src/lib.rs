//! Purges: what they match, the log that keeps them, and how every node comes to have them.
//!
//! A purge removes nothing by itself. It takes the next position in each node's log, all that is
//! stored has the position at which its fetch began, and whatever a later purge matches is dead.
//! `log` decides all of that with no I/O and no clock, `journal` keeps it on disk, and `driver`
//! trades it with the other nodes. `confirm` decides when a purge may report success. This crate
//! knows nothing of what is stored.

mod compat;
mod confirm;
mod driver;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod journal;
mod key_rules;
mod ledger;
mod log;
mod order;
mod outcome;
mod reach;
mod stamp;
mod subject;

#[cfg(test)]
mod tests;

pub use compat::*;
pub use driver::{Purges, Stats, Write, WriteId, is_sync_message};
pub use ledger::Ledger;
pub use log::PurgeState;
pub use order::Order;
pub use outcome::{Outcome, Unconfirmed};
pub use reach::{Footprint, Reach};
pub use stamp::{Horizon, Stamp};
pub use subject::{Purge, Tag};
