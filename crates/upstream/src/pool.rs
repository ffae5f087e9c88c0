//! The idle connections to one server.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringcdn_net::Workers;

use crate::http1::Connection;

/// Idle connections that one worker keeps to one server.
const MAX_IDLE: usize = 128;
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// TLS keeps its large buffers after a long body, so fewer of those connections are kept.
const MAX_IDLE_AFTER_LONG_BODY: usize = 16;

type Idle = Vec<Box<Connection>>;

/// Each worker has its own connections, so that a request and its connection share a thread.
#[derive(Clone)]
pub(crate) struct Pool(Arc<[Mutex<Idle>]>);

impl Pool {
    pub(crate) fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| Mutex::default()).collect())
    }

    /// Closes it unless it is fit for another request.
    pub(crate) fn put(&self, mut connection: Box<Connection>, had_long_body: bool) {
        let mut idle = self.0[Workers::current_index()].lock();
        let max_idle = if had_long_body {
            MAX_IDLE_AFTER_LONG_BODY
        } else {
            MAX_IDLE
        };
        if idle.len() < max_idle && connection.finish() {
            connection.idle_since = Instant::now();
            idle.push(connection);
        }
    }

    /// The newest that `suits`, of those that have been idle for less than `idle_for`.
    pub(crate) fn take(
        &self,
        idle_for: Duration,
        suits: impl Fn(&Connection) -> bool,
    ) -> Option<Box<Connection>> {
        let mut idle = self.0[Workers::current_index()].lock();
        loop {
            let mut connection = idle.pop_if(|newest| newest.idle_since.elapsed() < idle_for)?;
            if suits(&connection) && connection.is_quiet() {
                return Some(connection);
            }
        }
    }

    pub(crate) fn close_idle(&self) {
        for idle in self.0.iter() {
            idle.lock().retain_mut(|connection| {
                connection.idle_since.elapsed() < IDLE_TIMEOUT && connection.is_quiet()
            });
        }
    }

    pub(crate) fn close_all(&self) {
        self.0.iter().for_each(|idle| idle.lock().clear());
    }
}
