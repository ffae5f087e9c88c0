//! A UDP server's datagrams, which are taken and answered a batch at a time.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg,
    sendmmsg, sendmsg, setsockopt,
};
use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};

use crate::Exchange;

const BATCH: usize = 32;

/// Sets up a socket for [`Batch`]. Its answers must be small enough to need no fragments.
pub fn prepare(socket: &UdpSocket) -> io::Result<()> {
    let local = socket.local_addr()?;
    let is_on_any_address = local.ip().is_unspecified();
    if local.is_ipv6() {
        return Ok(setsockopt(socket, Ipv6RecvPacketInfo, &is_on_any_address)?);
    }
    setsockopt(socket, Ipv4PacketInfo, &is_on_any_address)?;
    // The kernel then need not draw an id for each packet.
    Ok(set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::PROBE)?)
}

/// One thread's buffers, for datagrams of up to `LENGTH` bytes.
pub struct Batch<'a, const LENGTH: usize> {
    socket: &'a UdpSocket,
    is_on_any_address: bool,
    receiving: MultiHeaders<SockaddrStorage>,
    sending: MultiHeaders<SockaddrStorage>,
    count: usize,
    queries: [[u8; LENGTH]; BATCH],
    lengths: [usize; BATCH],
    senders: [Option<SockaddrStorage>; BATCH],
    asked: [Option<Asked>; BATCH],
    answers: [Vec<u8>; BATCH],
}

impl<'a, const LENGTH: usize> Batch<'a, LENGTH> {
    /// `socket` has to be a blocking one.
    pub fn new(socket: &'a UdpSocket) -> Self {
        let is_on_any_address = socket.local_addr().is_ok_and(|it| it.ip().is_unspecified());
        let room_for_address = is_on_any_address.then(|| nix::cmsg_space!(in6_pktinfo));
        Self {
            socket,
            is_on_any_address,
            receiving: MultiHeaders::preallocate(BATCH, room_for_address),
            sending: MultiHeaders::preallocate(BATCH, None),
            count: 0,
            queries: [[0; LENGTH]; BATCH],
            lengths: [0; BATCH],
            senders: [None; BATCH],
            asked: [None; BATCH],
            answers: std::array::from_fn(|_| Vec::with_capacity(LENGTH)),
        }
    }

    /// Waits for a datagram, takes those that wait behind it too, and returns how many there are.
    pub fn receive(&mut self) -> usize {
        self.count = 0;
        let mut buffers = self.queries.each_mut().map(|it| [IoSliceMut::new(it)]);
        let received = recvmmsg(
            self.socket.as_raw_fd(),
            &mut self.receiving,
            &mut buffers,
            MsgFlags::MSG_WAITFORONE,
            None,
        );
        for message in received.into_iter().flatten() {
            self.lengths[self.count] = message.bytes;
            self.senders[self.count] = message.address;
            if self.is_on_any_address {
                self.asked[self.count] = message.cmsgs().into_iter().flatten().find_map(Asked::of);
            }
            self.count += 1;
        }
        self.count
    }

    /// Has `answer` deal with each datagram that was received, and sends the answers.
    pub fn answer(&mut self, mut answer: impl FnMut(Exchange<'_>)) {
        let mut ready = 0;
        for at in 0..self.count {
            let Some(source) = self.senders[at].as_ref().and_then(socket_address) else {
                continue;
            };
            let out = &mut self.answers[ready];
            out.clear();
            answer(Exchange {
                source,
                query: &self.queries[at][..self.lengths[at]],
                answer: out,
            });
            match &self.asked[at] {
                _ if out.is_empty() => {}
                Some(asked) => asked.send(self.socket, out, self.senders[at].as_ref()),
                None => {
                    self.senders.swap(ready, at);
                    ready += 1;
                }
            }
        }
        self.send(ready);
    }

    fn send(&mut self, count: usize) {
        let slices = self.answers.each_ref().map(|it| [IoSlice::new(it)]);
        let mut sent = 0;
        while sent < count {
            sent += match sendmmsg(
                self.socket.as_raw_fd(),
                &mut self.sending,
                &slices[sent..count],
                &self.senders[sent..count],
                [],
                MsgFlags::MSG_DONTWAIT,
            ) {
                Ok(done) => done.count().max(1),
                Err(Errno::EINTR) => 0,
                // This datagram cannot be sent, so it is skipped. The next has another destination.
                Err(_) => 1,
            };
        }
    }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    address
        .as_sockaddr_in()
        .map(|v4| (*v4).into())
        .or_else(|| address.as_sockaddr_in6().map(|v6| (*v6).into()))
}

/// The address that a query was sent to. A socket on `0.0.0.0` or `::` has to be told to answer
/// from there, since the kernel would choose by the route, and the resolver would drop the answer.
#[derive(Clone, Copy)]
enum Asked {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl Asked {
    /// It leaves the way out to the routes, which need not be the way in.
    fn of(message: ControlMessageOwned) -> Option<Self> {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(Self::V4(in_pktinfo {
                ipi_ifindex: 0,
                ..info
            })),
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Self::V6(in6_pktinfo {
                ipi6_ifindex: 0,
                ..info
            })),
            _ => None,
        }
    }

    fn send(&self, socket: &UdpSocket, answer: &[u8], to: Option<&SockaddrStorage>) {
        let source = match self {
            Self::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Self::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        };
        // An answer that cannot be sent is lost like any other.
        let _ = sendmsg(
            socket.as_raw_fd(),
            &[IoSlice::new(answer)],
            &[source],
            MsgFlags::MSG_DONTWAIT,
            to,
        );
    }
}
