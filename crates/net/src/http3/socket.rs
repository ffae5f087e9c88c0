//! The socket that quinn is given. Another process on this machine may take its port over: the next
//! binary in an upgrade, or on a loopback address a buddy.
//!
//! A TCP connection stays with the process that has accepted it, and a QUIC connection does not.
//! But the kernel prefers a connected socket to any other. So when the port is given up, each
//! connection opens one to its client, and feeds what arrives there to quinn.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use socket2::Type;
use tokio::sync::mpsc;

use super::batcher::Batcher;
use crate::Binding;

/// The largest packet that quinn lets a client send.
const MAX_PACKET: usize = 1472;
const MAX_QUEUED_PACKETS: usize = 256;

#[derive(Debug)]
struct Packet {
    from: SocketAddr,
    bytes: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Socket {
    main: Arc<dyn AsyncUdpSocket>,
    batcher: Arc<Batcher>,
    /// The same socket, for changing it.
    handle: UdpSocket,
    is_read: AtomicBool,
    sender: mpsc::Sender<Packet>,
    receiver: Mutex<mpsc::Receiver<Packet>>,
}

impl Socket {
    pub(super) fn new(socket: UdpSocket) -> io::Result<Arc<Self>> {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_PACKETS);
        let handle = socket.try_clone()?;
        let main = TokioRuntime.wrap_udp_socket(socket)?;
        Ok(Arc::new(Self {
            batcher: Batcher::new(Arc::clone(&main)),
            main,
            handle,
            is_read: true.into(),
            sender,
            receiver: receiver.into(),
        }))
    }

    /// Connected to itself, the socket receives from nobody, and can still send to anybody.
    pub(super) fn leave_to_others(&self) {
        let _ = self.local_addr().and_then(|own| self.handle.connect(own));
    }

    /// For when another process has this very socket.
    pub(super) fn stop_reading(&self) {
        self.is_read.store(false, Ordering::Relaxed);
    }

    /// Goes on until it is dropped, or fails.
    pub(super) async fn keep_receiving_from(&self, client: SocketAddr) -> io::Error {
        let socket = match self.connect(client) {
            Ok(socket) => socket,
            Err(error) => return error,
        };
        loop {
            let mut bytes = Vec::with_capacity(MAX_PACKET);
            if let Err(error) = socket.recv_buf(&mut bytes).await {
                return error;
            }
            let _ = self
                .sender
                .send(Packet {
                    from: client,
                    bytes,
                })
                .await;
        }
    }

    fn connect(&self, client: SocketAddr) -> io::Result<tokio::net::UdpSocket> {
        let own = self.local_addr()?;
        let socket = Binding::default().socket(own, Type::DGRAM)?;
        socket.set_reuse_port(true)?;
        socket.bind(&own.into())?;
        socket.connect(&client.into())?;
        tokio::net::UdpSocket::from_std(socket.into())
    }
}

impl AsyncUdpSocket for Socket {
    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(Some(Packet { from, bytes })) = self.receiver.lock().poll_recv(cx) else {
            if !self.is_read.load(Ordering::Relaxed) {
                return Poll::Pending;
            }
            return self.main.poll_recv(cx, buffers, descriptions);
        };
        let length = bytes.len().min(buffers[0].len());
        buffers[0][..length].copy_from_slice(&bytes[..length]);
        descriptions[0] = RecvMeta {
            addr: from,
            len: length,
            stride: length,
            ecn: None,
            dst_ip: Some(self.local_addr()?.ip()),
        };
        Poll::Ready(Ok(1))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Arc::clone(&self.main).create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.batcher.try_send(transmit)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.main.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.main.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.main.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.main.may_fragment()
    }
}
