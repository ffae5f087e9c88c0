//! Headers, cookies and the client's own host in the cache key.

use crate::harness::*;

/// Says what it saw of `header`, and how often it was asked before. It states no lifetime.
async fn reflecting(header: &'static str) -> Origin {
    Origin::scripted("*", move |seen| {
        Reply::ok(seen.header(header).unwrap_or("none"))
    })
    .await
}

#[tokio::test]
async fn each_value_of_a_key_header_has_its_own_copy_and_a_purge_takes_them_all() {
    let origin = reflecting("x-tenant").await;
    let cdn = Setup::new(&origin)
        .with("site", "key_headers = 'X-Tenant'\ndefault_ttl = '1h'")
        .start()
        .await;
    // More than a URL may have variants.
    let tenants: Vec<String> = (0..40).map(|it| format!("t{it}")).collect();
    for round in 1..=2 {
        for edge in ["eu-1", "eu-2"] {
            for tenant in &tenants {
                cdn.get_at(edge, "/a")
                    .header("x-tenant", tenant)
                    .await
                    .is(200, tenant);
            }
            cdn.get_at(edge, "/a").await.is(200, "none");
        }
        assert_eq!(origin.requests("/a"), 41 * round);
        cdn.purge("/a").await;
    }
}

#[tokio::test]
async fn a_header_that_the_origin_does_not_see_cannot_spoil_a_copy_and_a_write_drops_the_writers() {
    let origin = reflecting("x-tenant").await;
    let cdn = Setup::new(&origin)
        .with("site", "key_headers = 'X-Tenant'\ndefault_ttl = '1h'")
        .start()
        .await;
    let as_tenant = || cdn.get("/a").header("x-tenant", "a");
    as_tenant()
        .header("connection", "x-tenant")
        .await
        .is(200, "none");
    as_tenant().await.is(200, "a");
    as_tenant().method("POST").await;
    as_tenant().await.is(200, "a");
    assert_eq!(origin.requests("/a"), 4);
}

#[tokio::test]
async fn key_cookies_count_and_other_cookies_still_reach_no_shared_copy() {
    let origin = reflecting("cookie").await;
    let cdn = Setup::new(&origin)
        .with("site", "key_cookies = 'currency'\ndefault_ttl = '1h'")
        .start()
        .await;
    let with = |cookies| cdn.get("/a").header("cookie", cookies);
    with("sid=ann; currency=EUR")
        .await
        .is(200, "sid=ann; currency=EUR");
    with("currency=EUR; _ga=1").await.is(200, "currency=EUR");
    with("currency=USD").await.is(200, "currency=USD");
    with("_ga=2;currency=USD").await.is(200, "currency=USD");
    assert_eq!(origin.requests("/a"), 3);
    // PHP reads this name as `currency` too.
    with("%63urrency=JPY").await.is(200, "%63urrency=JPY");
    cdn.get("/a").await.is(200, "none");
}

#[tokio::test]
async fn any_cookie_but_the_listed_ones_bypasses_the_cache() {
    let origin = Origin::counting().await;
    let site = "bypass_cookies_except = ['_ga*', 'consent']\nkey_cookies = 'lang'";
    let cdn = Setup::new(&origin).with("site", site).start().await;
    for (cookies, text) in [
        ("_ga=1", "v0"),
        ("_ga_X=1; consent=yes;", "v0"),
        ("_ga=1; sid=a", "v1"),
        ("sid=a", "v2"),
        ("lang=de", "v3"),
        ("lang=de; _ga=1", "v3"),
    ] {
        cdn.get("/a").header("cookie", cookies).await.is(200, text);
    }
}

#[tokio::test]
async fn the_origin_can_be_given_the_clients_own_host_and_port_which_then_count() {
    let origin = reflecting("host").await;
    let cdn = Setup::new(&origin)
        .with("site", "origin_host = 'client'\ndefault_ttl = '1h'")
        .start()
        .await;
    for round in 1..=2 {
        for (host, seen) in [
            ("127.0.1.1:7080", "127.0.1.1:7080"),
            ("[::1]:7080", "[::1]:7080"),
            ("WWW.cdn.test:8080", "www.cdn.test:8080"),
            ("www.cdn.test:80", "www.cdn.test"),
            ("www.cdn.test:\"><script>", "www.cdn.test"),
        ] {
            for edge in cdn.edges() {
                cdn.get_at(edge, "/a")
                    .header("host", host)
                    .await
                    .is(200, seen);
            }
        }
        assert_eq!(origin.requests("/a"), 4 * round);
        cdn.purge("/a").await;
    }
    let forwarded = origin.seen("/a")[0].header("forwarded").unwrap().to_owned();
    assert!(
        forwarded.contains(";host=\"127.0.1.1:7080\";"),
        "{forwarded}"
    );
}
