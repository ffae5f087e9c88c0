//! SIGUSR2: the node hands itself to the binary that is now at its path.
//!
//! ```text
//! old process                                  new process
//! starts the binary                  ───▶      reads the file and the certificates
//!                                    ◀─── checked
//! stops accepting, lets go of its store
//!                                    ───▶ released, with the sockets
//!                                              opens the store
//!                                    ◀─── joining
//! falls silent                       ───▶ membership
//!                                              accepts
//!                                    ◀─── ready
//! finishes its downloads, and ends
//! ```
//!
//! The ports never close, so a client that comes in between waits in the kernel's queue. A new process
//! that fails before `checked` has changed nothing. If it fails later, the old binary is started in
//! its place, which the kernel still has.

mod channel;
mod new_process;
mod old_process;
mod program;
pub(crate) mod relay;

pub(crate) use new_process::Predecessor;
pub(super) use old_process::{hand_over, wind_down};
pub(super) use program::Program;
