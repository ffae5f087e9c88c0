//! Connection IDs, whose first byte takes a packet to the worker that has its connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use quinn::{ConnectionId, ConnectionIdGenerator};
use quinn_proto::InvalidCid;

const LENGTH: usize = 9;
/// The longest that a node on this machine is expected to take to notice that its address has been
/// taken, and to fetch its own packets again.
const HANDOVER_TIME: Duration = Duration::from_secs(3);

/// Those of one socket.
#[derive(Clone)]
pub(super) struct ConnectionIds {
    /// A first byte that the kernel has lately steered to this socket.
    steering_byte: Arc<AtomicU8>,
    /// Until then, a packet of an unknown connection gets no stateless reset.
    quiet_until: Instant,
}

impl ConnectionIds {
    /// A socket that `is_beside` another process's may get the packets of that one for a moment.
    pub(super) fn new(is_beside: bool) -> Self {
        let quiet_for = if is_beside {
            HANDOVER_TIME
        } else {
            Duration::ZERO
        };
        Self {
            steering_byte: Arc::default(),
            quiet_until: Instant::now() + quiet_for,
        }
    }

    /// Takes note of an ID that a client has chosen, and that has led it here.
    pub(super) fn follow(&self, chosen: &ConnectionId) {
        if let Some(first) = chosen.first() {
            self.steering_byte.store(*first, Ordering::Relaxed);
        }
    }
}

impl ConnectionIdGenerator for ConnectionIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = [0; LENGTH];
        aws_lc_rs::rand::fill(&mut id).expect("the system has random numbers");
        id[0] = self.steering_byte.load(Ordering::Relaxed);
        ConnectionId::new(&id)
    }

    /// quinn asks this only about a packet of no known connection.
    fn validate(&self, _: &ConnectionId) -> Result<(), InvalidCid> {
        if Instant::now() < self.quiet_until {
            Err(InvalidCid)
        } else {
            Ok(())
        }
    }

    fn cid_len(&self) -> usize {
        LENGTH
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
