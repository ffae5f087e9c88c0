//! A node's report in Prometheus's text format. Every label comes from a fixed list or from the
//! file.

use ringcdn_cluster::{State, View};
use ringcdn_proxy::{OriginStats, Stats};
use ringcdn_tls::auto::Failure;

use crate::Report;
use crate::metrics_page::{Page, labels};

const STATES: [State; 6] = [
    State::Up,
    State::Starting,
    State::Drained,
    State::Leaving,
    State::Damped,
    State::Down,
];

pub(crate) fn render(report: &Report, view: &View) -> String {
    let mut page = Page::default();
    let config = view.config();
    let region = config
        .node_named(&report.name)
        .and_then(|node| node.region)
        .map(|region| &config[region]);
    let (region, tier) = region.map_or(("", "mapper".into()), |region| {
        (&region.name, region.tier.to_string())
    });
    let identity = labels([
        ("node", &report.name),
        ("region", &region),
        ("tier", &tier),
        ("version", &report.version),
        ("file", &report.file),
    ]);
    page.family(
        "node_info",
        "Which node this is, and the digest of its file.",
        [(identity, 1)],
    );
    page.one(
        "uptime_seconds",
        "Time since the node's start.",
        report.uptime_seconds,
    );
    let in_state = |state| {
        (
            state,
            config
                .nodes
                .iter()
                .filter(|node| view[node.id].state == state)
                .count(),
        )
    };
    page.by(
        "state",
        "members",
        "Nodes of the cluster, as this one sees them.",
        STATES.map(in_state),
    );
    page.one(
        "borrowed_addresses",
        "Other nodes that this one answers for.",
        report.answers_for.len(),
    );
    page.one(
        "failed_addresses",
        "Addresses that this node should have and cannot take.",
        report.troubles.len(),
    );
    page.one(
        "reload_refused",
        "1 if the last reload of the file was refused.",
        u8::from(report.reload.error.is_some()),
    );
    page.by(
        "site",
        "certificate_expiry_timestamp_seconds",
        "When a site's certificate expires.",
        report.certificates.iter().map(|(site, time)| (site, *time)),
    );
    let failures = report.certificate_failures.iter();
    page.family(
        "certificate_failing",
        "1 for each host that needs a new certificate from the authority, and cannot get one.",
        failures
            .filter(|it| it.reason != Failure::ORDERING)
            .map(|it| {
                let labels = labels([
                    ("site", &it.site),
                    ("host", &it.host),
                    ("reason", &it.reason),
                ]);
                (labels, 1)
            }),
    );

    let cache = report.cache.clone().unwrap_or_default();
    let outcomes = [
        ("hit", cache.hits),
        ("stale", cache.stale),
        ("miss", cache.misses),
        ("collapsed", cache.collapsed),
        ("pass", cache.passed),
        ("local", cache.local),
        ("refused", cache.refused),
    ];
    page.by(
        "outcome",
        "requests_total",
        "Requests to the cache from clients and peers, by outcome.",
        outcomes,
    );
    if report.cache.is_some() {
        page.one(
            "connections",
            "Open connections from clients and peers.",
            report.connections,
        );
        page.one(
            "shed_ratio",
            "The share of its peers' requests that this node sheds.",
            f64::from(report.shed_percent) / 100.0,
        );
        traffic(&mut page, &cache);
        origins(&mut page, &cache);
        store(&mut page, &cache);
        let purges = &cache.purges;
        page.one(
            "purges_total",
            "Purges in the cluster that this node knows of.",
            purges.count,
        );
        page.one(
            "purge_log_entries",
            "Purges that it can still pass on.",
            purges.in_log,
        );
        page.one(
            "purges_awaited_nodes",
            "Nodes to hear from before it uses its old store.",
            purges.waits_for.len(),
        );
        page.one(
            "purge_log_failing",
            "1 if its purge log cannot be written.",
            u8::from(!purges.is_durable),
        );
        page.one(
            "invalidations_dropped_total",
            "Writes that other nodes were not told of.",
            purges.writes_dropped,
        );
    }
    if let Some(mapping) = &report.mapping {
        page.one(
            "dns_queries_total",
            "DNS queries to the mapper.",
            mapping.dns_queries,
        );
        page.one(
            "redirects_total",
            "Redirects by the mapper.",
            mapping.redirects,
        );
        page.one(
            "dns_limited_total",
            "DNS queries that were dropped or truncated for coming too fast.",
            mapping.dns_limited,
        );
        page.one(
            "measured_networks",
            "Client networks with round-trip times.",
            mapping.measured_networks,
        );
        let used = mapping.regions.iter().map(|it| {
            (
                &it.name,
                it.capacity.map_or(0.0, |capacity| it.load / capacity),
            )
        });
        page.by(
            "region",
            "region_load_ratio",
            "A region's load over its capacity, or 0 if it has none.",
            used,
        );
        let shed = mapping.regions.iter().map(|it| (&it.name, it.shed));
        page.by(
            "region",
            "region_shed_ratio",
            "The share of a region's lookups that go to the next.",
            shed,
        );
    }
    page.into_text()
}

