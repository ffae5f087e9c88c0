//! DNS over UDP: threads that take queries and send answers a batch at a time.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ringcdn_platform::datagrams::{self, Batch};

use super::full::{self, Transport};
use super::limiter::Verdict;
use super::{QueryCtx, UDP_PAYLOAD, quick};
use crate::Mapper;

/// For a burst while the threads are busy. Linux lowers it to `net.core.rmem_max`, and other systems
/// may refuse it.
const RECEIVE_BUFFER: usize = 4 << 20;

pub(super) fn serve(socket: UdpSocket, mapper: &Arc<Mapper>, threads: usize) -> io::Result<()> {
    socket.set_nonblocking(false)?;
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER);
    // No answer needs fragments (RFC 9715).
    datagrams::prepare(&socket)?;
    for number in 0..threads {
        let socket = socket.try_clone()?;
        let mapper = Arc::clone(mapper);
        std::thread::Builder::new()
            .name(format!("dns-{number}"))
            .spawn(move || {
                // Should a packet make the parser panic, only its batch is lost.
                while catch_unwind(AssertUnwindSafe(|| run(&socket, &mapper))).is_err() {}
            })?;
    }
    Ok(())
}

fn run(socket: &UdpSocket, mapper: &Mapper) {
    let mut batch = Batch::<{ UDP_PAYLOAD as usize }>::new(socket);
    let mut rng = fastrand::Rng::new();
    while !mapper.retired.initialized() {
        let count = batch.receive();
        mapper.counters.queries.fetch_add(count as u64, Relaxed);
        let region_map = mapper.region_map.load();
        let mut ctx = QueryCtx {
            region_map: &region_map,
            counters: &mapper.counters,
            challenges: mapper.challenges(),
            rng: &mut rng,
            now: Instant::now(),
        };
        batch.answer(|it| answer(&mut ctx, mapper, it.query, it.source, it.answer));
    }
}

/// It leaves `out` empty if nothing is to be sent.
fn answer(
    ctx: &mut QueryCtx<'_>,
    mapper: &Mapper,
    query: &[u8],
    source: SocketAddr,
    out: &mut Vec<u8>,
) {
    let verdict = mapper.limiter.judge(
        source.ip(),
        ctx.now,
        ctx.region_map.view.config().dns.rate_limit,
    );
    if verdict != Verdict::Answer {
        mapper.counters.limited.fetch_add(1, Relaxed);
    }
    let transport = match verdict {
        Verdict::Answer if quick::answer(ctx, query, source.ip(), out).is_some() => return,
        Verdict::Answer => Transport::Udp,
        Verdict::Truncate => Transport::LimitedUdp,
        Verdict::Drop => return,
    };
    out.clear();
    out.extend(full::answer(ctx, query, source, transport).unwrap_or_default());
}
