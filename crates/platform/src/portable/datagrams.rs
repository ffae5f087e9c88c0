//! A UDP server's datagrams, one at a time.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use crate::Exchange;

/// Nothing is set up. A socket on `0.0.0.0` answers from the address that the routes choose.
pub fn prepare(_socket: &UdpSocket) -> io::Result<()> {
    Ok(())
}

/// One thread's buffers, for a datagram of up to `LENGTH` bytes.
pub struct Batch<'a, const LENGTH: usize> {
    socket: &'a UdpSocket,
    query: [u8; LENGTH],
    received: Option<(usize, SocketAddr)>,
    answer: Vec<u8>,
}

impl<'a, const LENGTH: usize> Batch<'a, LENGTH> {
    /// `socket` has to be a blocking one.
    pub fn new(socket: &'a UdpSocket) -> Self {
        Self {
            socket,
            query: [0; LENGTH],
            received: None,
            answer: Vec::new(),
        }
    }

    /// Waits for a datagram, and returns 1 if one has come.
    pub fn receive(&mut self) -> usize {
        self.received = self.socket.recv_from(&mut self.query).ok();
        usize::from(self.received.is_some())
    }

    /// Has `answer` deal with it, and sends the answer.
    pub fn answer(&mut self, mut answer: impl FnMut(Exchange<'_>)) {
        let Some((length, source)) = self.received else {
            return;
        };
        self.answer.clear();
        answer(Exchange {
            source,
            query: &self.query[..length],
            answer: &mut self.answer,
        });
        if !self.answer.is_empty() {
            // An answer that cannot be sent is lost like any other.
            let _ = self.socket.send_to(&self.answer, source);
        }
    }
}
