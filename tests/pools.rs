//! Several origins for one site: balancing, health and retries.

use std::collections::BTreeSet;

use crate::harness::*;

async fn named(name: &'static str) -> Origin {
    Origin::serving("*", Reply::ok(name).cache_control("no-store")).await
}

fn pool(origins: &[&Origin], keys: &str) -> Setup {
    let urls: Vec<String> = origins.iter().map(|origin| origin.url()).collect();
    let setup = Setup::new(origins[0]).regions(&[("eu", 2), ("core", 1)]);
    setup.origin(&format!("{urls:?}")).with("site", keys)
}

/// Who answers `count` requests in a row.
async fn answers(cdn: &Cdn, url: &str, count: usize) -> String {
    let mut names = String::new();
    for _ in 0..count {
        let got = cdn.get(url).await;
        assert_eq!(got.status, 200, "{}", got.text());
        names += got.text();
    }
    names
}

async fn until_state(cdn: &Cdn, origin: &Origin, state: &str) {
    until(&format!("an origin is {state}"), async || {
        let origins = cdn.stats("core-1").await.origins;
        origins
            .iter()
            .any(|it| it.origin == origin.url() && it.state == state)
    })
    .await;
}

#[tokio::test]
async fn requests_are_spread_in_turn_by_load_or_by_url() {
    let [a, b, c] = [named("a").await, named("b").await, named("c").await];
    let rules = "balance = 'round-robin'\nbypass = true\n\
                 rule = [{ path = '/hash', balance = 'hash' }, { path = '/least', balance = 'least-requests' }]";
    let cdn = pool(&[&a, &b, &c], rules).start().await;
    assert_eq!(answers(&cdn, "/turn", 6).await, "abcabc");

    let mut chosen = BTreeSet::new();
    for number in 0..40 {
        let names = answers(&cdn, &format!("/hash/{number}"), 2).await;
        assert_eq!(names[..1], names[1..]);
        chosen.insert(names);
    }
    assert_eq!(chosen.len(), 3);

    // A body that is still on its way counts too.
    a.serve("/least/long", Reply::noise(1, MIB).pausing_at(KIB));
    let _download = cdn.get("/least/long").open().await;
    assert!(!answers(&cdn, "/least", 6).await.contains('a'));
}

#[tokio::test]
async fn no_read_fails_when_a_server_dies_and_the_dead_one_is_named() {
    let mut a = named("a").await;
    let b = named("b").await;
    let cdn = pool(&[&a, &b], "balance = 'round-robin'").start().await;
    assert_eq!(answers(&cdn, "/x", 2).await, "ab");
    a.stop().await;
    assert_eq!(answers(&cdn, "/x", 4).await, "bbbb");

    let status = cdn.run(&["status"]).await.stdout;
    let remark = format!(
        "Origin {} of site www is down, as seen from core-1.",
        a.url()
    );
    assert!(status.contains(&remark), "{status}");
    let metrics = Call::new(cdn.address("core-1", 17500), "/metrics")
        .header("host", "127.0.0.1")
        .await;
    for (origin, is_up) in [(&a, 0), (&b, 1)] {
        let line = format!(
            "ringcdn_origin_up{{site=\"www\",origin=\"{}\"}} {is_up}\n",
            origin.url()
        );
        metrics.says(200, &line);
    }
}

#[tokio::test]
async fn a_request_goes_to_another_server_only_where_that_is_safe() {
    let [mut a, b] = [named("a").await, named("b").await];
    a.serve("/hangs-up", Reply::hang_up());
    a.serve("/cut", Reply::noise(1, 10 * KIB).cut_at(KIB));
    a.serve("/busy", Reply::status(503, "busy"));
    // Each rule has a health of its own, and so begins with the first server.
    let rules: Vec<String> = (1..=6)
        .map(|it| {
            format!(
                "{{ path = '/{it}/*', rewrite = '/{{1}}', connect_timeout = {} }}",
                10 + it
            )
        })
        .collect();
    let cdn = pool(&[&a, &b], &format!("rule = [{}]", rules.join(", ")))
        .start()
        .await;
    let post = |url| cdn.get(url).method("POST").body("order");

    cdn.get("/1/hangs-up").await.is(200, "b");
    cdn.get("/2/cut").await.is(200, "b");
    cdn.get("/3/busy").await.is(200, "b");
    assert_eq!(post("/4/hangs-up").await.status, 502);
    post("/5/busy").await.is(503, "busy");
    assert_eq!((b.requests("/hangs-up"), b.requests("/busy")), (1, 1));
    a.stop().await;
    post("/6/refused").await.is(200, "b");
}

