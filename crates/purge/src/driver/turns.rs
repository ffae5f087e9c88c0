//! Work that many ask for and one task does. All who ask during one turn share the next.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::{Notify, watch};

pub(super) struct Turns<T> {
    asked: AtomicU64,
    wanted: Notify,
    done: watch::Sender<(u64, T)>,
}

impl<T: Clone> Turns<T> {
    pub(super) fn new(before_any: T) -> Self {
        Self {
            asked: 0.into(),
            wanted: Notify::new(),
            done: watch::Sender::new((0, before_any)),
        }
    }

    pub(super) fn ask(&self) -> u64 {
        let turn = self.asked.fetch_add(1, SeqCst) + 1;
        self.wanted.notify_one();
        turn
    }

    /// The outcome of a turn that begins after this call.
    pub(super) async fn outcome(&self) -> T {
        let turn = self.ask();
        let mut done = self.done.subscribe();
        let _ = done.wait_for(|(done, _)| *done >= turn).await;
        self.last()
    }

    pub(super) fn last(&self) -> T {
        self.done.borrow().1.clone()
    }

    /// Waits until a turn is asked for.
    pub(super) async fn next(&self) -> u64 {
        loop {
            let asked = self.asked.load(SeqCst);
            if asked > self.done.borrow().0 {
                return asked;
            }
            self.wanted.notified().await;
        }
    }

    pub(super) fn finish(&self, turn: u64, outcome: T) {
        self.done.send_replace((turn, outcome));
    }
}
