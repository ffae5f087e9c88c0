//! Counts the bytes of responses that wait in this process for their clients, and keeps them few.
//!
//! While a node is within its budget, every response may have a few whole chunks waiting. Beyond it,
//! a connection gets short chunks up to its share, and after that each of its responses gets one very
//! short chunk at a time. So a client that does not read costs little, and holds up nobody else.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::task::AtomicWaker;

/// What is read and encrypted at a time.
pub(crate) const CHUNK: usize = 64 << 10;
/// One TLS record, and one frame of HTTP/2.
const SHORT_CHUNK: usize = 16 << 10;
pub(crate) const SHORTEST_CHUNK: usize = 4 << 10;
/// The buffers for chunks that each thread keeps, since the allocator takes a lock for that size.
const MAX_SPARE: usize = 16;

static BUDGET: AtomicUsize = AtomicUsize::new(32 << 20);
static ON_THIS_NODE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Sets how many bytes of responses may wait for slow clients, before this process sends in smaller
/// steps.
pub fn set_send_budget(bytes: usize) {
    BUDGET.store(bytes, Relaxed);
}

/// Whether more than that is waiting.
pub fn is_over_send_budget() -> bool {
    ON_THIS_NODE.load(Relaxed) > BUDGET.load(Relaxed)
}

/// An empty buffer with room for at least `length` bytes. [`recycle`] takes it back.
pub(crate) fn buffer_for(length: usize) -> Vec<u8> {
    if length <= SHORT_CHUNK {
        return Vec::with_capacity(length);
    }
    let spare = SPARE.with_borrow_mut(Vec::pop);
    spare.unwrap_or_else(|| Vec::with_capacity(CHUNK))
}

pub(crate) fn recycle(mut buffer: Vec<u8>) {
    if buffer.capacity() == CHUNK {
        buffer.clear();
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() < MAX_SPARE {
                spare.push(buffer);
            }
        });
    }
}

/// What waits on one connection.
pub(crate) struct ConnectionAccount {
    bytes: AtomicUsize,
    share: usize,
}

impl ConnectionAccount {
    /// It may have `share` bytes waiting however the node stands.
    pub(crate) fn with_share(share: usize) -> Arc<Self> {
        Arc::new(Self {
            bytes: 0.into(),
            share,
        })
    }

    /// For a connection that has one response at a time.
    pub(crate) fn for_one_response() -> Arc<Self> {
        Self::with_share(1)
    }
}

/// What waits of one response.
pub(crate) struct Account {
    connection: Arc<ConnectionAccount>,
    bytes: AtomicUsize,
    sender: AtomicWaker,
}

impl Account {
    pub(crate) fn new(connection: Arc<ConnectionAccount>) -> Arc<Self> {
        Arc::new(Self {
            connection,
            bytes: 0.into(),
            sender: AtomicWaker::new(),
        })
    }

    /// The length that its next chunk may have, unless it has to wait.
    pub(crate) fn room(&self) -> Option<usize> {
        if !is_over_send_budget() {
            Some(CHUNK)
        } else if self.connection.bytes.load(Relaxed) < self.connection.share {
            Some(SHORT_CHUNK)
        } else {
            (self.bytes.load(Relaxed) == 0).then_some(SHORTEST_CHUNK)
        }
    }

    pub(crate) fn poll_room(&self, cx: &Context<'_>) -> Poll<usize> {
        let room = self.room().or_else(|| {
            self.sender.register(cx.waker());
            self.room()
        });
        room.map_or(Poll::Pending, Poll::Ready)
    }

    /// The same bytes, which count until the result is dropped.
    pub(crate) fn count(self: &Arc<Self>, content: Content) -> Bytes {
        let chunk = Chunk {
            account: Arc::clone(self),
            content,
        };
        for counter in self.counters() {
            counter.fetch_add(chunk.size(), Relaxed);
        }
        Bytes::from_owner(chunk)
    }

    fn counters(&self) -> [&AtomicUsize; 3] {
        [&self.bytes, &self.connection.bytes, &ON_THIS_NODE]
    }
}

pub(crate) enum Content {
    Shared(Bytes),
    /// From [`buffer_for`].
    Read(Vec<u8>),
}

struct Chunk {
    account: Arc<Account>,
    content: Content,
}

impl Chunk {
    fn size(&self) -> usize {
        match &self.content {
            Content::Shared(bytes) => bytes.len(),
            Content::Read(buffer) => buffer.capacity(),
        }
    }
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        match &self.content {
            Content::Shared(bytes) => bytes,
            Content::Read(buffer) => buffer,
        }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        for counter in self.account.counters() {
            counter.fetch_sub(self.size(), Relaxed);
        }
        self.account.sender.wake();
        if let Content::Read(buffer) = &mut self.content {
            recycle(std::mem::take(buffer));
        }
    }
}
