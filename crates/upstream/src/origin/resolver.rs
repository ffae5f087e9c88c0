//! The addresses of an origin, which follow its name and outlast a failure to look it up.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};
use hickory_resolver::config::LookupIpStrategy;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, TokioResolver};
use parking_lot::Mutex;
use ringcdn_config::Origin;
use tokio::time::{Instant, timeout};

/// For a name that has no TTL, since it has not come from DNS or has not resolved.
const DEFAULT_TTL: Duration = Duration::from_secs(5);
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(3600);
/// How long a name server has for one query, before the system's resolver is asked.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// However often connecting fails.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(500);
/// How long a request waits for a lookup when it has an address to fall back on, and when it has
/// none.
const WAIT_WITH_ADDRESS: Duration = Duration::from_millis(250);
const WAIT_WITHOUT: Duration = Duration::from_secs(10);

/// What a lookup has found. It has no address if it failed.
struct Found {
    addresses: Vec<SocketAddr>,
    ttl: Duration,
}

type Lookup = Box<dyn Fn() -> BoxFuture<'static, Found> + Send + Sync>;

async fn look_up(host: String, port: u16) -> Found {
    if let Some(found) = look_up_in_dns(&host, port).await {
        return found;
    }
    // The system also has its hosts file, mDNS and the like.
    let addresses = tokio::net::lookup_host((host, port)).await;
    Found {
        addresses: addresses.into_iter().flatten().collect(),
        ttl: DEFAULT_TTL,
    }
}

/// The system's settings are read for each lookup, so that a change to them needs no restart.
async fn look_up_in_dns(host: &str, port: u16) -> Option<Found> {
    let name = Name::from_ascii(host).ok()?;
    let is_in_hosts_file = Hosts::from_system().is_ok_and(|hosts| {
        let queries =
            [RecordType::A, RecordType::AAAA].map(|kind| Query::query(name.clone(), kind));
        queries
            .iter()
            .any(|query| hosts.lookup_static_host(query).is_some())
    });
    if is_in_hosts_file {
        return None;
    }
    let mut builder = TokioResolver::builder_tokio().ok()?;
    let options = builder.options_mut();
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    options.timeout = QUERY_TIMEOUT;
    options.attempts = 1;
    let lookup = builder.build().ok()?.lookup_ip(name).await.ok()?;
    let mut addresses: Vec<_> = lookup.iter().map(|ip| SocketAddr::new(ip, port)).collect();
    // Many machines have no route for IPv6.
    addresses.sort_by_key(SocketAddr::is_ipv6);
    let ttl = lookup.valid_until() - std::time::Instant::now();
    Some(Found {
        addresses,
        ttl: ttl.clamp(MIN_TTL, MAX_TTL),
    })
}

pub(super) struct Resolver {
    host: String,
    /// Absent for an origin that is given by address.
    lookup: Option<Lookup>,
    known: Mutex<Known>,
    /// Held for as long as a lookup runs, so that there is one at a time.
    looking: Arc<tokio::sync::Mutex<()>>,
}

struct Known {
    addresses: Arc<[SocketAddr]>,
    asked_at: Option<Instant>,
    ttl: Duration,
    is_failing: bool,
}

