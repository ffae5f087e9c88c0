//! The history as the API gives it: one node's, and the sum over all nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Method, Uri};
use ringcdn_cluster::{State, View};
use ringcdn_config::Node;
use ringcdn_net::LocalReply;
use ringcdn_proxy::Reason;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::recorder::{REASON_PREFIX, Recorder, now};
use super::series::{Counts, Range, add};
use crate::Parts;
use crate::message::{bad, parameter};
use crate::transport::{call_for, in_time};

const TIMEOUT: Duration = Duration::from_secs(4);
const URLS_SHOWN: usize = 10;

/// What a request asks for.
pub(crate) struct Query {
    range: Range,
    /// Without it, the points are those of all traffic.
    site: Option<String>,
    /// Each site's total, in place of points.
    is_by_site: bool,
}

impl Query {
    pub(crate) fn of(uri: &Uri) -> Result<Self, LocalReply> {
        let range = Range::named(&parameter(uri, "range").unwrap_or("hour".into()));
        Ok(Self {
            range: range.ok_or_else(|| bad("The range is hour, day or week.".into()))?,
            site: parameter(uri, "site").filter(|site| !site.is_empty()),
            is_by_site: parameter(uri, "by").is_some_and(|by| by == "site"),
        })
    }
}

/// One node's part.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Part {
    points: BTreeMap<u64, Counts>,
    sites: BTreeMap<String, Counts>,
    /// The hottest, those that miss most, and those that fail most.
    urls: [BTreeMap<String, f64>; 3],
    certificate_expires: Option<i64>,
}

impl Part {
    pub(crate) fn of_node(parts: &Parts, recorder: Option<&Recorder>, query: &Query) -> Self {
        let mut part = Self::default();
        let (Some(recorder), Some(cache)) = (recorder, &parts.cache) else {
            return part;
        };
        let range = query.range;
        let since = range.start(now());
        recorder.with_history(|history| {
            if query.is_by_site {
                let total = |site: &str| (site.to_owned(), history.total(site, range, since));
                part.sites = history
                    .sites()
                    .map(total)
                    .filter(|(_, it)| !it.is_empty())
                    .collect();
            } else {
                let subject = query.site.as_deref().unwrap_or_default();
                part.points = history.points(subject, range, since).collect();
            }
        });
        if let Some(site) = &query.site {
            part.urls = cache.top_urls(site).map(BTreeMap::from_iter);
            let mut expiries = parts.certificates.expiries().into_iter();
            part.certificate_expires = expiries
                .find(|(name, _)| name == site)
                .map(|(_, time)| time);
        }
        part
    }

    fn add(&mut self, other: Self) {
        for (time, counts) in other.points {
            add(self.points.entry(time).or_default(), counts);
        }
        for (site, counts) in other.sites {
            add(self.sites.entry(site).or_default(), counts);
        }
        for (own, urls) in self.urls.iter_mut().zip(other.urls) {
            for (url, requests) in urls {
                *own.entry(url).or_default() += requests;
            }
        }
        let expiries = self
            .certificate_expires
            .into_iter()
            .chain(other.certificate_expires);
        self.certificate_expires = expiries.min();
    }
}

/// Asks every cache node that runs. `uri` is that of the request, and has been read as `query`.
pub(crate) async fn of_cluster(view: &View, uri: &Uri, query: &Query) -> Value {
    let config = view.config();
    let route = format!("/v1/node/traffic?{}", uri.query().unwrap_or_default());
    let ask = async |node: &Node| {
        if view[node.id].state == State::Down {
            return None;
        }
        in_time(
            TIMEOUT,
            call_for::<Part>(config, node.id, Method::GET, &route),
        )
        .await
        .ok()
    };
    let nodes = config.nodes.iter().filter(|node| node.region.is_some());
    let mut sum = Part::default();
    let mut missing = Vec::new();
    for (part, node) in join_all(nodes.clone().map(ask))
        .await
        .into_iter()
        .zip(nodes)
    {
        match part {
            Some(part) => sum.add(part),
            None => missing.push(&node.name),
        }
    }

    let range = query.range;
    let end = now();
    let mut answer = json!({ "range": range.name(), "step": range.step(), "start": range.start(end), "end": end, "missing": missing });
    if query.is_by_site {
        answer["sites"] = json!(sum.sites);
        return answer;
    }
    let mut total = Counts::new();
    let mut points = Vec::new();
    for (time, counts) in sum.points {
        points.push(json!({ "time": time, "counts": counts }));
        add(&mut total, counts);
    }
    answer["points"] = points.into();
    if query.site.is_some() {
        let [hottest, missed, failed] = sum.urls.map(top);
        answer["urls"] = json!({ "hottest": hottest, "missed": missed, "failed": failed });
        answer["reasons"] = reasons(&total);
        answer["certificate_expires"] = json!(sum.certificate_expires);
    }
    answer["total"] = json!(total);
    answer
}

fn top(urls: BTreeMap<String, f64>) -> Value {
    let mut urls = Vec::from_iter(urls);
    urls.sort_by(|a, b| b.1.total_cmp(&a.1));
    let top = urls.into_iter().take(URLS_SHOWN);
    top.map(|(url, requests)| json!({ "url": url, "requests": requests }))
        .collect()
}

/// The most frequent first.
fn reasons(total: &Counts) -> Value {
    let known = |(name, count): (&String, &u64)| {
        Some((Reason::named(name.strip_prefix(REASON_PREFIX)?)?, *count))
    };
    let mut reasons: Vec<_> = total.iter().filter_map(known).collect();
    reasons.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let entry = |(reason, count): (Reason, u64)| json!({ "reason": reason.word(), "message": reason.sentence(), "failure": reason.is_failure(), "requests": count });
    reasons.into_iter().map(entry).collect()
}
