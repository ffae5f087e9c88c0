//! How a run went. This is also the form of `--json`.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use ringcdn_config::format_size;
use ringcdn_page::number;
use serde::Serialize;

use crate::Way;

/// What came of one run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The plan's name.
    pub scenario: String,
    /// Which of the compared runs it is.
    pub title: String,
    /// The URL, if there was only one.
    pub url: Option<String>,
    /// How the clients found a server.
    pub way: Way,
    #[serde(skip)]
    pub(crate) has_mapper: bool,
    /// How many clients there were.
    pub clients: usize,
    /// Open at one time.
    pub(crate) most_connections: usize,
    /// How long it took.
    pub seconds: f64,
    /// How many requests were made.
    pub requests: u64,
    /// How many of them failed.
    pub errors: u64,
    pub(crate) error_kinds: BTreeMap<String, u64>,
    /// How many got a body that was not the right one.
    pub wrong_bodies: u64,
    /// Moves to another address or connection, which a browser makes unasked.
    pub retries: u64,
    /// Answers that were a 3xx, which clients do not follow.
    pub(crate) redirects: u64,
    /// Requests that got not even a status.
    pub(crate) unanswered: u64,
    /// The bytes of all bodies.
    pub bytes: u64,
    /// From the planned time to the last byte. Nothing if every request was refused.
    pub latency_ms: Option<Percentiles>,
    pub(crate) first_byte_ms: Option<Percentiles>,
    /// The share of the requests that were answered well and did not wait for a fetch of their own.
    pub hit_ratio: f64,
    pub(crate) served: Served,
    pub(crate) regions: Vec<RegionReport>,
    /// What each node counted.
    pub nodes: Vec<NodeLoad>,
    /// What the origin was asked.
    pub origin: OriginLoad,
    /// Present if the clients played video.
    pub video: Option<Video>,
    pub(crate) generator: Generator,
    /// Each node with the second of its death.
    pub killed: Vec<(String, f64)>,
    pub(crate) moment_seconds: f64,
    pub(crate) timeline: Vec<Moment>,
}

/// A distribution of times, in milliseconds.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Percentiles {
    pub(crate) p50: f64,
    pub(crate) p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    pub(crate) p99_9: f64,
    /// The longest.
    pub max: f64,
}

/// Who answered. A collapsed request joined a fetch that was under way.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Served {
    pub(crate) edge_hit: u64,
    pub(crate) edge_collapsed: u64,
    pub(crate) core_hit: u64,
    pub(crate) core_collapsed: u64,
    pub(crate) origin: u64,
}

impl AddAssign for Served {
    fn add_assign(&mut self, other: Self) {
        self.edge_hit += other.edge_hit;
        self.edge_collapsed += other.edge_collapsed;
        self.core_hit += other.core_hit;
        self.core_collapsed += other.core_collapsed;
        self.origin += other.origin;
    }
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct RegionReport {
    pub(crate) name: String,
    pub(crate) requests: u64,
    pub(crate) errors: u64,
    pub(crate) served: Served,
    pub(crate) latency_ms: Option<Percentiles>,
}

/// What one node counted during the run.
#[derive(Clone, Debug, Serialize)]
pub struct NodeLoad {
    /// The node's name.
    pub name: String,
    /// Its region.
    pub region: String,
    /// From clients and peers.
    pub requests: u64,
    /// The requests that came from clients.
    pub from_clients: u64,
    /// The bytes that it sent.
    pub bytes: u64,
    /// `requests` over the mean of its region.
    pub load: f64,
    /// False if it was not running at the start or at the end.
    pub is_complete: bool,
}

/// What the origin was asked during a run.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct OriginLoad {
    /// How many requests it got.
    pub requests: u64,
    /// The bytes that it sent.
    pub bytes: u64,
}

/// How the video played.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Video {
    /// How often a viewer's buffer ran dry.
    pub stalls: u64,
    pub(crate) stalled_seconds: f64,
    pub(crate) viewers_stalled: u64,
    /// How many viewers got no picture at all.
    pub never_started: u64,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Generator {
    pub(crate) was_the_limit: bool,
    pub(crate) reason: Option<String>,
    pub(crate) lag_p99_ms: f64,
    /// Its share of the processors.
    pub(crate) cpu: f64,
}

/// The requests that were planned for one stretch of the run.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Moment {
    pub(crate) second: f64,
    pub(crate) errors: u64,
    pub(crate) served: Served,
    pub(crate) p50_ms: Option<f64>,
    pub(crate) p99_ms: Option<f64>,
}

/// `12,345`
pub(crate) fn millis(time: f64) -> String {
    match time {
        ..10.0 => format!("{time:.1} ms"),
        ..1000.0 => format!("{time:.0} ms"),
        _ => format!("{:.2} s", time / 1000.0),
    }
}

fn percentile(times: Option<Percentiles>, which: fn(Percentiles) -> f64) -> String {
    times.map(which).map_or("–".into(), millis)
}

/// Rows of cells, the first being the headings. The terminal and the page show the same ones.
type Rows = Vec<Vec<String>>;

fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(str::to_owned).into()
}

