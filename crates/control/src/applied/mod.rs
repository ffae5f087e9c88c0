//! Topology files that are put in force from one place.
//!
//! `command` is the operator's side. It has every node check the file, and then gives each the new
//! `version`, which is a shared document. So once one node has it, all get it, whatever becomes of the
//! command. `keeper` is a node's side: it chooses between the newest version and the node's `own_file`.

mod command;
mod fleet;
mod keeper;
mod own_file;
mod protocol;
mod service;
mod version;

#[cfg(test)]
mod tests;

pub use command::{Outcome, Plan, history};
pub use keeper::{FileStatus, Keeper, Reconfigure};
pub use own_file::OwnFile;
pub(crate) use service::answer;
pub use version::{Applied, HistoryEntry};
