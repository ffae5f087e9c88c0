//! Who asks for what, and when. It is all fixed before the run, so a slow server cannot slow its
//! own load.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use ringcdn_config::RegionId;
use ringcdn_rules::Url;

use crate::{ExpectedBodies, Way};

/// The most requests that one run makes.
pub const MAX_REQUESTS: u64 = 10_000_000;

/// What one run is to do.
#[derive(Clone)]
pub struct Plan {
    /// For the report.
    pub name: String,
    /// What the clients ask for.
    pub scenario: Scenario,
    /// How many clients there are.
    pub clients: usize,
    /// The clients take these in turn.
    pub regions: Vec<RegionId>,
    /// How they find a server.
    pub way: Way,
    /// In each region.
    pub resolvers: usize,
    /// Requests begin within this time.
    pub duration: Duration,
    /// What is unfinished this long afterwards has failed.
    pub timeout: Duration,
    /// Added to the query of every URL, so that nothing is in a cache yet.
    pub marker: Option<String>,
    /// The right bodies, where they are known.
    pub truth: Option<ExpectedBodies>,
    /// For all random choices.
    pub seed: u64,
}

/// What the clients of a run ask for.
#[derive(Clone)]
pub enum Scenario {
    /// Each client asks once.
    Once(Url),
    /// One URL, at a steady rate.
    Steady {
        /// The URL.
        url: Url,
        /// Requests in a second, of all clients together.
        rate: f64,
    },
    /// Each client plays this HLS stream.
    Viewers(Url),
    /// Many objects, of which a few are popular.
    Zipf {
        /// With `{n}` where the number of the object goes.
        url: Url,
        /// Requests in a second, of all clients together.
        rate: f64,
        /// The chance of each object or an earlier one.
        chances: Arc<[f64]>,
    },
    /// The requests of an access log.
    Replay(Arc<[PlannedRequest]>),
}

/// One planned request.
#[derive(Clone, Debug)]
pub struct PlannedRequest {
    pub(crate) at: Duration,
    pub(crate) method: Method,
    pub(crate) url: Url,
    /// A refusal that is no error, since it is what the log had.
    pub(crate) logged_status: Option<u16>,
}

impl PlannedRequest {
    pub(crate) fn get(at: Duration, url: Url) -> Self {
        Self {
            at,
            method: Method::GET,
            url,
            logged_status: None,
        }
    }
}

impl Scenario {
    /// Object n is asked for in proportion to n^−`exponent`, after a share `hot` has gone to the
    /// first.
    pub fn zipf(url: Url, rate: f64, objects: usize, exponent: f64, hot: f64) -> Self {
        let weights = (1..=objects).map(|rank| (rank as f64).powf(-exponent));
        let total: f64 = weights.clone().sum();
        let add = |sum: &mut f64, weight: f64| {
            *sum += weight / total * (1.0 - hot);
            Some(*sum)
        };
        Self::Zipf {
            url,
            rate,
            chances: weights.scan(hot, add).collect(),
        }
    }

    pub(crate) fn url(&self) -> Option<&Url> {
        match self {
            Self::Once(url)
            | Self::Viewers(url)
            | Self::Steady { url, .. }
            | Self::Zipf { url, .. } => Some(url),
            Self::Replay(_) => None,
        }
    }
}

impl Plan {
    /// Nothing for viewers, whose requests follow the stream.
    pub fn requests(&self) -> Option<u64> {
        match &self.scenario {
            Scenario::Once(_) => Some(self.clients as u64),
            Scenario::Steady { rate, .. } | Scenario::Zipf { rate, .. } => {
                Some(((rate * self.duration.as_secs_f64()) as u64).max(1))
            }
            Scenario::Replay(visits) => Some(visits.len() as u64),
            Scenario::Viewers(_) => None,
        }
    }

    /// The requests are dealt out to the clients in turn.
    pub(crate) fn visits_of(&self, client: usize) -> impl Iterator<Item = PlannedRequest> {
        let total = self.requests().unwrap_or(0);
        let mut rng = fastrand::Rng::with_seed(
            self.seed
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .wrapping_add(client as u64),
        );
        (client as u64..total)
            .step_by(self.clients)
            .map(move |number| {
                let at = self.duration.mul_f64(number as f64 / total as f64);
                match &self.scenario {
                    Scenario::Once(url) | Scenario::Viewers(url) | Scenario::Steady { url, .. } => {
                        PlannedRequest::get(at, url.clone())
                    }
                    Scenario::Replay(visits) => visits[number as usize].clone(),
                    Scenario::Zipf { url, chances, .. } => {
                        let draw = rng.f64();
                        let rank = chances
                            .partition_point(|chance| *chance < draw)
                            .min(chances.len() - 1)
                            + 1;
                        PlannedRequest::get(
                            at,
                            Url {
                                path_and_query: url
                                    .path_and_query
                                    .replace("{n}", &rank.to_string()),
                                ..url.clone()
                            },
                        )
                    }
                }
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_requests_keep_to_their_law_and_their_schedule() {
        let share_of = |hot, path: &str| {
            let scenario = Scenario::zipf(Url::parse("/{n}").unwrap(), 10_000.0, 100, 1.0, hot);
            let duration = Duration::from_secs(4);
            let timeout = Duration::ZERO;
            let plan = Plan {
                name: String::new(),
                scenario,
                clients: 7,
                regions: Vec::new(),
                way: Way::Dns,
                resolvers: 1,
                duration,
                timeout,
                marker: None,
                truth: None,
                seed: 1,
            };
            let visits: Vec<PlannedRequest> =
                (0..7).flat_map(|client| plan.visits_of(client)).collect();
            assert_eq!(
                (
                    visits.len(),
                    visits
                        .iter()
                        .filter(|planned_request| planned_request.at.as_secs() == 2)
                        .count()
                ),
                (40_000, 10_000)
            );
            visits
                .iter()
                .filter(|planned_request| planned_request.url.path_and_query == path)
                .count() as f64
                / 40_000.0
        };
        // The hundredth harmonic number is 5.187.
        for (hot, path, expected) in [(0.0, "/1", 0.193), (0.0, "/4", 0.048), (0.9, "/1", 0.919)] {
            assert!(
                (share_of(hot, path) - expected).abs() < 0.006,
                "{hot} {path}"
            );
        }
    }
}
