//! The admin port: its TLS, the tokens that open only a part of it, and the log of who did what.

use crate::harness::{Authority, Call, Cdn, H1, Origin, Reply, Setup};

const ADMIN: &str = "admin_token = \"the-token-for-everything\"";
const MORE: &str = "[[site]]\nname = \"blog\"\nhosts = \"blog.cdn.test\"\norigin = \"ORIGIN\"\n\
    [[token]]\nname = \"cms\"\ntoken = \"the-token-for-the-blog\"\npurge = [\"blog\"]\n\
    [[token]]\nname = \"grafana\"\ntoken = \"the-token-for-reading\"\nread = true";

fn with(token: &str, call: Call) -> Call {
    call.header("authorization", &format!("Bearer the-token-for-{token}"))
}

async fn two_sites(origin: &Origin) -> Cdn {
    let more = MORE.replace("ORIGIN", &origin.url());
    Setup::new(origin)
        .with("cluster", ADMIN)
        .with("site", &more)
        .start()
        .await
}

#[tokio::test]
async fn a_token_opens_only_what_it_is_for() {
    let cdn = two_sites(&Origin::start().await).await;
    for (token, method, route, status) in [
        ("reading", "GET", "/metrics", 200),
        ("reading", "GET", "/v1/config", 200),
        ("reading", "POST", "/v1/purge?all", 403),
        ("reading", "POST", "/v1/drain", 403),
        ("reading", "POST", "/v1/cluster/drain?node=eu-2", 403),
        ("reading", "POST", "/v1/warm?url=http://www.cdn.test/", 403),
        ("the-blog", "GET", "/v1/cluster", 403),
        ("the-blog", "POST", "/v1/drain", 403),
        (
            "the-blog",
            "POST",
            "/v1/purge?url=http://blog.cdn.test/a",
            200,
        ),
        (
            "the-blog",
            "POST",
            "/v1/purge?url=http://blog.cdn.test/a&url=/a",
            403,
        ),
        (
            "the-blog",
            "POST",
            "/v1/purge?prefix=http://www.cdn.test/",
            403,
        ),
        ("the-blog", "POST", "/v1/purge?tag=a&site=www", 403),
        ("nobody-at-all", "GET", "/v1/node", 401),
        ("everything", "POST", "/files/1/commit", 404),
        ("everything", "POST", "/v1/cluster/drain?node=eu-2", 200),
    ] {
        let got = with(token, cdn.api("eu-1", route).method(method)).await;
        assert_eq!(got.status, status, "{token} {route}: {}", got.text());
    }
    let log = cdn.log("eu-1");
    assert!(
        log.contains("token \"cms\" at 127.")
            && log.contains("purges the URLs [\"http://blog.cdn.test/a\"]"),
        "{log}"
    );
    assert!(
        log.contains("the admin token at 127.")
            && log.contains("drains eu-2")
            && !log.contains("the-token-for"),
        "{log}"
    );
}

#[tokio::test]
async fn a_sites_token_purges_that_site_alone() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh().header("cache-tag", "t")).await;
    let cdn = two_sites(&origin).await;
    let at = |host: &str| cdn.get_at("eu-1", "/a").header("host", host);
    let fetches_after = async |purge: Call| {
        assert_eq!(with("the-blog", purge).await.status, 200);
        let before = origin.requests("/a");
        at("www.cdn.test").await.is(200, "a");
        at("blog.cdn.test").await.is(200, "a");
        origin.requests("/a") - before
    };
    let api = |query: &str| {
        cdn.api("eu-1", &format!("/v1/purge?{query}"))
            .method("POST")
    };
    assert_eq!(fetches_after(api("all")).await, 2);
    assert_eq!(fetches_after(api("all")).await, 1);
    assert_eq!(fetches_after(api("tag=t")).await, 1);
    assert_eq!(fetches_after(at("blog.cdn.test").method("PURGE")).await, 1);
    assert_eq!(
        with("the-blog", at("www.cdn.test").method("PURGE"))
            .await
            .status,
        403
    );
    assert_eq!(
        with("reading", at("blog.cdn.test").method("PURGE"))
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn with_admin_tls_only_the_probes_are_answered_without_it() {
    let authority = Authority::new();
    let tls = format!("{ADMIN}\nadmin_{}", authority.issue_for_www());
    let cdn = Setup::new(&Origin::start().await)
        .with("cluster", &tls)
        .start()
        .await;
    let secure = authority
        .browser(H1)
        .get_from(cdn.address("core-1", 17500), "/v1/node");
    with("everything", secure).await.says(200, "core-1");
    with("everything", cdn.api("core-1", "/v1/node"))
        .await
        .says(400, "not-tls");
    cdn.api("core-1", "/healthz").await.is(200, "ok\n");
}

#[tokio::test]
async fn a_tail_ends_when_its_token_is_revoked() {
    let origin = Origin::start().await;
    let mut cdn = two_sites(&origin).await;
    let tail = with("reading", cdn.api("eu-1", "/v1/tail")).open().await;
    assert_eq!(tail.status, 200);
    cdn.rewrite(|text| text.replace("the-token-for-reading", "another-token-for-reading"));
    cdn.reload("eu-1").await;
    tail.finish().await;
}

#[tokio::test]
async fn a_drain_that_is_passed_on_is_logged_under_its_author() {
    let origin = Origin::start().await;
    let cdn = two_sites(&origin).await;
    let drain = cdn
        .api("eu-1", "/v1/cluster/drain?node=eu-2")
        .method("POST");
    with("everything", drain).await.says(200, "eu-2");
    let log = cdn.log("eu-2");
    assert!(
        log.contains("the admin token at") && log.contains("through eu-1"),
        "{log}"
    );
}
