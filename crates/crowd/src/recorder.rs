//! Sums up the requests as they end.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use http::HeaderValue;
use ringcdn_config::{Config, Tier};

use crate::playback::Playback;
use crate::report::Moment;
use crate::report::{Generator, RegionReport, Served};
use crate::sample::Failure;
use crate::sample::Sample;
use crate::{OriginLoad, Percentiles, Plan, Report, Scenario, Video, Way};

const MAX_MOMENTS: u32 = 120;
const MIN_MOMENT: Duration = Duration::from_millis(100);
/// The generator is the limit if it is this late, and that is a good part of the latency; or this
/// busy.
const LATE_MILLIS: f64 = 20.0;
const BUSY: f64 = 0.9;

#[derive(Clone)]
struct Times(Histogram<u64>);

impl Times {
    fn new(digits: u8) -> Self {
        Self(Histogram::new(digits).expect("so few digits are allowed"))
    }

    fn record(&mut self, time: Duration) {
        let _ = self.0.record(time.as_micros() as u64);
    }

    fn percentiles(&self) -> Option<Percentiles> {
        let [p50, p90, p99, p99_9, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|share| self.0.value_at_quantile(share) as f64 / 1000.0);
        if !self.0.is_empty() {
            Some(Percentiles {
                p50,
                p90,
                p99,
                p99_9,
                max,
            })
        } else {
            None
        }
    }

    fn p99(&self) -> f64 {
        self.percentiles().map_or(0.0, |it| it.p99)
    }
}

/// The requests of a region, of a moment or of the whole run.
#[derive(Clone)]
struct Group {
    requests: u64,
    errors: u64,
    served: Served,
    latency: Times,
}

pub(crate) struct Recorder {
    all: Group,
    regions: Vec<Group>,
    moments: Vec<Group>,
    moment: Duration,
    first_byte: Times,
    lag: Times,
    failures: BTreeMap<Failure, u64>,
    answered: u64,
    redirects: u64,
    bytes: u64,
    retries: u64,
    video: Video,
}

/// The first node, counting from the client, that had the response or was already fetching it.
fn server<'a>(
    config: &Config,
    cache_status: Option<&HeaderValue>,
    served: &'a mut Served,
) -> &'a mut u64 {
    for member in cache_status
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
        .rsplit(',')
    {
        let mut parts = member.split(';').map(str::trim);
        let Some(region) = parts
            .next()
            .and_then(|name| config.node_named(name.trim_matches('"'))?.region)
        else {
            break;
        };
        match (
            parts.find(|part| ["hit", "collapsed", "detail=stale-if-error"].contains(part)),
            config[region].tier,
        ) {
            (None, _) => {}
            (Some("collapsed"), Tier::Edge) => return &mut served.edge_collapsed,
            (Some("collapsed"), Tier::Core) => return &mut served.core_collapsed,
            (Some(_), Tier::Edge) => return &mut served.edge_hit,
            (Some(_), Tier::Core) => return &mut served.core_hit,
        }
    }
    &mut served.origin
}

impl Recorder {
    pub(crate) fn new(plan: &Plan) -> Self {
        let group = |digits| Group {
            requests: 0,
            errors: 0,
            served: Served::default(),
            latency: Times::new(digits),
        };
        let moment = (plan.duration / MAX_MOMENTS).max(MIN_MOMENT);
        Self {
            all: group(3),
            regions: vec![group(3); plan.regions.len()],
            moments: vec![
                group(2);
                (plan.duration.div_duration_f64(moment).ceil() as usize).max(1)
            ],
            moment,
            first_byte: Times::new(3),
            lag: Times::new(2),
            failures: BTreeMap::new(),
            answered: 0,
            redirects: 0,
            bytes: 0,
            retries: 0,
            video: Video::default(),
        }
    }

    pub(crate) fn counts(&self) -> (u64, u64) {
        (self.all.requests, self.all.errors)
    }