fn traffic(page: &mut Page, cache: &Stats) {
    let responses = cache.sites.iter().flat_map(|(site, traffic)| {
        traffic
            .by_class
            .into_iter()
            .zip(1..)
            .map(move |(count, class)| {
                (
                    labels([("site", site), ("code", &format!("{class}xx"))]),
                    count,
                )
            })
    });
    page.family("client_responses_total", "Responses to clients.", responses);
    let sites = || cache.sites.iter();
    page.by(
        "site",
        "client_sent_bytes_total",
        "Bytes of bodies sent to clients.",
        sites().map(|(site, it)| (site, it.bytes)),
    );
    page.by(
        "site",
        "client_cut_responses_total",
        "Bodies for clients that broke off upstream.",
        sites().map(|(site, it)| (site, it.cut)),
    );
    page.histogram(
        "client_response_seconds",
        "Time from a client's request to the head of its answer.",
        &cache.latency,
    );
    page.one(
        "peer_sent_bytes_total",
        "Bytes of bodies sent to peers.",
        cache.to_peers.bytes,
    );
    let upstream = [
        ("origin", cache.origin_requests),
        ("peer", cache.peer_requests),
    ];
    page.by(
        "to",
        "upstream_requests_total",
        "Requests that this node has sent.",
        upstream,
    );
    page.one(
        "parent_requests_total",
        "Those of the requests to peers that went to another region.",
        cache.parent_requests,
    );
    page.one(
        "origin_failures_total",
        "Requests to an origin that got no answer, or a 5xx.",
        cache.origin_failures,
    );
    page.one(
        "origin_received_bytes_total",
        "Bytes of bodies received from origins.",
        cache.origin_bytes,
    );
    page.one(
        "rate_limited_total",
        "Requests that were past their client's rate.",
        cache.rate_limited,
    );
    page.one(
        "shed_misses_total",
        "Fetches that were not begun, for overload.",
        cache.shed_misses,
    );
    page.one(
        "waiting_requests",
        "Requests that are waiting for a fill.",
        cache.waiting,
    );
    page.one(
        "access_log_dropped_total",
        "Lines that the access log has lost.",
        cache.log_lines_dropped,
    );
}

fn origins(page: &mut Page, cache: &Stats) {
    let each = |figure: fn(&OriginStats) -> u64| {
        let origins = cache.origins.iter();
        origins.map(move |it| {
            (
                labels([("site", &it.site), ("origin", &it.origin)]),
                figure(it),
            )
        })
    };
    page.family(
        "origin_up",
        "1 if this node takes an origin to be up.",
        each(|it| u64::from(it.state != "down")),
    );
    page.family(
        "origin_server_requests_total",
        "Requests to each origin, without health checks.",
        each(|it| it.requests),
    );
    page.family(
        "origin_server_failures_total",
        "Those that got no answer, or a 5xx.",
        each(|it| it.failures),
    );
    page.family(
        "origin_server_active_requests",
        "Those that are under way.",
        each(|it| it.in_flight),
    );
}

fn store(page: &mut Page, cache: &Stats) {
    page.by(
        "holding",
        "memory_objects",
        "Objects in memory.",
        [
            ("owned", cache.objects - cache.hot_copies),
            ("hot", cache.hot_copies),
        ],
    );
    page.one(
        "disk_records",
        "Heads and slices on disk.",
        cache.disk_records,
    );
    let bytes = [("memory", cache.memory_bytes), ("disk", cache.disk_bytes)];
    page.by(
        "medium",
        "stored_bytes",
        "Bytes that count against the memory and disk settings.",
        bytes,
    );
    page.one(
        "copies_given_total",
        "Heads and runs of slices that other nodes have copied by peeking.",
        cache.copies_given,
    );
    page.one(
        "compressions_total",
        "Compressed variants that this node has made.",
        cache.compressions,
    );
    page.one(
        "unreplicated",
        "Heads and slices that replicas have yet to copy.",
        cache.unreplicated,
    );
}
