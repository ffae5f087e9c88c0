//! Follows the streams of an HTTP/2 or HTTP/3 connection, to time it out and to see it abused.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::outgoing::Follower;
use crate::service::Service;
use crate::unsent::ConnectionAccount;
use ringcdn_platform::clock::monotonic as now;

/// Requests that a client may take back before their response, beyond one for each that it has
/// waited for. Each can have started a fetch, and no longer counts among its streams.
const SPARE_RESETS: u64 = 256;
/// The time that a client gets to acknowledge that its connection ends.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(2);
/// A stream ends here when its last bytes are in a buffer. A client that was sent more than this
/// may be far behind, so after GOAWAY it is waited for until it closes the connection.
pub(crate) const SOON_READ: u64 = 16 << 10;

#[derive(Default)]
struct Counts {
    open: usize,
    /// Those of the open streams that wait for this node, and not for the client.
    waiting: usize,
    answered: u64,
    reset: u64,
    /// The bytes of the bodies that have ended.
    sent: u64,
    moved_at: Duration,
    is_ending: bool,
}

pub(crate) struct Streams {
    counts: Mutex<Counts>,
    pub(crate) changed: Notify,
    unsent: Arc<ConnectionAccount>,
}

pub(crate) enum Verdict {
    /// It is looked at again after this long at the latest.
    Keep(Duration),
    Idle,
    Drop,
}

impl Streams {
    /// The connection may always have `share` bytes of responses waiting.
    pub(crate) fn new(share: usize) -> Self {
        Self {
            counts: Counts {
                moved_at: now(),
                ..Counts::default()
            }
            .into(),
            changed: Notify::new(),
            unsent: ConnectionAccount::with_share(share),
        }
    }

    /// Whether the client is to be sent GOAWAY.
    pub(crate) fn is_ending(&self) -> bool {
        self.counts.lock().is_ending
    }

    pub(crate) fn begin_ending(&self) {
        let mut counts = self.counts.lock();
        counts.is_ending = true;
        counts.moved_at = now();
    }

    pub(crate) fn note_traffic(&self) {
        let mut counts = self.counts.lock();
        if counts.is_ending && counts.open == 0 && counts.sent > SOON_READ {
            counts.moved_at = now();
        }
    }

    /// Bytes of a response have gone out, although no stream has been given more.
    pub(crate) fn note_sending(&self) {
        let mut counts = self.counts.lock();
        if counts.open > 0 {
            counts.moved_at = now();
        }
    }

    /// Whether the client may still be reading responses that have ended here.
    pub(crate) fn may_be_unread(&self) -> bool {
        self.counts.lock().sent > SOON_READ
    }

    pub(crate) fn idle_for(&self) -> Option<Duration> {
        let counts = self.counts.lock();
        if counts.open == 0 {
            Some(now().saturating_sub(counts.moved_at))
        } else {
            None
        }
    }

    pub(crate) fn judge<H>(&self, service: &Service<H>) -> Verdict {
        let counts = self.counts.lock();
        let limits = &service.limits;
        let (allowed, then) = match *counts {
            Counts {
                reset, answered, ..
            } if reset > answered + SPARE_RESETS => return Verdict::Drop,
            Counts {
                open: 0,
                is_ending: true,
                sent: ..=SOON_READ,
                ..
            } => (GOAWAY_TIMEOUT, Verdict::Drop),
            Counts {
                open: 0,
                is_ending: true,
                ..
            } => (service.stall_timeout(), Verdict::Drop),
            Counts {
                open: 0,
                answered: 0,
                ..
            } => (limits.header_timeout, Verdict::Idle),
            Counts { open: 0, .. } => (limits.idle_timeout, Verdict::Idle),
            // A client can hold answers back with its windows, which the kernel's timeout does not
            // see.
            Counts { waiting: 0, .. } => (service.stall_timeout(), Verdict::Drop),
            _ => (Duration::MAX, Verdict::Drop),
        };
        match allowed.saturating_sub(now().saturating_sub(counts.moved_at)) {
            Duration::ZERO => then,
            left => Verdict::Keep(left.min(limits.header_timeout).min(limits.idle_timeout)),
        }
    }
}

/// One request, from its head to the end of its response.
pub(crate) struct Stream {
    streams: Arc<Streams>,
    is_waiting: bool,
    pub(crate) is_answered: bool,
    pub(crate) body_length: Option<u64>,
}

impl Stream {
    pub(crate) fn begin(streams: &Arc<Streams>, is_last: bool) -> Self {
        let mut counts = streams.counts.lock();
        counts.open += 1;
        if is_last && !std::mem::replace(&mut counts.is_ending, true) {
            streams.changed.notify_one();
        }
        Self {
            streams: Arc::clone(streams),
            is_waiting: false,
            is_answered: false,
            body_length: Some(0),
        }
    }
}

impl Follower for Stream {
    fn connection_account(&self) -> Arc<ConnectionAccount> {
        Arc::clone(&self.streams.unsent)
    }

    fn note_waiting(&mut self, is_waiting: bool) {
        let mut counts = self.streams.counts.lock();
        counts.waiting = counts.waiting + usize::from(is_waiting) - usize::from(self.is_waiting);
        counts.moved_at = now();
        self.is_waiting = is_waiting;
    }
}

impl Follower for &mut Stream {
    fn connection_account(&self) -> Arc<ConnectionAccount> {
        Stream::connection_account(self)
    }

    fn note_waiting(&mut self, is_waiting: bool) {
        Stream::note_waiting(self, is_waiting);
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut counts = self.streams.counts.lock();
        counts.open -= 1;
        counts.sent = counts
            .sent
            .saturating_add(self.body_length.unwrap_or(u64::MAX));
        counts.waiting -= usize::from(self.is_waiting);
        counts.moved_at = now();
        *if self.is_answered {
            &mut counts.answered
        } else {
            &mut counts.reset
        } += 1;
        if counts.reset > counts.answered + SPARE_RESETS {
            self.streams.changed.notify_one();
        }
    }
}
