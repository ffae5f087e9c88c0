//! A node's report in Prometheus's text format.

use std::fmt::Write;

use crate::Report;

pub(crate) fn render(report: &Report) -> String {
    let mut out = String::new();
    let mut family = |name: &str, help: &str, samples: &[(&str, u64)]| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(out, "# HELP ringcdn_{name} {help}\n# TYPE ringcdn_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(out, "ringcdn_{name}{labels} {value}");
        }
    };
    let cache = report.cache.clone().unwrap_or_default();
    family(
        "requests_total",
        "Requests to the cache from clients and peers, by outcome.",
        &[
            (r#"{outcome="hit"}"#, cache.hits),
            (r#"{outcome="stale"}"#, cache.stale),
            (r#"{outcome="miss"}"#, cache.misses),
            (r#"{outcome="collapsed"}"#, cache.collapsed),
            (r#"{outcome="pass"}"#, cache.passed),
            (r#"{outcome="refused"}"#, cache.refused),
        ],
    );
    if report.cache.is_some() {
        let upstream = [(r#"{to="origin"}"#, cache.origin_requests), (r#"{to="peer"}"#, cache.peer_requests)];
        family("upstream_requests_total", "Requests that this node has sent.", &upstream);
        family("waiting_requests", "Requests that are waiting for a fill.", &[("", cache.waiting)]);
        let objects = [
            (r#"{holding="owned"}"#, cache.objects - cache.hot_copies),
            (r#"{holding="hot"}"#, cache.hot_copies),
        ];
        family("memory_objects", "Objects in memory.", &objects);
        family("disk_records", "Heads and slices on disk.", &[("", cache.disk_records)]);
        let bytes = [(r#"{medium="memory"}"#, cache.memory_bytes), (r#"{medium="disk"}"#, cache.disk_bytes)];
        family("stored_bytes", "Bytes that count against the memory and disk settings.", &bytes);
    }
    if let Some(mapping) = &report.mapping {
        family("dns_queries_total", "DNS queries to the mapper.", &[("", mapping.dns_queries)]);
        family("redirects_total", "Redirects by the mapper.", &[("", mapping.redirects)]);
    }
    out
}
