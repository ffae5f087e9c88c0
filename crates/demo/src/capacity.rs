//! The demo origin is a modest server: it queues what it cannot answer at once, and refuses the
//! rest.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use ringcdn_net::{Body, LocalReply, Reply};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

/// 400 requests a second.
const TIME_PER_REQUEST: Duration = Duration::from_micros(2500);
/// What it saves up while idle, so that a page's worth of requests does not wait.
const BURST: Duration = Duration::from_millis(100);
const MAX_QUEUE_TIME: Duration = Duration::from_secs(2);
const MAX_DOWNLOADS: usize = 64;
/// A longer body is a download.
const PAGE: u64 = 1 << 20;

pub(crate) struct Capacity {
    free_at: Mutex<Instant>,
    downloads: Arc<Semaphore>,
}

impl Default for Capacity {
    fn default() -> Self {
        Self {
            free_at: Mutex::new(Instant::now()),
            downloads: Semaphore::new(MAX_DOWNLOADS).into(),
        }
    }
}

fn overloaded() -> Reply {
    Reply::Now(
        LocalReply::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "overloaded",
            "The demo origin is overloaded.",
        )
        .page(),
    )
}

impl Capacity {
    fn turn(&self, now: Instant) -> Option<Instant> {
        let mut free_at = self.free_at.lock();
        let turn = Some((*free_at + BURST).max(now) - BURST)
            .filter(|turn| *turn <= now + MAX_QUEUE_TIME)?;
        *free_at = turn + TIME_PER_REQUEST;
        Some(turn)
    }

    pub(crate) fn admit(&self, respond: impl FnOnce() -> Response<Body>) -> Reply {
        let now = Instant::now();
        let Some(turn) = self.turn(now) else {
            return overloaded();
        };
        let mut response = respond();
        if let Body::Stream {
            length: Some(length),
            pieces,
        } = response.body_mut()
            && *length > PAGE
        {
            let Ok(place) = Arc::clone(&self.downloads).try_acquire_owned() else {
                return overloaded();
            };
            let unheld = std::mem::replace(pieces, futures_util::stream::empty().boxed());
            *pieces = unheld
                .inspect(move |_| {
                    let _held = &place;
                })
                .boxed();
        }
        if turn <= now {
            Reply::Now(response)
        } else {
            Reply::later(async move {
                sleep_until(turn).await;
                response
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_up_with_400_a_second_and_falls_over_at_1000() {
        let refused = |rate: u32| {
            let capacity = Capacity::default();
            let start = Instant::now();
            (0..rate * 5)
                .filter(|n| {
                    capacity
                        .turn(start + Duration::from_secs(1) * *n / rate)
                        .is_none()
                })
                .count()
        };
        assert_eq!((refused(400), refused(1000)), (0, 5000 - 400 * (5 + 2)));
    }
}
