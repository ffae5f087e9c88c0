//! Joins the packets of a download into larger writes.
//!
//! quinn hands the kernel at most ten packets at a time, and the kernel takes four times as many
//! for little more. They wait here only while the worker has other work to do at once, so quinn
//! still sets the pace.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use quinn::AsyncUdpSocket;
use quinn::udp::{EcnCodepoint, Transmit};

/// One write is one UDP datagram until the kernel cuts it up, and so has that limit.
const MAX_WRITE: usize = 65_000;

/// What the packets of one write have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Flow {
    destination: SocketAddr,
    source: Option<IpAddr>,
    ecn: Option<EcnCodepoint>,
    packet_size: usize,
}

#[derive(Debug, Default)]
struct Batch {
    /// Absent while it is empty.
    flow: Option<Flow>,
    packets: Vec<u8>,
    has_flusher: bool,
}

#[derive(Debug)]
pub(super) struct Batcher {
    socket: Arc<dyn AsyncUdpSocket>,
    batch: Mutex<Batch>,
}

impl Batcher {
    pub(super) fn new(socket: Arc<dyn AsyncUdpSocket>) -> Arc<Self> {
        Arc::new(Self {
            socket,
            batch: Mutex::default(),
        })
    }

    pub(super) fn try_send(self: &Arc<Self>, transmit: &Transmit<'_>) -> io::Result<()> {
        let socket = &self.socket;
        let mut batch = self.batch.lock();
        let length = transmit.contents.len();
        // Only the last packet of a write may be shorter than the others.
        let packet_size = transmit
            .segment_size
            .filter(|size| length.is_multiple_of(*size));
        let Some(packet_size) = packet_size else {
            self.flush(&mut batch)?;
            return socket.try_send(transmit);
        };
        let flow = Flow {
            destination: transmit.destination,
            source: transmit.src_ip,
            ecn: transmit.ecn,
            packet_size,
        };
        let room = MAX_WRITE.min(socket.max_transmit_segments() * packet_size);
        if batch.flow != Some(flow) || batch.packets.len() + length > room {
            self.flush(&mut batch)?;
        }
        batch.flow = Some(flow);
        batch.packets.extend_from_slice(transmit.contents);
        if !std::mem::replace(&mut batch.has_flusher, true) {
            tokio::spawn(Arc::clone(self).flush_soon());
        }
        Ok(())
    }

    /// If the socket has no room, the batch stays as it is.
    fn flush(&self, batch: &mut Batch) -> io::Result<()> {
        let Some(flow) = batch.flow else {
            return Ok(());
        };
        let sent = self.socket.try_send(&Transmit {
            destination: flow.destination,
            ecn: flow.ecn,
            contents: &batch.packets,
            segment_size: Some(flow.packet_size),
            src_ip: flow.source,
        });
        if sent
            .as_ref()
            .is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
        {
            return sent;
        }
        // After any other error the packets count as lost, and QUIC sends them again.
        batch.flow = None;
        batch.packets.clear();
        Ok(())
    }

    async fn flush_soon(self: Arc<Self>) {
        tokio::task::yield_now().await;
        while !self.flush_at_last() {
            let mut poller = Arc::clone(&self.socket).create_io_poller();
            let _ = std::future::poll_fn(|cx| poller.as_mut().poll_writable(cx)).await;
        }
    }

    fn flush_at_last(&self) -> bool {
        let mut batch = self.batch.lock();
        batch.has_flusher = self.flush(&mut batch).is_err();
        !batch.has_flusher
    }
}