impl Report {
    /// The result in one sentence.
    pub fn headline(&self) -> String {
        let way = match self.way {
            Way::Dns if self.has_mapper => "by DNS",
            Way::Dns => "by the addresses in the file",
            Way::Redirect => "by redirect",
            Way::Origin => "straight to the origin",
        };
        let regions: Vec<&str> = self
            .regions
            .iter()
            .map(|region| region.name.as_str())
            .collect();
        let subject = self
            .url
            .as_ref()
            .map(|url| format!(", for {url}"))
            .unwrap_or_default();
        format!(
            "{}: {} client{} in {}, {way}{subject}",
            self.scenario,
            number(self.clients as u64),
            if self.clients == 1 { "" } else { "s" },
            regions.join(", ")
        )
    }

    /// A column for each of `runs`.
    pub fn summary(runs: &[Self]) -> Rows {
        let line = |name: &str, cell: &dyn Fn(&Self) -> String| {
            [name.to_owned()]
                .into_iter()
                .chain(runs.iter().map(cell))
                .collect::<Vec<_>>()
        };
        let video =
            |cell: fn(Video) -> String| move |run: &Self| run.video.map(cell).unwrap_or_default();
        let mut rows = vec![
            line("", &|run| run.title.clone()),
            line("Requests", &|run| number(run.requests)),
            line("Errors", &|run| number(run.errors)),
            line("Received", &|run| format_size(run.bytes)),
            line("Hit ratio", &|run| {
                format!("{:.2}%", (run.hit_ratio * 10_000.0).floor() / 100.0)
            }),
            line("Latency p50", &|run| {
                percentile(run.latency_ms, |it| it.p50)
            }),
            line("Latency p90", &|run| {
                percentile(run.latency_ms, |it| it.p90)
            }),
            line("Latency p99", &|run| {
                percentile(run.latency_ms, |it| it.p99)
            }),
            line("Latency p99.9", &|run| {
                percentile(run.latency_ms, |it| it.p99_9)
            }),
            line("First byte p99", &|run| {
                percentile(run.first_byte_ms, |it| it.p99)
            }),
            line("Origin requests", &|run| number(run.origin.requests)),
            line("Origin bytes", &|run| format_size(run.origin.bytes)),
        ];
        if runs.iter().any(|run| run.video.is_some()) {
            rows.push(line("Stalls", &video(|video| number(video.stalls))));
            rows.push(line(
                "Time stalled",
                &video(|video| format!("{:.1} s", video.stalled_seconds)),
            ));
            rows.push(line(
                "Never started",
                &video(|video| number(video.never_started)),
            ));
        }
        rows
    }

    /// A table with a row for each region.
    pub fn by_region(&self) -> Rows {
        let cells = |region: &RegionReport| {
            let Served {
                edge_hit,
                edge_collapsed,
                core_hit,
                core_collapsed,
                origin,
            } = region.served;
            let counts = [
                region.requests,
                region.errors,
                edge_hit,
                edge_collapsed,
                core_hit,
                core_collapsed,
                origin,
            ]
            .map(number);
            [region.name.clone()]
                .into_iter()
                .chain(counts)
                .chain([
                    percentile(region.latency_ms, |it| it.p50),
                    percentile(region.latency_ms, |it| it.p99),
                ])
                .collect()
        };
        let headings = row([
            "Region",
            "Requests",
            "Errors",
            "Edge hit",
            "Edge joined",
            "Core hit",
            "Core joined",
            "Origin",
            "p50",
            "p99",
        ]);
        [headings]
            .into_iter()
            .chain(self.regions.iter().map(cells))
            .collect()
    }

    /// A table with a row for each node.
    pub fn by_node(&self) -> Rows {
        let cells = |node: &NodeLoad| {
            let name = format!(
                "{}{}",
                node.name,
                if node.is_complete { "" } else { " (down)" }
            );
            vec![
                name,
                number(node.requests),
                number(node.from_clients),
                format_size(node.bytes),
                format!("{:.2}", node.load),
            ]
        };
        [row([
            "Node",
            "Requests",
            "From clients",
            "Sent",
            "Times the mean",
        ])]
        .into_iter()
        .chain(self.nodes.iter().map(cells))
        .collect()
    }

    /// All that is out of the ordinary, a sentence each.
    pub fn remarks(&self) -> Vec<String> {
        let kinds: Vec<String> = self
            .error_kinds
            .iter()
            .map(|(kind, count)| format!("{kind} ({})", number(*count)))
            .collect();
        let killed = self
            .killed
            .iter()
            .map(|(name, second)| format!("{name} was killed after {second:.1} s."));
        let errors = if !kinds.is_empty() {
            Some(format!("Errors: {}.", kinds.join(", ")))
        } else {
            None
        };
        let retries = if self.retries > 0 {
            Some(format!(
                "Clients moved to another address or connection {} times.",
                number(self.retries)
            ))
        } else {
            None
        };
        let limit = self.generator.reason.as_ref().map(|reason| {
            format!("The generator itself was a limit: {reason}. The latencies include that.")
        });
        let redirects = if self.redirects > 0 {
            Some(format!(
                "Answers that were redirects, which clients do not follow: {}.",
                number(self.redirects)
            ))
        } else {
            None
        };
        let unanswered = if self.unanswered > 0 && !self.nodes.is_empty() {
            Some(format!(
                "Requests with no answer, which no node has counted: {}.",
                number(self.unanswered)
            ))
        } else {
            None
        };
        killed
            .chain(errors)
            .chain(redirects)
            .chain(unanswered)
            .chain(retries)
            .chain(limit)
            .collect()
    }
}
