//! What the connections of one server share.

use std::time::Duration;

use parking_lot::RwLock;
use ringcdn_config::{Keyring, Limits, Secret};

pub(crate) struct Service<H> {
    pub(crate) handler: H,
    pub(crate) limits: Limits,
    /// Present on a peer port.
    pub(crate) keyring: Option<RwLock<Keyring>>,
}

impl<H> Service<H> {
    /// Whether a connection was opened with a secret that is no longer in the file.
    pub(crate) fn has_dropped(&self, secret: &Secret) -> bool {
        self.keyring
            .as_ref()
            .is_some_and(|keyring| !keyring.read().secrets().contains(secret))
    }

    /// For how long a client may take nothing of its response.
    pub(crate) fn stall_timeout(&self) -> Duration {
        self.limits.idle_timeout.max(Duration::from_secs(60))
    }
}
