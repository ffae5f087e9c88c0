//! The names that earlier releases had.

// A type alias would not do for its constructor.
/// Renamed to [`ConfigErrors`](crate::ConfigErrors).
#[deprecated(since = "0.1.1", note = "renamed to `ConfigErrors`")]
pub use crate::ConfigErrors as Mistakes;
