//! What is shared, for how long, and what happens when it is old.

use crate::harness::*;

#[tokio::test]
async fn a_cookie_is_shared_only_as_the_site_says() {
    let origin = Origin::scripted("*", |seen| {
        Reply::ok("page")
            .fresh()
            .header("set-cookie", &format!("n={}", seen.earlier))
            .held()
    })
    .await;
    let rules = "rule = [{ path = \"/strip\", set_cookie = \"strip\" }, { path = \"/store\", set_cookie = \"store\" }]";
    let cdn = Setup::new(&origin).with("site", rules).start().await;
    for (path, fetches, different_cookies) in
        [("/bypass", 10, 10), ("/strip", 1, 0), ("/store", 1, 1)]
    {
        origin.hold_again();
        let crowd = cdn.crowd(10, path);
        cdn.until_waiting(10).await;
        origin.release();
        let crowd = crowd.await;
        let cookies: std::collections::HashSet<_> = crowd
            .iter()
            .filter_map(|got| got.header("set-cookie"))
            .collect();
        assert_eq!(
            (origin.requests(path), cookies.len()),
            (fetches, different_cookies),
            "{path}"
        );
    }
    assert_eq!(
        cdn.get("/bypass").await.steps(),
        ["fwd=uri-miss; detail=set-cookie"; 3]
    );
}

#[tokio::test]
async fn a_cookie_on_a_304_goes_to_one_client_only() {
    let origin = Origin::serving("/a", Reply::noise(1, 200 * KIB).etag("\"1\"").expired()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    cdn.get("/a").await;
    origin.serve(
        "/a",
        Reply::noise(1, 200 * KIB)
            .etag("\"1\"")
            .fresh()
            .header("set-cookie", "mine=1"),
    );
    assert_eq!(
        cdn.get("/a")
            .await
            .is_noise(200, 1, 0..200 * KIB)
            .header("set-cookie"),
        Some("mine=1")
    );
    origin.serve("/a", Reply::noise(1, 200 * KIB).etag("\"1\"").fresh());
    assert_eq!(
        cdn.get("/a")
            .await
            .is_noise(200, 1, 0..200 * KIB)
            .header("set-cookie"),
        None
    );
}

#[tokio::test]
async fn fields_named_by_private_reach_only_the_client_that_caused_the_fetch() {
    let reply = Reply::ok("a")
        .cache_control("max-age=600, private=\"X-User, Set-Cookie\"")
        .header("x-user", "ann")
        .header("set-cookie", "a=b");
    let origin = Origin::serving("/a", reply.held()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let crowd = cdn.crowd(10, "/a");
    cdn.until_waiting(10).await;
    origin.release();
    let all: Vec<Got> = crowd
        .await
        .into_iter()
        .chain(cdn.crowd(4, "/a").await)
        .collect();
    for field in ["x-user", "set-cookie"] {
        assert_eq!(
            all.iter()
                .filter(|got| got.is(200, "a").header(field).is_some())
                .count(),
            1
        );
    }
    assert_eq!(origin.requests("/a"), 1);
}

#[tokio::test]
async fn an_answer_to_credentials_is_shared_only_if_it_says_so() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (path, directives, second_gets) in [
        ("/plain", "max-age=600", "bob"),
        ("/public", "max-age=600, public", "ann"),
        ("/shared", "s-maxage=600", "ann"),
    ] {
        origin.script(path, move |seen| {
            Reply::ok(seen.header("authorization").unwrap_or("nobody")).cache_control(directives)
        });
        cdn.get(path)
            .header("authorization", "ann")
            .await
            .is(200, "ann");
        cdn.get(path)
            .header("authorization", "bob")
            .await
            .is(200, second_gets);
    }
    cdn.get("/plain").await.is(200, "nobody");
    cdn.get("/plain")
        .header("authorization", "bob")
        .await
        .is(200, "bob");
    assert_eq!(cdn.get("/plain").await.is(200, "nobody").steps()[0], "hit");
}

#[tokio::test]
async fn a_page_that_must_be_validated_is_validated_for_each_waiter() {
    let personal = |seen: &Seen| {
        let user = seen.header("cookie").unwrap();
        Reply::ok(user)
            .cache_control("no-cache")
            .etag(&format!("\"{user}\""))
            .held()
    };
    let origin = Origin::scripted("/me", personal).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let users = || {
        cdn.crowd_of(12, "/me", |n, call| {
            call.header("cookie", &format!("user={}", n % 3))
        })
    };
    let first = users();
    cdn.until_waiting(12).await;
    origin.release();
    for (n, got) in first.await.iter().chain(&users().await).enumerate() {
        got.is(200, &format!("user={}", n % 3));
    }
    assert_eq!(origin.requests("/me"), 24);
}

#[tokio::test]
async fn a_cut_body_breaks_the_connection_and_is_never_stored() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (length, is_chunked) in [
        (1000, false),
        (1000, true),
        (3 * MIB, false),
        (3 * MIB, true),
    ] {
        let path = format!("/{length}/{is_chunked}");
        let reply = if is_chunked {
            Reply::noise(1, length).fresh().chunked()
        } else {
            Reply::noise(1, length).fresh()
        };
        origin.serve(
            &path,
            reply.clone().pausing_at(length / 2).cut_at(length / 2),
        );
        origin.hold_again();
        let client = cdn.get(&path).open().await;
        origin.release();
        client.finish().await.is_cut_noise(1);
        origin.serve(&path, reply);
        cdn.get(&path).await.is_noise(200, 1, 0..length);
    }
}

