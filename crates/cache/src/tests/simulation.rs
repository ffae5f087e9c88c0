//! Random clients, purges, changes and faults, interleaved at random. `RINGCDN_SEEDS` sets the
//! number of runs.

use std::time::Duration;

use fastrand::Rng;
use http::StatusCode;
use ringcdn_fetch::CacheOutcome;
use ringcdn_purge::{Purge, Tag};
use ringcdn_store::{BLOCK, SLICE};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::kit::{Got, Rig, pause};
use super::scripted::Fault;

const SHARED: [&str; 3] = [
    "cache-control: max-age=3600\nsurrogate-key: a",
    "cache-control: max-age=1\nsurrogate-key: a",
    "cache-control: max-age=1, stale-while-revalidate=60\nsurrogate-key: a",
];
const PRIVATE: &str = "cache-control: private";

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("RINGCDN_SEEDS").map_or(200, |count| count.parse().unwrap())
}

/// A cache in front of a random origin.
fn random_rig(seed: u64, memory: u64) -> (Rig, Rng) {
    fastrand::seed(seed);
    let mut rng = Rng::with_seed(seed);
    let length = rng
        .choice([
            700,
            BLOCK,
            BLOCK + 1,
            300_000,
            SLICE,
            SLICE + 1,
            2 * SLICE + 999,
        ])
        .unwrap();
    let rig = Rig::with_memory(length, memory);
    let mut origin = rig.origin();
    origin.has_validator = rng.u8(..4) > 0;
    origin.takes_ranges = rng.u8(..4) > 0;
    origin.states_length = origin.takes_ranges || rng.bool();
    origin.time_to_head = Duration::from_millis(rng.u64(..300));
    origin.time_per_block = Duration::from_millis(rng.u64(..20));
    drop(origin);
    (rig, rng)
}

/// One request, with what must be true of its response.
struct Client {
    cookie: String,
    range: Option<std::ops::Range<u64>>,
    /// The origin's edition at the last purge before the request.
    min_edition: u64,
    task: JoinHandle<Got>,
}

impl Client {
    fn start(rig: &Rig, rng: &mut Rng, min_edition: u64) -> Self {
        let length = rig.origin().length;
        let cookie = format!("user={}", rng.u32(..));
        let mut lines = format!("cookie: {cookie}");
        let mut range = None;
        if rng.bool() {
            let start = rng.u64(..length);
            let last = rng.u64(start..length);
            lines += &format!("\nrange: bytes={start}-{last}");
            range = Some(start..last + 1);
        }
        let millis_per_piece = rng.choice([0, 0, 5, 200]).unwrap();
        let rig = rig.clone();
        let task =
            tokio::spawn(async move { Got::read(rig.ask(&lines).await, millis_per_piece).await });
        Self {
            cookie,
            range,
            min_edition,
            task,
        }
    }

    /// Nothing if it has left. The bytes themselves were compared as they came.
    async fn check(self, length: u64) -> Option<Got> {
        let got = match timeout(Duration::from_secs(600), self.task)
            .await
            .expect("it waits for ever")
        {
            Ok(got) => got,
            Err(error) if error.is_cancelled() => return None,
            Err(error) => std::panic::resume_unwind(error.into_panic()),
        };
        if got.cache_status.is_some() && got.status == StatusCode::OK {
            assert!(
                got.edition() >= self.min_edition,
                "it got what had been purged: {got:?}"
            );
            let is_whole = got.bytes == (0..length) || Some(&got.bytes) == self.range.as_ref();
            assert!(is_whole || got.is_cut, "a cut body looks whole: {got:?}");
            let is_private = got.headers["cache-control"] == "private";
            assert!(
                !is_private || got.headers["x-made-for"] == self.cookie,
                "it got another's page: {got:?}"
            );
        }
        Some(got)
    }
}

#[tokio::test(start_paused = true)]
async fn whatever_happens_a_client_gets_current_bytes_of_one_version_or_a_visible_error() {
    let mut results = Vec::new();
    for seed in seeds() {
        println!("seed {seed}");
        let (rig, mut rng) = random_rig(seed, if seed % 3 == 0 { 2 << 20 } else { 64 << 20 });
        let length = rig.origin().length;
        rig.origin().headers = rng.choice(SHARED).unwrap();
        let mut clients: Vec<Client> = Vec::new();
        let mut min_edition = 0;
        for _ in 0..30 {
            match rng.u8(..20) {
                0 => rig.origin().edition += 1,
                1 | 2 => {
                    rig.origin().edition += 1;
                    min_edition = rig.origin().edition;
                    match rng.u8(..3) {
                        0 => rig.purge_url(),
                        1 => rig.invalidate(),
                        _ => rig.purge(Purge::tag(None, Tag::new(b"a"))),
                    }
                }
                3 => rig.purge(Purge::everything(None).soft(true)),
                4 | 5 => {
                    let faults = [
                        Fault::Refuse,
                        Fault::Status(StatusCode::BAD_GATEWAY),
                        Fault::CutAfter(rng.u64(..length)),
                    ];
                    rig.origin().faults.extend(rng.choice(faults));
                }
                6 => {
                    rig.origin().headers = if rng.bool() {
                        PRIVATE
                    } else {
                        rng.choice(SHARED).unwrap()
                    }
                }
                7 if !clients.is_empty() => clients[rng.usize(..clients.len())].task.abort(),
                _ => clients.push(Client::start(&rig, &mut rng, min_edition)),
            }
            let longest = rng.choice([1, 30, 300, 3000]).unwrap();
            pause(rng.u64(..longest)).await;
        }
        for client in clients {
            results.extend(client.check(length).await);
        }
        pause(600_000).await;
        assert!(rig.is_idle(), "a fill or a transfer is left over");
    }
    // The runs have to have met every case, and mostly good ones.
    let count = |test: fn(&Got) -> bool| {
        results
            .iter()
            .filter(|got| got.cache_status.is_some() && test(got))
            .count()
    };
    assert!(count(|got| got.status == StatusCode::OK && !got.is_cut) > results.len() / 2);
    assert!(count(|got| got.is_cut) > 0 && count(|got| got.status != StatusCode::OK) > 0);
    assert!(count(|got| got.outcome() == CacheOutcome::Collapsed) > 0);
    assert!(count(|got| got.outcome() == CacheOutcome::Stale) > 0);
}

#[tokio::test(start_paused = true)]
async fn with_no_fault_every_client_is_served_and_no_byte_is_fetched_twice() {
    for seed in seeds() {
        println!("seed {seed}");
        let (rig, mut rng) = random_rig(seed, 64 << 20);
        let length = rig.origin().length;
        rig.origin().headers = SHARED[0];
        // Without a validator, the first slice is of no use for a range, and so is fetched again
        // with the rest.
        let has_validator = rig.origin().has_validator;
        rig.origin().takes_ranges &= has_validator;
        let mut clients = Vec::new();
        for _ in 0..12 {
            clients.push(Client::start(&rig, &mut rng, 0));
            let longest = rng.choice([1, 30, 300]).unwrap();
            pause(rng.u64(..longest)).await;
        }
        for client in clients {
            let got = client.check(length).await.unwrap();
            assert!(
                got.cache_status.is_some() && got.status == StatusCode::OK && !got.is_cut,
                "{got:?}"
            );
        }
        let offered = rig.origin().bytes_offered;
        assert!(
            offered <= length,
            "{offered} of {length} bytes in {:?}",
            rig.requests()
        );
    }
}
