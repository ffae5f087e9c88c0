//! Runs each stream in its connection's own turn, and gives it a task only if it has to wait, which
//! a hit does not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

#[derive(Clone)]
pub(super) struct AtOnce(Arc<Connection>);

struct Connection {
    task: Waker,
    /// A response wakes its connection. But hyper polls that next anyway, for the next stream, so
    /// the wake would only cost an empty turn.
    is_in_stream: AtomicBool,
}

impl Wake for Connection {
    fn wake(self: Arc<Self>) {
        if !self.is_in_stream.load(Relaxed) {
            self.task.wake_by_ref();
        }
    }
}

impl AtOnce {
    /// With the waker that the connection has to be polled with. All that wakes it runs on this
    /// worker's thread.
    pub(super) async fn for_this_task() -> (Self, Waker) {
        let task = std::future::poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let connection = Arc::new(Connection {
            task,
            is_in_stream: false.into(),
        });
        (Self(Arc::clone(&connection)), connection.into())
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for AtOnce {
    fn execute(&self, stream: F) {
        let mut stream = Box::pin(stream);
        self.0.is_in_stream.store(true, Relaxed);
        let is_waiting = stream
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending();
        self.0.is_in_stream.store(false, Relaxed);
        if is_waiting {
            tokio::spawn(stream);
        }
    }
}