#[tokio::test]
async fn a_cut_body_with_a_validator_is_resumed() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for length in [1000, 5 * MIB] {
        let path = format!("/{length}");
        origin.script(&path, move |seen| {
            if seen.earlier == 0 {
                Reply::file(1, length).cut_at(length / 2)
            } else {
                Reply::file(1, length)
            }
        });
        cdn.get(&path).await.is_noise(200, 1, 0..length);
        assert_eq!(origin.last(&path).header("if-range"), Some("\"1\""));
    }
}

#[tokio::test]
async fn a_body_that_a_tier_cuts_is_resumed_or_visibly_broken() {
    let origin = Origin::serving("/file", Reply::file(1, 4 * MIB).pausing_at(MIB + 5)).await;
    origin.serve(
        "/stream",
        Reply::noise(1, 4 * MIB)
            .fresh()
            .chunked()
            .pausing_at(MIB + 5),
    );
    let mut cdn = Cdn::three_tiers(&origin).await;
    let mut file = cdn.get("/file").open().await;
    let mut stream = cdn.get("/stream").open().await;
    file.read_to(MIB).await;
    stream.read_to(MIB).await;
    cdn.kill("core-1").await;
    origin.release();
    file.finish().await.is_noise(200, 1, 0..4 * MIB);
    stream.finish().await.is_cut_noise(1);
    cdn.get("/stream").await.is_noise(200, 1, 0..4 * MIB);
}

#[tokio::test]
async fn a_stale_copy_covers_for_an_origin_that_fails_hangs_or_refuses() {
    let mut origin = Origin::serving("*", Reply::ok("good").expired()).await;
    origin.serve(
        "/strict",
        Reply::ok("good")
            .expired()
            .cache_control("max-age=600, must-revalidate"),
    );
    origin.serve(
        "/ancient",
        Reply::ok("good").expired().header("age", "4000"),
    );
    let cdn = Setup::new(&origin)
        .with(
            "site",
            "stale_if_error = \"50 min\"\nfirst_byte_timeout = 5",
        )
        .start()
        .await;
    for path in ["/a", "/0", "/1", "/2", "/3", "/strict", "/ancient", "/gone"] {
        cdn.get(path).await.is(200, "good");
    }

    origin.serve("/gone", Reply::status(410, "gone"));
    cdn.get("/gone").await.is(410, "gone");
    for (path, failure) in [
        ("/0", Reply::status(500, "bad")),
        ("/1", Reply::status(503, "bad").fresh()),
        ("/2", Reply::hang_up()),
        ("/3", Reply::ok("late").held()),
    ] {
        origin.serve(path, failure);
        assert!(cdn.get(path).await.is(200, "good").steps()[0].ends_with("detail=stale-if-error"));
    }
    origin.stop().await;
    cdn.get("/a").await.is(200, "good");
    for path in ["/strict", "/ancient", "/gone"] {
        cdn.get(path).await.says(502, "connection refused");
    }
}

