//! **This crate is internal to ringcdn, and offers no stable interface.**
//!
//! It is the cache of one node. [`Cache::try_hit`] answers at once from what is in memory, and
//! [`Cache::get`] does all that may have to wait. Both return objects and readers, from which the
//! proxy makes responses. Whatever the cache lacks it asks of an
//! [`Upstream`](ringcdn_fetch::Upstream), and it does not know which server is asked, or how.
//!
//! From the top down:
//!
//! - `get` is the side of a request that waits: it looks up, takes the cache `lock`, and uses the
//!   outcome.
//! - `fill` is the side of the one fetch that many requests wait for. It belongs to no client.
//! - `body` moves the bytes of long bodies from a `transfer` into slices, and on to each reader.
//!
//! Each of the three makes its hard decisions in a pure module, `decide`. Beside them, `compress`
//! makes the variants in other codings. What HTTP allows is in
//! `ringcdn-rules`.

mod body;
mod cache;
mod compress;
mod compressions;
mod delivery;
mod failure;
mod fill;
mod get;
mod hit;
mod invalidate;
mod lock;
mod lookup;
mod outage;
mod outcome;
mod portion;
mod predictor;
mod state;
mod transfer;

#[cfg(test)]
mod tests;

pub use body::Reader;
pub use cache::Cache;
pub use delivery::{CacheResult, Delivery, DeliveryBody};
pub use hit::HitRequest;
pub use portion::Portion;