#[tokio::test]
async fn a_health_check_takes_a_server_out_and_brings_it_back_gently() {
    let [a, b] = [named("a").await, named("b").await];
    let keys = "balance = 'round-robin'\nslow_start = '1h'\nset_request_headers = { X-Secret = 's' }\n\
                health_check = { path = '/healthz', interval = '50ms', timeout = '60s' }";
    let cdn = pool(&[&a, &b], keys).start().await;
    until_state(&cdn, &a, "up").await;
    let probe = a.last("/healthz");
    assert_eq!(
        (probe.header("host"), probe.header("x-secret")),
        (Some("www.cdn.test"), Some("s"))
    );

    a.serve("/healthz", Reply::status(500, "draining"));
    until_state(&cdn, &a, "down").await;
    assert_eq!(answers(&cdn, "/x", 6).await, "bbbbbb");

    // With every server down, they are tried all the same.
    b.serve("/healthz", Reply::status(500, "draining"));
    until_state(&cdn, &b, "down").await;
    assert_eq!(answers(&cdn, "/x", 2).await.len(), 2);

    a.serve("/healthz", Reply::ok(""));
    until_state(&cdn, &a, "returning").await;
    assert_eq!(answers(&cdn, "/x", 4).await, "aaaa");
    let from_edges = a
        .seen("/healthz")
        .into_iter()
        .filter(|it| it.header("via") != Some("1.1 core-1"));
    assert_eq!(from_edges.count(), 0);
}

#[tokio::test]
async fn a_reload_ends_the_probes_of_a_server_that_has_left_the_file() {
    let [a, b] = [named("a").await, named("b").await];
    let mut cdn = pool(
        &[&a, &b],
        "health_check = { path = '/healthz', interval = '50ms' }",
    )
    .start()
    .await;
    a.until_asked("/healthz", 1).await;
    cdn.rewrite(|text| text.replace(&format!("\"{}\", ", a.url()), ""));
    cdn.reload_all().await;
    b.until_asked("/healthz", b.requests("/healthz") + 5).await;
    let probes = a.requests("/healthz");
    b.until_asked("/healthz", b.requests("/healthz") + 5).await;
    assert_eq!(a.requests("/healthz"), probes);
}

#[tokio::test]
async fn a_stale_copy_can_be_preferred_to_the_backup() {
    let mut primary = Origin::serving("*", Reply::ok("primary").expired()).await;
    let backup = named("backup").await;
    let cdn = pool(
        &[&primary, &backup],
        "rule = [{ path = '/kept', prefer_stale = true }]",
    )
    .start()
    .await;
    for url in ["/kept/a", "/kept/b", "/other"] {
        cdn.get(url).await.is(200, "primary");
    }
    primary.stop().await;
    cdn.get("/kept/a").await.is(200, "primary");
    cdn.get("/kept/b").await.is(200, "primary");
    cdn.get("/kept/new").await.is(200, "backup");
    cdn.get("/other").await.is(200, "backup");
    assert_eq!(backup.requests("/kept/a") + backup.requests("/kept/b"), 0);
}

#[tokio::test]
async fn an_origin_that_failed_under_one_rule_is_not_called_down_while_it_serves_another() {
    let origin = Origin::scripted("*", |seen| {
        let status = if seen.url == "/rare" { 503 } else { 200 };
        Reply::status(status, "").cache_control("no-store")
    })
    .await;
    let rule = "[[site.rule]]\npath = '/rare'\nfirst_byte_timeout = '50s'";
    let cdn = Setup::new(&origin).with("site", rule).start().await;
    for _ in 0..3 {
        cdn.get("/rare").await;
    }
    until_state(&cdn, &origin, "down").await;
    cdn.get("/other").await.is(200, "");
    until_state(&cdn, &origin, "up").await;
}
