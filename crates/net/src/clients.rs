//! What one client may have of a node. A client is an IPv4 address, or the /64 that an IPv6 host is
//! given.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use http::{StatusCode, header};
use parking_lot::Mutex;
use ringcdn_config::Rate;

use crate::LocalReply;

const SHARDS: usize = 64;
/// Makes some 100,000 clients, in under 10 MB.
const CLIENTS_PER_SHARD: usize = 1600;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Client(IpAddr);

impl Client {
    fn at(ip: IpAddr) -> Self {
        Self(match ip.to_canonical() {
            IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() >> 64 << 64).into()),
            v4 => v4,
        })
    }
}

/// Each client's open connections. It has no more entries than there are connections.
#[derive(Clone, Default)]
pub(crate) struct ClientSlots(Arc<Mutex<HashMap<Client, usize>>>);

pub(crate) struct ClientSlot(ClientSlots, Client);

impl ClientSlots {
    pub(crate) fn take(&self, ip: IpAddr, most: usize) -> Option<ClientSlot> {
        let mut client_slots = self.0.lock();
        let client = Client::at(ip);
        let taken = Some(client_slots.entry(client).or_default()).filter(|taken| **taken < most)?;
        *taken += 1;
        Some(ClientSlot(self.clone(), client))
    }
}

impl Drop for ClientSlot {
    fn drop(&mut self) {
        let mut client_slots = self.0.0.lock();
        if let Some(taken) = client_slots.remove(&self.1).filter(|taken| *taken > 1) {
            client_slots.insert(self.1, taken - 1);
        }
    }
}

/// For each client, the time by which its requests so far would have been made at the allowed rate.
pub struct RateLimiter {
    shards: [Mutex<HashMap<Client, Instant>>; SHARDS],
    hasher: RandomState,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::default()),
            hasher: RandomState::default(),
        }
    }
}

impl RateLimiter {
    /// Counts a request, unless it is refused.
    pub fn check(&self, ip: IpAddr, rate: Rate) -> Result<(), LocalReply> {
        self.admit(ip, rate, Instant::now()).map_err(|wait| {
            let refusal = LocalReply::new(
                StatusCode::TOO_MANY_REQUESTS,
                "client-rate",
                "This client asks too often.",
            );
            refusal.with(
                header::RETRY_AFTER,
                (wait.as_secs_f64().ceil() as u64).into(),
            )
        })
    }

    /// The error is how long it has to wait.
    fn admit(&self, ip: IpAddr, rate: Rate, now: Instant) -> Result<(), Duration> {
        let client = Client::at(ip);
        let each = Duration::from_secs_f64(1.0 / rate.per_second);
        let mut shard = self.shards[self.hasher.hash_one(client) as usize % SHARDS].lock();
        if shard.len() >= CLIENTS_PER_SHARD && !shard.contains_key(&client) {
            // The half that owes least is forgotten, so a flood of addresses does not free those at
            // their limit.
            let mut times: Vec<Instant> = shard.values().copied().collect();
            let middle = *times.select_nth_unstable(CLIENTS_PER_SHARD / 2).1;
            shard.retain(|_, paid_at| *paid_at > middle);
        }
        let paid_at = shard.entry(client).or_insert(now);
        let owed = paid_at.saturating_duration_since(now);
        match owed.saturating_sub(each * rate.burst.saturating_sub(1)) {
            Duration::ZERO => *paid_at = now + owed + each,
            wait => return Err(wait),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Rate = Rate {
        per_second: 2.0,
        burst: 3,
    };

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    #[test]
    fn a_client_gets_its_burst_and_then_its_rate() {
        let limiter = RateLimiter::default();
        let start = Instant::now();
        let ask =
            |client, millis| limiter.admit(ip(client), RATE, start + Duration::from_millis(millis));
        assert_eq!(
            ["2001:db8::1", "2001:db8::2", "2001:db8::3"].map(|client| ask(client, 0)),
            [Ok(()); 3]
        );
        assert_eq!(ask("2001:db8::4", 100), Err(Duration::from_millis(400)));
        assert_eq!(ask("2001:db8:0:1::", 100), Ok(()));
        assert_eq!(
            [ask("2001:db8::1", 500), ask("2001:db8::1", 500)],
            [Ok(()), Err(Duration::from_millis(500))]
        );
    }

    #[test]
    fn a_flood_of_addresses_neither_grows_the_table_nor_frees_a_client_at_its_limit() {
        let limiter = RateLimiter::default();
        let now = Instant::now();
        while limiter.admit(ip("192.0.2.1"), RATE, now).is_ok() {}
        assert!((0..300_000).all(|n| limiter.admit(IpAddr::V4(u32::into(n)), RATE, now).is_ok()));
        assert!(
            limiter
                .shards
                .iter()
                .all(|shard| shard.lock().len() <= CLIENTS_PER_SHARD)
        );
        assert!(limiter.admit(ip("192.0.2.1"), RATE, now).is_err());
    }
}
