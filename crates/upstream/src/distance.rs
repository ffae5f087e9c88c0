//! Pretends that servers on this machine are as far away as their locations say.

use std::time::Duration;

use ringcdn_config::{Config, Location, NodeId};

/// What the clients need to know besides the config.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Each worker thread has its own idle connections.
    pub workers: usize,
    /// Whether to delay requests by the distance to their server, for a topology on one machine.
    pub emulate_distance: bool,
}

impl Settings {
    /// The round trip that node `own` pretends to have to a server at `there`.
    pub(crate) fn delay(self, config: &Config, own: NodeId, there: Option<Location>) -> Duration {
        let here = config[own]
            .region
            .and_then(|region| config[region].location);
        match (here, there) {
            (Some(here), Some(there)) if self.emulate_distance => here.round_trip_to(there),
            _ => Duration::ZERO,
        }
    }
}

/// A sleep of zero would still wait for the timer's next tick.
pub(crate) async fn travel(delay: Duration) {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
}
