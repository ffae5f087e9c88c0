//! What the scenarios are written with.

mod cdn;
mod client;
mod command;
pub(crate) mod dns;
mod origin;
mod quic;
mod reply;
mod setup;
mod tls;

use std::time::{Duration, Instant};

use bytes::Bytes;

pub(crate) use cdn::Cdn;
pub(crate) use client::{Call, Got, Raw};
pub(crate) use command::{BINARY, Run, run};
pub(crate) use origin::{Origin, Seen};
pub(crate) use quic::Quic;
pub(crate) use reply::Reply;
pub(crate) use setup::Setup;
pub(crate) use tls::{Authority, Browser, H1, H2, H3};

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const SLICE: u64 = MIB;
pub(crate) const STRIPE: u64 = 16 * MIB;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(90);

/// Bytes that differ with `seed` and never repeat, so that a mix-up of versions or offsets shows.
pub(crate) fn noise(seed: u64, range: std::ops::Range<u64>) -> Bytes {
    let first = range.start / (64 * KIB);
    let mut bytes = vec![0; (range.end.next_multiple_of(64 * KIB) - first * 64 * KIB) as usize];
    for (block, number) in bytes.chunks_mut(64 * KIB as usize).zip(first..) {
        // An unoptimised build cannot make every byte in time, so each block is a pattern and a
        // label.
        static PATTERN: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| {
            (0..128 * KIB)
                .scan(fastrand::Rng::with_seed(1), |rng, _| Some(rng.u8(..)))
                .collect()
        });
        let shift = (seed * 7919 + number * 31) as usize % block.len();
        block.copy_from_slice(&PATTERN[shift..shift + block.len()]);
        block[..8].copy_from_slice(&(number << 16 | seed).to_le_bytes());
    }
    Bytes::from(bytes)
        .slice((range.start - first * 64 * KIB) as usize..(range.end - first * 64 * KIB) as usize)
}

/// Polls until `condition` holds.
pub(crate) async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !condition().await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Polls until `figure` has stopped growing, and returns it.
pub(crate) async fn once_settled(figure: impl Fn() -> u64) -> u64 {
    let mut last = 0;
    let mut unchanged = 0;
    until("the transfer has stalled", async || {
        unchanged = if std::mem::replace(&mut last, figure()) == last && last > 0 {
            unchanged + 1
        } else {
            0
        };
        unchanged == 30
    })
    .await;
    last
}

pub(crate) async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work)
        .await
        .unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}
