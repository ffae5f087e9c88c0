//! A connection's task is woken for every request, and its timers seldom. Polling them each time
//! would cost a lock or two.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::task::{Context, Poll, Wake, Waker};

struct Alarm {
    task: Waker,
    has_rung: AtomicBool,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Release);
        self.task.wake_by_ref();
    }
}

/// Polls `future` only when that has asked for it. It has to stay in the task that first polls it.
pub(crate) async fn dormant<F: Future>(mut future: Pin<&mut F>) -> F::Output {
    let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let alarm = Arc::new(Alarm {
        task,
        has_rung: true.into(),
    });
    let waker = Waker::from(Arc::clone(&alarm));
    poll_fn(|_| {
        if alarm.has_rung.load(Acquire) && alarm.has_rung.swap(false, AcqRel) {
            future.as_mut().poll(&mut Context::from_waker(&waker))
        } else {
            Poll::Pending
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use super::*;

    #[tokio::test]
    async fn it_sleeps_through_the_turns_of_its_task_and_wakes_for_its_own() {
        let (sender, mut receiver) = tokio::sync::oneshot::channel();
        let mut polls = 0;
        let counted = pin!(poll_fn(|cx| {
            polls += 1;
            Pin::new(&mut receiver).poll(cx)
        }));
        let busy = async {
            for _ in 0..10 {
                tokio::task::yield_now().await;
            }
            sender.send(7).unwrap();
        };
        let (received, ()) = tokio::join!(dormant(counted), busy);
        assert_eq!((received, polls), (Ok(7), 2));
    }
}
