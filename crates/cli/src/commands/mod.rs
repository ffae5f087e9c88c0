//! One module for each command.

pub(crate) mod apply;
pub(crate) mod check;
pub(crate) mod child;
pub(crate) mod crowd;
pub(crate) mod drain;
pub(crate) mod explain;
pub(crate) mod health;
pub(crate) mod help_files;
pub(crate) mod init;
pub(crate) mod kill;
pub(crate) mod lab;
pub(crate) mod locate;
mod memory_limit;
pub(crate) mod node;
pub(crate) mod purge;
pub(crate) mod reload;
pub(crate) mod serve;
pub(crate) mod sign;
pub(crate) mod status;
pub(crate) mod tail;
pub(crate) mod up;
pub(crate) mod warm;