#[tokio::test]
async fn all_tiers_keep_one_lifetime() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh().header("age", "500").held()).await;
    let cdn = Cdn::two_regions(&origin).await;
    let first = cdn.get("/a").spawn();
    let began = std::time::Instant::now();
    until("it has waited 2 s in the core", async || {
        began.elapsed().as_secs() >= 2
    })
    .await;
    origin.release();
    for got in [first.await, cdn.get_at("us-1", "/a").await] {
        let age: u64 = got.header("age").unwrap().parse().unwrap();
        // Each tier that counted the wait again would add 2 s.
        assert!(
            (500..=501 + began.elapsed().as_secs()).contains(&age),
            "{age}"
        );
    }

    origin.serve("/old", Reply::ok("old").expired());
    for (n, node) in cdn.edges().into_iter().enumerate() {
        cdn.get_at(node, "/old").await.is(200, "old");
        assert_eq!(origin.requests("/old"), n + 1);
    }
}

#[tokio::test]
async fn stale_while_revalidate_answers_at_once_and_refreshes_every_tier() {
    let directives = "max-age=600, stale-while-revalidate=600";
    let origin = Origin::serving("/a", Reply::ok("old").expired().cache_control(directives)).await;
    let cdn = Cdn::three_tiers(&origin).await;
    cdn.get("/a").await;
    origin.serve("/a", Reply::ok("new").cache_control(directives).held());

    for _ in 0..6 {
        assert!(cdn.get("/a").await.is(200, "old").steps()[0].starts_with("hit; ttl=-"));
    }
    origin.release();
    until("the entry node has the new one", async || {
        cdn.get("/a").await.text() == "new"
    })
    .await;
    assert_eq!(origin.requests("/a"), 2);
}

