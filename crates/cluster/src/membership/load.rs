//! How much of its keys' traffic an overloaded owner asks the others to send to each key's next
//! node.

use std::time::Duration;

/// An owner is overloaded once its load is this many times its fair share.
const BOUND: f64 = 1.25;
/// Below this many requests in a second, no node counts as overloaded.
pub(super) const FLOOR: f64 = 200.0;
const MAX_SHED: f64 = 0.8;
pub(super) const PERIOD: Duration = Duration::from_secs(1);

/// What a node has served since its start, in requests. A long body counts as several.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// Requests from clients and from peers.
    pub all: u64,
    /// Those from clients.
    pub for_clients: u64,
}

#[derive(Debug, Default)]
pub(super) struct Load {
    /// Work in the last second.
    pub(super) rate: u32,
    pub(super) client_rate: u32,
    measured: (Duration, Work),
    was_over: bool,
    shed: f64,
}

impl Load {
    /// Returns whether a period has ended.
    pub(super) fn measure(&mut self, now: Duration, work: Work) -> bool {
        let (since, before) = self.measured;
        let has_ended = now - since >= PERIOD;
        if has_ended {
            let rate = |total: u64, before| {
                (total.saturating_sub(before) as f64 / (now - since).as_secs_f64()) as u32
            };
            self.rate = rate(work.all, before.all);
            self.client_rate = rate(work.for_clients, before.for_clients);
            self.measured = (now, work);
        }
        has_ended
    }

    /// Moves toward the share that would bring the load to its bound. The load already shows what
    /// is being shed, so the share is adjusted and not worked out afresh, which would make it
    /// swing.
    pub(super) fn shed_percent(&mut self, fair_rate: f64) -> u8 {
        let ratio = f64::from(self.rate) / (fair_rate * BOUND).max(FLOOR);
        let is_over = ratio > 1.0;
        // Shedding starts only after two busy seconds. One may be a single download, or come from
        // out-of-date figures of the others.
        match (std::mem::replace(&mut self.was_over, is_over), is_over) {
            (true, true) => self.shed += (1.0 - self.shed) * (1.0 - 1.0 / ratio).max(0.04) / 2.0,
            (_, false) => self.shed -= (1.0 - ratio) / 4.0,
            (false, true) => {}
        }
        self.shed = self.shed.clamp(0.0, MAX_SHED);
        (self.shed * 100.0).round() as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each of three nodes has `clients` of its own, and one is asked for `hot` more.
    fn settle(load: &mut Load, clients: f64, hot: f64) -> Vec<f64> {
        let fair = clients + hot / 3.0;
        let second = |_| {
            load.rate = (clients + hot * (1.0 - load.shed)) as u32;
            load.shed_percent(fair);
            f64::from(load.rate) / fair
        };
        (0..30).map(second).collect()
    }

    #[test]
    fn an_overloaded_owner_settles_at_the_bound_and_takes_its_keys_back() {
        let mut load = Load::default();
        let ratios = settle(&mut load, 1000.0, 3000.0);
        assert!(
            ratios[0] == 2.0 && ratios[15..].iter().all(|ratio| (1.15..1.3).contains(ratio)),
            "{ratios:?}"
        );
        settle(&mut load, 1000.0, 0.0);
        assert_eq!(load.shed_percent(1000.0), 0);
    }

    #[test]
    fn a_quiet_region_keeps_its_keys_in_place() {
        let mut load = Load::default();
        settle(&mut load, 0.0, 150.0);
        assert_eq!(load.shed_percent(50.0), 0);
    }
}
