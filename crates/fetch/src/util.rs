//! Small things that every step of the request path uses.

use std::pin::Pin;

use ringcdn_rules::Timestamp;

/// The time of day. It is good to a few milliseconds, and several times cheaper than
/// `SystemTime::now`.
pub fn now() -> Timestamp {
    Timestamp::from_millis(ringcdn_platform::clock::unix_millis())
}

/// `Box::pin`, for the large futures that every miss has. The space is allocated first and the
/// future is made in it, so that its kilobytes of unused state are not copied there.
#[inline(always)]
pub fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// All steps of a request are logged under this target, whichever crate takes them, so that one
/// setting shows its whole way.
pub const STEP_TARGET: &str = "ringcdn_proxy::request";

/// Logs one step of a [`FetchRequest`](crate::FetchRequest) at the debug level, with its request
/// id.
#[macro_export]
macro_rules! debug_step {
    ($request:expr, $($message:tt)+) => {
        $crate::tracing::debug!(target: $crate::STEP_TARGET, id = %$request.id(), $($message)+)
    };
}