#[tokio::test]
async fn a_304_updates_the_stored_headers_and_one_for_another_etag_does_not() {
    let origin = Origin::serving(
        "*",
        Reply::ok("one")
            .etag("\"1\"")
            .header("x-a", "old")
            .header("x-b", "kept")
            .expired(),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    cdn.get("/a").await;
    cdn.get("/b").await;
    origin.serve(
        "/a",
        Reply::ok("").etag("\"1\"").header("x-a", "new").fresh(),
    );
    for _ in 0..2 {
        let got = cdn.get("/a").await;
        assert_eq!(
            (got.is(200, "one").header("x-a"), got.header("x-b")),
            (Some("new"), Some("kept"))
        );
    }
    assert_eq!(origin.requests("/a"), 2);

    origin.script("/b", |seen| {
        Reply::status(
            if seen.header("if-none-match").is_some() {
                304
            } else {
                200
            },
            "two",
        )
        .etag("\"2\"")
        .fresh()
    });
    cdn.get("/b").await.is(200, "two");
}

#[tokio::test]
async fn conditions_and_head_are_answered_from_the_store() {
    let modified = "Tue, 14 Nov 2023 22:13:20 GMT";
    let origin = Origin::serving(
        "/a",
        Reply::ok("body")
            .etag("\"1\"")
            .header("last-modified", modified)
            .fresh(),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    assert_eq!(
        cdn.get("/a")
            .method("HEAD")
            .await
            .is(200, "")
            .header("content-length"),
        Some("4")
    );
    assert_eq!(
        cdn.get("/a")
            .header("if-none-match", "W/\"1\"")
            .await
            .is(304, "")
            .header("etag"),
        Some("\"1\"")
    );
    cdn.get("/a")
        .header("if-modified-since", modified)
        .await
        .is(304, "");
    cdn.get("/a")
        .header("if-none-match", "\"0\"")
        .await
        .is(200, "body");
    assert_eq!(
        cdn.get("/a")
            .method("HEAD")
            .await
            .is(200, "")
            .header("content-length"),
        Some("4")
    );
    assert_eq!(origin.requests("/a"), 2);

    origin.serve("/a", Reply::status(412, ""));
    cdn.get("/a").header("if-match", "\"0\"").await.is(412, "");
    cdn.get("/a")
        .header("if-match", "\"1\"")
        .await
        .is(200, "body");
}

#[tokio::test]
async fn a_client_forces_a_fetch_only_where_the_site_obeys() {
    let origin = Origin::scripted("*", |seen| Reply::ok(&seen.earlier.to_string()).fresh()).await;
    let cdn = Setup::new(&origin)
        .with(
            "site",
            "rule = [{ path = \"/obeyed\", obey_client_no_cache = true }]",
        )
        .start()
        .await;
    cdn.get("/a")
        .header("cache-control", "only-if-cached")
        .await
        .says(504, "only-if-cached");
    for (n, (name, value)) in [
        ("cache-control", "no-cache"),
        ("cache-control", "max-age=0"),
        ("pragma", "no-cache"),
    ]
    .into_iter()
    .enumerate()
    {
        cdn.get("/a").header(name, value).await.is(200, "0");
        cdn.get("/obeyed")
            .header(name, value)
            .await
            .is(200, &n.to_string());
    }
    cdn.get("/obeyed").await.is(200, "2");
    cdn.get("/a")
        .header("cache-control", "only-if-cached, no-store")
        .await
        .is(200, "0");
}

#[tokio::test]
async fn fields_for_the_cdn_overrule_cache_control() {
    let origin = Origin::serving(
        "/cdn",
        Reply::ok("a")
            .cache_control("no-store")
            .header("cdn-cache-control", "max-age=600"),
    )
    .await;
    origin.serve(
        "/surrogate",
        Reply::ok("a")
            .cache_control("max-age=0")
            .header("surrogate-control", "max-age=600"),
    );
    let cdn = Cdn::three_tiers(&origin).await;
    for path in ["/cdn", "/surrogate"] {
        for _ in 0..5 {
            assert_eq!(
                cdn.get(path).await.is(200, "a").header("surrogate-control"),
                None
            );
        }
        assert_eq!(origin.requests(path), 1);
    }
}

#[tokio::test]
async fn a_write_invalidates_its_url_and_its_location_at_every_tier() {
    let origin = Origin::scripted("*", |seen| match seen.method.as_str() {
        "GET" => Reply::ok(&format!("v{}", seen.earlier)).fresh(),
        "DELETE" => Reply::status(403, ""),
        _ => Reply::status(303, "").header("location", "http://www.cdn.test/list"),
    })
    .await;
    let cdn = Cdn::two_regions(&origin).await;
    let entry = cdn.entry("/item");
    for _ in 0..4 {
        cdn.get_at(&entry, "/item").await.is(200, "v0");
        cdn.get_at(&entry, "/list").await.is(200, "v0");
    }
    assert_eq!(cdn.get("/item").method("DELETE").await.status, 403);
    cdn.get("/item").await.is(200, "v0");

    assert_eq!(
        cdn.get("/item").method("PUT").body("new").await.steps(),
        ["fwd=method"; 3]
    );
    for node in cdn.nodes("eu") {
        cdn.get_at(node, "/item").await.is(200, "v3");
        cdn.get_at(node, "/list").await.is(200, "v1");
    }
}

#[tokio::test]
async fn a_fill_that_began_before_a_write_is_neither_joined_nor_stored() {
    let origin = Origin::scripted("/a", |seen| {
        if seen.earlier == 0 {
            Reply::ok("old").fresh().held()
        } else {
            Reply::ok("new").fresh()
        }
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let early = cdn.get("/a").spawn();
    origin.until_asked("/a", 1).await;
    cdn.get("/a").method("POST").await;
    cdn.get("/a").await.is(200, "new");
    origin.release();
    early.await.is(200, "old");
    cdn.get("/a").await.is(200, "new");
}

#[tokio::test]
async fn spellings_of_accept_encoding_make_few_variants_and_none_is_sent_unasked() {
    // It forgets `Vary`, as origins do.
    let origin = Origin::scripted("/a", |seen| {
        let coding = ["br", "gzip"]
            .into_iter()
            .find(|coding| seen.header("accept-encoding").unwrap().contains(coding));
        coding
            .map_or(
                Reply::ok("plain").header("vary", "Accept-Encoding"),
                |coding| Reply::ok(coding).header("content-encoding", coding),
            )
            .fresh()
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (accepted, expected) in [
        ("gzip, deflate, br", "br"),
        ("br;q=1.0, GZIP;q=0.8", "br"),
        ("gzip,deflate", "gzip"),
        ("br;q=0, gzip", "gzip"),
        ("deflate", "plain"),
        ("gzip;q=0", "plain"),
    ] {
        cdn.get("/a")
            .header("accept-encoding", accepted)
            .await
            .is(200, expected);
    }
    cdn.get("/a").await.is(200, "plain");
    assert_eq!(origin.requests("/a"), 3);
}
