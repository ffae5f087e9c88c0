//! Long bodies: fetched once, stored as slices, and read by each client at its own pace.
//!
//! A `pump` drives one transfer. A [`Reader`] gets each byte from the store or from a transfer, and
//! starts a transfer for what neither has. So a seek and a reader that has fallen behind are the
//! same case. A transfer that is cut resumes by itself. Every request for bytes names one version,
//! so two versions cannot meet in a response.

mod decide;
mod pump;
mod range_fetch;
mod reader;

pub(crate) use pump::{PendingObject, TransferPlan};
pub use reader::Reader;
pub(crate) use reader::piece_at;
