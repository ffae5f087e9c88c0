//! Starts the clients, and waits for them.

use std::net::ToSocketAddrs;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use ringcdn_config::{Config, Site};
use ringcdn_net::Workers;
use ringcdn_tls::{TlsClient, Trust};
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::Instant;

use crate::check::Checker;
use crate::client::{Client, Extras};
use crate::recorder::Recorder;
use crate::shared::Shared;
use crate::way::ClientRegion;
use crate::{Plan, Protocol, Report, Scenario, Way, viewer};

/// The time to get every client ready for its first request.
const LEAD: Duration = Duration::from_millis(30);
const LEAD_PER_CLIENT: Duration = Duration::from_micros(10);

/// A run that is under way.
pub struct Crowd {
    shared: Arc<Shared>,
    workers: usize,
    cpu_at_start: Duration,
}

/// How far a run is.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// From 0 to 1.
    pub done: f64,
    /// The requests so far.
    pub requests: u64,
    /// Those that have failed.
    pub errors: u64,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime)
        .try_into()
        .unwrap_or_default()
}

impl Crowd {
    /// The error says why an origin cannot be talked to.
    pub fn start(config: &Arc<Config>, plan: Plan, workers: &Workers) -> Result<Self, String> {
        Self::start_speaking(Protocol::Http1, config, plan, workers)
    }

    /// Like [`Self::start`], with clients that speak `protocol` to the sites that have `tls`.
    pub fn start_speaking(
        protocol: Protocol,
        config: &Arc<Config>,
        plan: Plan,
        workers: &Workers,
    ) -> Result<Self, String> {
        let mut trust = Trust::default();
        let origin = |site: &Arc<Site>| {
            let Some(first) = site.origin.servers.first() else {
                return Ok((Default::default(), None));
            };
            let addresses = (&*first.host, first.port)
                .to_socket_addrs()
                .into_iter()
                .flatten()
                .collect();
            Ok((
                addresses,
                if first.tls {
                    Some(trust.client(&site.origin, first)?)
                } else {
                    None
                },
            ))
        };
        let origins = config
            .sites
            .iter()
            .filter(|_| plan.way == Way::Origin)
            .map(origin)
            .collect::<Result<_, String>>()?;
        let https = |site: &Arc<Site>| {
            site.has_tls()
                .then(|| TlsClient::trusting_anyone(&site.main_host))
                .transpose()
        };
        let https = config
            .sites
            .iter()
            .map(https)
            .collect::<Result<_, String>>()?;
        let checker = Checker::new(plan.truth.clone());
        // Working out a large body takes a while, which must not count as latency.
        plan.scenario
            .url()
            .map(|url| checker.expected(&url.path_and_query));
        let start = Instant::now() + LEAD + LEAD_PER_CLIENT * plan.clients as u32;
        let shared = Arc::new(Shared {
            config: Arc::clone(config),
            client_regions: plan
                .regions
                .iter()
                .map(|region| ClientRegion::new(config, &config[*region], plan.way, plan.resolvers))
                .collect(),
            protocol,
            origins,
            https,
            start,
            deadline: start + plan.duration + plan.timeout,
            checker,
            recorder: Mutex::new(Recorder::new(&plan)),
            open: Arc::default(),
            most_open: 0.into(),
            unplanned: 0.into(),
            finished: Semaphore::new(0),
            over: SetOnce::new(),
            plan,
        });
        for number in 0..shared.plan.clients {
            // So that each worker has clients of every region.
            workers.spawn(
                number / shared.client_regions.len(),
                act(Arc::clone(&shared), number),
            );
        }
        Ok(Self {
            shared,
            workers: workers.count(),
            cpu_at_start: cpu_time(),
        })
    }

    /// When the plan's clock began, which is a moment after the start.
    pub fn began(&self) -> Instant {
        self.shared.start
    }

    /// How far it is now.
    pub fn progress(&self) -> Progress {
        let plan = &self.shared.plan;
        let (requests, errors) = self.shared.recorder.lock().counts();
        let by_time = || self.shared.start.elapsed().div_duration_f64(plan.duration);
        Progress {
            done: plan
                .requests()
                .map_or_else(by_time, |total| requests as f64 / total as f64)
                .min(1.0),
            requests,
            errors,
        }
    }

    /// Returns when every client has finished, which is by the time limit.
    pub async fn until_done(&self) {
        let _ = self
            .shared
            .finished
            .acquire_many(self.shared.plan.clients as u32)
            .await;
    }

    /// Of all that has ended so far. The clients then hang up.
    pub fn report(self) -> Report {
        let Shared {
            config,
            plan,
            recorder,
            start,
            most_open,
            over,
            ..
        } = &*self.shared;
        let elapsed = start.elapsed();
        let cpu = (cpu_time() - self.cpu_at_start).as_secs_f64()
            / (elapsed + LEAD).as_secs_f64()
            / self.workers as f64;
        let report = recorder
            .lock()
            .report(config, plan, elapsed, cpu, most_open.load(Relaxed));
        let _ = over.set(());
        report
    }
}

async fn act(shared: Arc<Shared>, number: usize) {
    let mut client = Client::new(Arc::clone(&shared), number);
    if let Scenario::Viewers(url) = &shared.plan.scenario {
        let playback = Box::pin(viewer::watch(&mut client, number, url.clone())).await;
        shared.recorder.lock().record_viewer(&playback);
    }
    for planned_request in shared.plan.visits_of(number) {
        client
            .planned_request(&planned_request, Extras::default())
            .await;
    }
    shared.finished.add_permits(1);
    // Its connection stays open, as a browser's does.
    shared.over.wait().await;
}
