//! The addresses of an origin, which follow its name and outlast a failure to look it up.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_config::Origin;
use tokio::time::{Instant, timeout};

/// The system's resolver does not tell a record's lifetime, so a name is looked up again this
/// often.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// However often connecting fails.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(500);
/// How long a request waits for a lookup when it has an address to fall back on, and when it has
/// none.
const WAIT_WITH_ADDRESS: Duration = Duration::from_millis(250);
const WAIT_WITHOUT: Duration = Duration::from_secs(10);

type Lookup = Box<dyn Fn() -> Vec<SocketAddr> + Send + Sync>;

pub(super) struct Resolver {
    host: String,
    /// Absent for an origin that is given by address. It blocks, and gives nothing if it fails.
    lookup: Option<Lookup>,
    known: Mutex<Known>,
    /// Held for as long as a lookup runs, so that there is one at a time.
    looking: Arc<tokio::sync::Mutex<()>>,
}

struct Known {
    addresses: Arc<[SocketAddr]>,
    asked_at: Option<Instant>,
    is_failing: bool,
}

impl Resolver {
    pub(super) fn new(origin: &Origin) -> Arc<Self> {
        let host = origin.host.clone();
        let port = origin.port;
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Self::with(host, None, &[SocketAddr::new(ip, port)]);
        }
        let lookup = move || {
            (&*host, port)
                .to_socket_addrs()
                .into_iter()
                .flatten()
                .collect()
        };
        Self::with(origin.host.clone(), Some(Box::new(lookup)), &[])
    }

    fn with(host: String, lookup: Option<Lookup>, addresses: &[SocketAddr]) -> Arc<Self> {
        let known = Known {
            addresses: addresses.into(),
            asked_at: None,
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
        self.refresh_after(REFRESH_INTERVAL).await;
    }

    pub(super) async fn refresh(self: &Arc<Self>) {
        self.refresh_after(MIN_REFRESH_INTERVAL).await;
    }

    async fn refresh_after(self: &Arc<Self>, age: Duration) {
        if self.lookup.is_none() {
            return;
        }
        let (is_due, has_address) = {
            let known = self.known.lock();
            (
                known.asked_at.is_none_or(|at| at.elapsed() >= age),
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
        self.known.lock().asked_at = Some(Instant::now());
        let resolver = Arc::clone(self);
        tokio::task::spawn_blocking(move || {
            let found = resolver
                .lookup
                .as_ref()
                .map(|lookup| lookup())
                .unwrap_or_default();
            let mut known = resolver.known.lock();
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

    #[tokio::test]
    async fn a_name_is_followed_and_its_last_good_addresses_outlast_a_failure() {
        let [a, b, c] = [1, 2, 3].map(|n| SocketAddr::from(([127, 0, 0, n], 80)));
        let records = Arc::new(Mutex::new(Vec::new()));
        let looked_up = Arc::clone(&records);
        let resolver = Resolver::with(
            "a.test".into(),
            Some(Box::new(move || looked_up.lock().clone())),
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