    pub(crate) fn record(&mut self, config: &Config, sample: Sample) {
        let mut served = Served::default();
        *server(config, sample.cache_status.as_ref(), &mut served) =
            sample.failure.is_none().into();
        let moment = (sample.at.div_duration_f64(self.moment) as usize).min(self.moments.len() - 1);
        // A quick refusal would flatter the latency, and a request that never ended must not be
        // left out.
        let is_timed = matches!(sample.failure, None | Some(Failure::Late));
        for group in [
            &mut self.all,
            &mut self.regions[sample.region],
            &mut self.moments[moment],
        ] {
            group.requests += 1;
            group.errors += u64::from(sample.failure.is_some());
            group.served += served;
            if is_timed {
                group.latency.record(sample.latency);
            }
        }
        if is_timed {
            self.first_byte
                .record(sample.first_byte.unwrap_or(sample.latency));
        }
        sample.lag.into_iter().for_each(|lag| self.lag.record(lag));
        sample
            .failure
            .into_iter()
            .for_each(|failure| *self.failures.entry(failure).or_default() += 1);
        self.answered += u64::from(sample.status.is_some());
        self.redirects += u64::from(sample.status.is_some_and(|status| status.is_redirection()));
        self.bytes += sample.bytes;
        self.retries += sample.retries;
    }

    pub(crate) fn record_viewer(&mut self, playback: &Playback) {
        self.video.stalls += playback.stalls;
        self.video.stalled_seconds += playback.stalled_for.as_secs_f64();
        self.video.viewers_stalled += u64::from(playback.stalls > 0);
        self.video.never_started += u64::from(!playback.has_started());
    }

    fn generator(&self, cpu: f64) -> Generator {
        let lag = self.lag.p99();
        let reasons = [
            (
                self.failures.contains_key(&Failure::Exhausted),
                "it ran out of file descriptors or ports".into(),
            ),
            (
                lag > LATE_MILLIS && lag > self.all.latency.p99() / 5.0,
                format!("it began one request in a hundred {lag:.0} ms or more late"),
            ),
            (
                cpu > BUSY,
                format!("it used {:.0}% of the processors", cpu * 100.0),
            ),
        ];
        let reason = reasons
            .into_iter()
            .find(|(applies, _)| *applies)
            .map(|(_, reason)| reason);
        Generator {
            was_the_limit: reason.is_some(),
            reason,
            lag_p99_ms: lag,
            cpu,
        }
    }

    pub(crate) fn report(
        &self,
        config: &Config,
        plan: &Plan,
        elapsed: Duration,
        cpu: f64,
        most_connections: usize,
    ) -> Report {
        let region = |(group, region): (&Group, &ringcdn_config::RegionId)| RegionReport {
            name: config[*region].name.clone(),
            requests: group.requests,
            errors: group.errors,
            served: group.served,
            latency_ms: group.latency.percentiles(),
        };
        let moment = |(group, number): (&Group, u32)| {
            let latency = group.latency.percentiles();
            Moment {
                second: (self.moment * number).as_secs_f64(),
                errors: group.errors,
                served: group.served,
                p50_ms: latency.map(|it| it.p50),
                p99_ms: latency.map(|it| it.p99),
            }
        };
        let Group {
            requests,
            errors,
            served,
            ..
        } = self.all;
        Report {
            scenario: plan.name.clone(),
            title: String::new(),
            url: plan.scenario.url().map(ToString::to_string),
            way: plan.way,
            has_mapper: config.nodes.iter().any(|node| node.mapper),
            clients: plan.clients,
            most_connections,
            seconds: elapsed.as_secs_f64(),
            requests,
            errors,
            error_kinds: self
                .failures
                .iter()
                .map(|(failure, count)| (failure.to_string(), *count))
                .collect(),
            wrong_bodies: self.failures.get(&Failure::WrongBody).copied().unwrap_or(0),
            retries: self.retries,
            redirects: self.redirects,
            unanswered: requests - self.answered,
            bytes: self.bytes,
            latency_ms: self.all.latency.percentiles(),
            first_byte_ms: self.first_byte.percentiles(),
            hit_ratio: (requests - errors - served.origin) as f64 / requests.max(1) as f64,
            served,
            regions: self
                .regions
                .iter()
                .zip(&plan.regions)
                .take(plan.clients)
                .map(region)
                .collect(),
            nodes: Vec::new(),
            origin: if plan.way == Way::Origin {
                OriginLoad {
                    requests: self.answered,
                    bytes: self.bytes,
                }
            } else {
                OriginLoad::default()
            },
            video: if matches!(plan.scenario, Scenario::Viewers(_)) {
                Some(self.video)
            } else {
                None
            },
            generator: self.generator(cpu),
            killed: Vec::new(),
            moment_seconds: self.moment.as_secs_f64(),
            timeline: self.moments.iter().zip(0..).map(moment).collect(),
        }
    }
}
