//! `[[site.rule]]`.

use crate::harness::*;

async fn with_rules(origin: &Origin, rules: &str) -> Cdn {
    Setup::new(origin)
        .with("site", &format!("rule = [{rules}]"))
        .start()
        .await
}

async fn fetches_for_three_requests(cdn: &Cdn, origin: &Origin, path: &str) -> usize {
    for _ in 0..3 {
        cdn.get(path).await;
    }
    origin.requests(path)
}

#[tokio::test]
async fn a_rule_gives_or_forces_a_lifetime_but_shares_nothing_private() {
    let origin = Origin::start().await;
    let cdn = with_rules(&origin, "{ path = '/default', default_ttl = '1h', not_found_ttl = 600 }, { path = '/forced', force_ttl = '1h' }").await;
    for (path, reply, fetches) in [
        ("/none/silent", Reply::ok("x"), 3),
        ("/none/missing", Reply::status(404, "x"), 3),
        ("/default/silent", Reply::ok("x"), 1),
        ("/default/missing", Reply::status(404, "x"), 1),
        (
            "/default/spoken",
            Reply::ok("x").cache_control("max-age=0"),
            3,
        ),
        (
            "/forced/spoken",
            Reply::ok("x")
                .cache_control("no-cache")
                .header("age", "9999"),
            1,
        ),
        (
            "/forced/private",
            Reply::ok("x").cache_control("private"),
            3,
        ),
        ("/forced/error", Reply::status(500, "x"), 3),
    ] {
        origin.serve(path, reply);
        assert_eq!(
            fetches_for_three_requests(&cdn, &origin, path).await,
            fetches,
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_bypass_skips_the_store_and_the_owner() {
    let origin = Origin::scripted("*", |seen| {
        Reply::ok(seen.header("cookie").unwrap_or("anonymous")).fresh()
    })
    .await;
    let cdn = with_rules(
        &origin,
        "{ path = '/admin', bypass = true }, { path = '/*', bypass_cookies = ['session_*'] }",
    )
    .await;
    assert_eq!(
        fetches_for_three_requests(&cdn, &origin, "/admin/users").await,
        3
    );
    assert_eq!(
        cdn.get("/%61dmin").await.steps(),
        ["fwd=bypass", "fwd=bypass; detail=rule"]
    );

    for _ in 0..4 {
        cdn.get("/page").await.is(200, "anonymous");
        cdn.get("/page")
            .header("cookie", "theme=session_1")
            .await
            .is(200, "anonymous");
        let member = cdn
            .get("/page")
            .header("cookie", "theme=x; session_1=ann")
            .await;
        assert_eq!(
            member.is(200, "theme=x; session_1=ann").steps(),
            ["fwd=bypass", "fwd=bypass; detail=cookie"]
        );
    }
}

#[tokio::test]
async fn what_is_left_out_of_the_key_is_left_out_of_the_fetch() {
    let origin = Origin::scripted("*", |seen| Reply::ok(&seen.url).fresh()).await;
    let cdn = with_rules(
        &origin,
        "{ path = '/ad', query_ignore = ['utm_*'] }, { path = '/file', query_keep = [] }",
    )
    .await;
    for (asked, answered) in [
        ("/ad?utm_a=1&id=1", "/ad?id=1"),
        ("/ad?id=1&utm_b=2", "/ad?id=1"),
        ("/ad?id=2", "/ad?id=2"),
        ("/file?1", "/file"),
        ("/file?2", "/file"),
    ] {
        cdn.get(asked).await.is(200, answered);
    }
    assert_eq!(origin.requests("*"), 3);
    cdn.get("/file?token=1")
        .method("POST")
        .await
        .is(200, "/file?token=1");
}

#[tokio::test]
async fn headers_are_set_and_removed_in_both_directions() {
    let origin = Origin::serving(
        "/a",
        Reply::ok("a")
            .fresh()
            .header("server", "old")
            .header("vary", "cookie"),
    )
    .await;
    let rule = "{ path = '/a', set_request_headers = { Authorization = 'for the origin' }, remove_request_headers = ['Cookie'], \
        set_response_headers = { Cache-Control = 'no-store', X-Frame-Options = 'DENY' }, remove_response_headers = ['Server'] }";
    let cdn = with_rules(&origin, rule).await;
    for n in 0..6 {
        let call = if n % 2 == 0 {
            cdn.get("/a").header("cookie", &format!("n={n}"))
        } else {
            cdn.get("/a")
        };
        let got = call.await;
        assert_eq!(
            ["cache-control", "x-frame-options", "server"].map(|name| got.header(name)),
            [Some("no-store"), Some("DENY"), None]
        );
    }
    let [seen] = &origin.seen("/a")[..] else {
        panic!("the edits should not keep it from being stored")
    };
    assert_eq!(
        (seen.header("authorization"), seen.header("cookie")),
        (Some("for the origin"), None)
    );
}

#[tokio::test]
async fn cache_status_says_why_an_answer_was_not_stored() {
    let origin = Origin::start().await;
    let cdn = Setup::new(&origin)
        .with("cache", "memory = \"4MiB\"\ndisk = 0")
        .start()
        .await;
    for (reason, reply) in [
        (
            "private",
            Reply::ok("x").cache_control("private, max-age=9"),
        ),
        ("no-store", Reply::ok("x").cache_control("no-store")),
        ("vary-all", Reply::ok("x").fresh().header("vary", "*")),
        ("no-lifetime", Reply::ok("x")),
        ("status", Reply::status(302, "x")),
        ("too-large", Reply::noise(1, 5 * MIB).fresh()),
    ] {
        origin.serve("*", reply);
        for _ in 0..2 {
            assert_eq!(
                cdn.get(&format!("/{reason}")).await.steps(),
                vec![format!("fwd=uri-miss; detail={reason}"); 3]
            );
        }
    }
}
