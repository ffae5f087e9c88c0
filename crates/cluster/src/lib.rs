//! Who is in the cluster, who answers on which address, and where each key belongs.
//!
//! `membership` decides all of it with no I/O and with the time passed in. [`Cluster`] drives that
//! on a thread of its own, `takeover` moves addresses, and the result is published as an immutable
//! [`View`]. This crate knows nothing of HTTP or of what is stored.

mod address_book;
mod driver;
mod host;
mod membership;
mod takeover;
mod view;

#[doc(hidden)]
pub use address_book::AddressBook;
pub use driver::Cluster;
pub use host::Host;
#[doc(hidden)]
pub use membership::Continuation;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use membership::fuzz;
pub use membership::{Handover, Work};
pub use view::{Member, State, Stranger, View};
