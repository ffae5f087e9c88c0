//! DNS over UDP: threads that take queries and send answers a batch at a time.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nix::errno::Errno;
use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::sys::socket::sockopt::{Ipv4PacketInfo, Ipv6RecvPacketInfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg,
    sendmmsg, sendmsg, setsockopt,
};
use rustix::net::sockopt::{Ipv4PathMtuDiscovery, set_ip_mtu_discover};

use super::full::{self, Transport};
use super::limiter::Verdict;
use super::{QueryCtx, UDP_PAYLOAD, quick};
use crate::Mapper;

const BATCH: usize = 32;
/// For a burst while the threads are busy. The kernel lowers it to `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;

pub(super) fn serve(socket: UdpSocket, mapper: &Arc<Mapper>, threads: usize) -> io::Result<()> {
    socket.set_nonblocking(false)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
    let local = socket.local_addr()?;
    let is_on_any_address = local.ip().is_unspecified();
    match local {
        SocketAddr::V4(_) => setsockopt(&socket, Ipv4PacketInfo, &is_on_any_address)?,
        SocketAddr::V6(_) => setsockopt(&socket, Ipv6RecvPacketInfo, &is_on_any_address)?,
    }
    if local.is_ipv4() {
        // No answer needs fragments (RFC 9715), and the kernel then need not draw an id for each.
        set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::PROBE)?;
    }
    for number in 0..threads {
        let socket = socket.try_clone()?;
        let mapper = Arc::clone(mapper);
        std::thread::Builder::new()
            .name(format!("dns-{number}"))
            .spawn(move || {
                // Should a packet make the parser panic, only its batch is lost.
                while catch_unwind(AssertUnwindSafe(|| {
                    run(&socket, &mapper, is_on_any_address)
                }))
                .is_err()
                {}
            })?;
    }
    Ok(())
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

fn run(socket: &UdpSocket, mapper: &Mapper, is_on_any_address: bool) {
    let room_for_address = if is_on_any_address {
        Some(nix::cmsg_space!(in6_pktinfo))
    } else {
        None
    };
    let mut receiving = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, room_for_address);
    let mut sending = MultiHeaders::preallocate(BATCH, None);
    let mut asked = [None; BATCH];
    let mut queries = [[0; UDP_PAYLOAD as usize]; BATCH];
    let mut answers: [Vec<u8>; BATCH] =
        std::array::from_fn(|_| Vec::with_capacity(UDP_PAYLOAD.into()));
    let mut lengths = [0; BATCH];
    let mut senders = [None; BATCH];
    let mut rng = fastrand::Rng::new();
    while !mapper.retired.initialized() {
        let mut buffers = queries.each_mut().map(|query| [IoSliceMut::new(query)]);
        let Ok(received) = recvmmsg(
            socket.as_raw_fd(),
            &mut receiving,
            &mut buffers,
            MsgFlags::MSG_WAITFORONE,
            None,
        ) else {
            continue;
        };
        let mut count = 0;
        for message in received {
            lengths[count] = message.bytes;
            senders[count] = message.address;
            if is_on_any_address {
                asked[count] = message.cmsgs().into_iter().flatten().find_map(Asked::of);
            }
            count += 1;
        }
        mapper.counters.queries.fetch_add(count as u64, Relaxed);

        let region_map = mapper.region_map.load();
        let mut ready = 0;
        let mut ctx = QueryCtx {
            region_map: &region_map,
            counters: &mapper.counters,
            challenges: mapper.challenges(),
            rng: &mut rng,
            now: Instant::now(),
        };
        for at in 0..count {
            let Some(source) = senders[at].as_ref().and_then(socket_address) else {
                continue;
            };
            if !answer(
                &mut ctx,
                mapper,
                &queries[at][..lengths[at]],
                source,
                &mut answers[ready],
            ) {
                continue;
            }
            match &asked[at] {
                Some(asked) => asked.send(socket, &answers[ready], senders[at].as_ref()),
                None => {
                    senders.swap(ready, at);
                    ready += 1;
                }
            }
        }
        drop(region_map);

        let slices = answers.each_ref().map(|answer| [IoSlice::new(answer)]);
        let mut sent = 0;
        while sent < ready {
            sent += match sendmmsg(
                socket.as_raw_fd(),
                &mut sending,
                &slices[sent..ready],
                &senders[sent..ready],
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

/// Returns whether `out` is to be sent.
fn answer(
    ctx: &mut QueryCtx<'_>,
    mapper: &Mapper,
    query: &[u8],
    source: SocketAddr,
    out: &mut Vec<u8>,
) -> bool {
    out.clear();
    let verdict = mapper.limiter.judge(
        source.ip(),
        ctx.now,
        ctx.region_map.view.config().dns.rate_limit,
    );
    if verdict != Verdict::Answer {
        mapper.counters.limited.fetch_add(1, Relaxed);
    }
    let transport = match verdict {
        Verdict::Answer if quick::answer(ctx, query, source.ip(), out).is_some() => return true,
        Verdict::Answer => Transport::Udp,
        Verdict::Truncate => Transport::LimitedUdp,
        Verdict::Drop => return false,
    };
    out.clear();
    full::answer(ctx, query, source, transport)
        .map(|answer| out.extend(answer))
        .is_some()
}