impl Resolver {
    pub(super) fn new(origin: &Origin) -> Arc<Self> {
        let host = origin.host.clone();
        let port = origin.port;
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Self::with(host, None, &[SocketAddr::new(ip, port)]);
        }
        let lookup = move || look_up(host.clone(), port).boxed();
        Self::with(origin.host.clone(), Some(Box::new(lookup)), &[])
    }

    fn with(host: String, lookup: Option<Lookup>, addresses: &[SocketAddr]) -> Arc<Self> {
        let known = Known {
            addresses: addresses.into(),
            asked_at: None,
            ttl: DEFAULT_TTL,
            is_failing: false,
        };
        Arc::new(Self {
            host,
            lookup,
            known: Mutex::new(known),
            looking: Arc::default(),
        })
    }

    /// The one that last worked comes first.
    pub(super) fn addresses(&self) -> Arc<[SocketAddr]> {
        Arc::clone(&self.known.lock().addresses)
    }

    pub(super) fn has(&self, address: SocketAddr) -> bool {
        self.lookup.is_none() || self.known.lock().addresses.contains(&address)
    }

    pub(super) fn prefer(&self, address: SocketAddr) {
        let mut known = self.known.lock();
        known.addresses = with_first(known.addresses.to_vec(), Some(address));
    }

    pub(super) async fn refresh_if_old(self: &Arc<Self>) {
        self.refresh_after(Duration::MAX).await;
    }

    pub(super) async fn refresh(self: &Arc<Self>) {
        self.refresh_after(MIN_REFRESH_INTERVAL).await;
    }

    /// Looks the name up again if that was last done `age` ago, or if its TTL has run out.
    async fn refresh_after(self: &Arc<Self>, age: Duration) {
        if self.lookup.is_none() {
            return;
        }
        let (is_due, has_address) = {
            let known = self.known.lock();
            (
                known
                    .asked_at
                    .is_none_or(|at| at.elapsed() >= age.min(known.ttl)),
                !known.addresses.is_empty(),
            )
        };
        let has_started = is_due && self.start_lookup();
        if has_started || !has_address {
            let _ = timeout(
                if has_address {
                    WAIT_WITH_ADDRESS
                } else {
                    WAIT_WITHOUT
                },
                self.looking.lock(),
            )
            .await;
        }
    }

    fn start_lookup(self: &Arc<Self>) -> bool {
        let Ok(looking) = Arc::clone(&self.looking).try_lock_owned() else {
            return false;
        };
        let Some(lookup) = self.lookup.as_ref().map(|lookup| lookup()) else {
            return false;
        };
        self.known.lock().asked_at = Some(Instant::now());
        let resolver = Arc::clone(self);
        tokio::spawn(async move {
            let Found {
                addresses: found,
                ttl,
            } = lookup.await;
            let mut known = resolver.known.lock();
            known.ttl = ttl;
            let was_failing = std::mem::replace(&mut known.is_failing, found.is_empty());
            if !found.is_empty() {
                known.addresses = with_first(found, known.addresses.first().copied());
            } else if let Some(last) = known.addresses.first()
                && !was_failing
            {
                tracing::warn!(
                    "origin {} does not resolve, so {last} is kept",
                    resolver.host
                );
            }
            drop(looking);
        });
        true
    }
}

fn with_first(mut addresses: Vec<SocketAddr>, first: Option<SocketAddr>) -> Arc<[SocketAddr]> {
    addresses.sort_by_key(|address| Some(*address) != first);
    addresses.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finding(addresses: Vec<SocketAddr>, ttl: Duration) -> BoxFuture<'static, Found> {
        std::future::ready(Found { addresses, ttl }).boxed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_name_is_looked_up_again_when_its_ttl_has_run_out() {
        let start = Instant::now();
        let address_at = |seconds: u64| SocketAddr::from(([127, 0, 0, seconds as u8], 80));
        let lookup = move || {
            finding(
                vec![address_at(start.elapsed().as_secs())],
                Duration::from_secs(60),
            )
        };
        let resolver = Resolver::with("a.test".into(), Some(Box::new(lookup)), &[]);
        for (seconds, looked_up_at) in [(1, 1), (59, 1), (62, 62)] {
            tokio::time::sleep_until(start + Duration::from_secs(seconds)).await;
            resolver.refresh_if_old().await;
            assert_eq!(*resolver.addresses(), [address_at(looked_up_at)]);
        }
    }

    #[tokio::test]
    async fn a_name_is_followed_and_its_last_good_addresses_outlast_a_failure() {
        let [a, b, c] = [1, 2, 3].map(|n| SocketAddr::from(([127, 0, 0, n], 80)));
        let records = Arc::new(Mutex::new(Vec::new()));
        let looked_up = Arc::clone(&records);
        let resolver = Resolver::with(
            "a.test".into(),
            Some(Box::new(move || {
                finding(looked_up.lock().clone(), DEFAULT_TTL)
            })),
            &[],
        );
        let after_lookup_of = async |addresses: &[SocketAddr]| {
            *records.lock() = addresses.to_vec();
            resolver.refresh_after(Duration::ZERO).await;
            drop(resolver.looking.lock().await);
            resolver.addresses().to_vec()
        };
        assert_eq!(after_lookup_of(&[a, b]).await, [a, b]);
        resolver.prefer(b);
        assert_eq!(after_lookup_of(&[a, b]).await, [b, a]);
        assert_eq!(after_lookup_of(&[c]).await, [c]);
        assert_eq!(after_lookup_of(&[]).await, [c]);
    }
}
