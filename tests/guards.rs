//! Signed URLs, networks, limits for each client, and overload.

use crate::harness::*;

const KEY: &str = "signing_key = 'a-key-for-signing-urls'";

/// The path and query of the link.
async fn signed(cdn: &Cdn, args: &str) -> String {
    let run = cdn
        .run(
            &["sign"]
                .into_iter()
                .chain(args.split(' '))
                .collect::<Vec<_>>(),
        )
        .await;
    run.stdout
        .trim()
        .strip_prefix("http://www.cdn.test:17080")
        .unwrap_or_else(|| panic!("{run:?}"))
        .to_owned()
}

#[tokio::test]
async fn a_signature_opens_one_url_for_a_time_and_stays_out_of_key_log_and_origin() {
    let origin = Origin::counting().await;
    let cdn = Setup::new(&origin)
        .with("site", KEY)
        .with("log", "access = '{node}.access'")
        .start()
        .await;
    let link = signed(&cdn, "/é?x=1").await;
    let other = signed(&cdn, "/é?x=1 --expires 2d").await;

    for url in [&link, &other] {
        cdn.all_give(url, "v0").await;
    }
    assert_eq!(origin.last("/%C3%A9").url, "/%C3%A9?x=1");
    let later = link.replace("signature=", "signature=1");
    for (url, cause) in [
        ("/%C3%A9?x=1".into(), "needs a signature"),
        (link.replace("x=1", "x=2"), "not one for this URL"),
        (link.replace("%A9", "%A8"), "not one for this URL"),
        (later, "not one for this URL"),
        (signed(&cdn, "/é?x=1 --expires 0").await, "has expired"),
    ] {
        cdn.get_at("eu-1", &url).await.says(403, cause);
    }
    let log = || std::fs::read_to_string(cdn.folder.path().join("eu-1.access")).unwrap();
    until("all is logged", async || {
        log().matches(" 403 ").count() == 5
    })
    .await;
    assert!(!log().contains("signature="), "{}", log());

    cdn.purge(&link).await;
    cdn.all_give(&link, "v1").await;
}

#[tokio::test]
async fn a_prefix_opens_what_a_playlist_points_to_and_nothing_beside_it() {
    let origin = Origin::counting().await;
    let rules = format!("{KEY}\nsigned = false\nrule = {{ path = '/video', signed = true }}");
    let mut cdn = Setup::new(&origin)
        .one_node()
        .with("site", &rules)
        .start()
        .await;
    let link = signed(&cdn, "/video/1/master.m3u8 --prefix /video/1").await;
    let beside = |path| link.replace("/video/1/master.m3u8", path);

    cdn.get(&beside("/video/1/low/7.ts?t=1"))
        .await
        .is(200, "v0");
    cdn.get("/open").await.is(200, "v0");
    for path in [
        "/video/10/a",
        "/video/2/a",
        "/video/1/../2/a",
        "/video/1/%2e%2e/2/a",
        "/video/1/..%2f2/a",
    ] {
        assert_eq!(cdn.get(&beside(path)).await.status, 403, "{path}");
    }
    for path in [
        "/video/1/low/7.ts?t=1",
        "//video/1/a",
        "/%76ideo/1/a",
        "/open/..%2fvideo/1/a",
        "/open/..;/video/1/a",
    ] {
        assert_eq!(cdn.get(path).await.status, 403, "{path}");
    }
    cdn.get(&link)
        .method("DELETE")
        .await
        .says(403, "only for reading");
    cdn.get(&beside("/video/1/page"))
        .header("referer", &format!("http://www.cdn.test{link}"))
        .await
        .is(200, "v0");
    assert_eq!(
        origin.last("/video/1/page").header("referer"),
        Some("http://www.cdn.test/video/1/master.m3u8")
    );
    for (n, to, gets) in [
        (1, "/video/1/b?c", beside("/video/1/b?c")),
        (
            2,
            "http://www.cdn.test/video/1/",
            format!("http://www.cdn.test{}", beside("/video/1/")),
        ),
        (3, "/video/2/", "/video/2/".into()),
        (
            4,
            "http://www.cdn.test.example/video/1/",
            "http://www.cdn.test.example/video/1/".into(),
        ),
    ] {
        origin.serve(
            &format!("/video/1/{n}"),
            Reply::status(301, "").header("location", to).fresh(),
        );
        for _ in 0..2 {
            assert_eq!(
                cdn.get(&format!("{}{n}", beside("/video/1/")))
                    .await
                    .header("location"),
                Some(&*gets)
            );
        }
    }
    assert_eq!(
        cdn.run(&["sign", "/video/2/a", "--prefix", "/video/1/"])
            .await
            .code,
        2
    );

    for (keys, status) in [
        (
            [
                "signing_key",
                "signing_key = 'the-next-key-for-signing'\nprevious_signing_key",
            ],
            200,
        ),
        (["previous_", "#"], 403),
    ] {
        cdn.rewrite(|text| text.replace(keys[0], keys[1]));
        cdn.reload_all().await;
        assert_eq!(cdn.get(&link).await.status, status);
    }
}

#[tokio::test]
async fn networks_are_let_in_and_kept_out_by_who_the_client_really_is() {
    let lists = "deny = '127.5.0.0/24'\nrule = { path = '/staff', allow = '127.5.0.0/16', deny = '127.5.1.1' }";
    let origin = Origin::counting().await;
    let cdn = Setup::new(&origin)
        .with("cluster", "trusted_proxies = '127.7.0.1'")
        .with("site", lists)
        .start()
        .await;
    for (client, claim, path, status) in [
        ("127.6.0.1", "127.5.0.1", "/", 200),
        ("127.5.0.1", "127.6.0.1", "/", 403),
        ("127.5.2.1", "127.6.0.1", "/staff", 200),
        ("127.6.0.1", "127.5.2.1", "/staff", 403),
        ("127.5.0.1", "127.5.2.1", "/staff", 403),
        ("127.5.1.1", "127.5.2.1", "/staff", 403),
        ("127.7.0.1", "127.5.2.1", "/staff", 200),
        ("127.7.0.1", "127.5.2.1, ::ffff:127.5.0.1", "/", 403),
    ] {
        let got = cdn
            .get(path)
            .from(client)
            .header("x-forwarded-for", claim)
            .await;
        assert_eq!(got.status, status, "{client} {claim} {path}");
    }
}

#[tokio::test]
async fn a_client_past_its_rate_is_told_when_to_come_back_and_others_go_on() {
    let origin = Origin::counting().await;
    let cdn = Setup::new(&origin)
        .with_mapper()
        .with("limits", "client_rate = '1/h'\nclient_burst = 3")
        .start()
        .await;
    for n in 0..3 {
        cdn.get_at("eu-1", &format!("/{n}"))
            .from("127.5.0.1")
            .await
            .is(200, "v0");
    }
    let refused = cdn
        .get_at("eu-1", "/0")
        .from("127.5.0.1")
        .header("x-forwarded-for", "127.5.0.9")
        .await;
    assert!(
        (3000..=3600).contains(
            &refused
                .says(429, "too often")
                .header("retry-after")
                .unwrap()
                .parse()
                .unwrap()
        )
    );
    for n in 2..20 {
        cdn.get_at("eu-1", &format!("/other/{n}"))
            .from(&format!("127.5.0.{n}"))
            .await
            .is(200, "v0");
    }
    assert_eq!(cdn.total(|stats| stats.rate_limited).await, 1);
    for status in [302, 302, 302, 429] {
        assert_eq!(
            Call::new(cdn.address("map-1", 17081), "/").await.status,
            status
        );
    }
}

#[tokio::test]
async fn a_client_has_only_so_many_connections_and_a_proxy_has_more() {
    let origin = Origin::serving("/held", Reply::ok("a").fresh().held()).await;
    origin.serve("/", Reply::ok("b"));
    let setup = Setup::new(&origin)
        .one_node()
        .with("cluster", "trusted_proxies = '127.7.0.1'");
    let cdn = setup.with("limits", "client_connections = 2").start().await;
    let held = ["127.5.0.1", "127.5.0.1", "127.7.0.1", "127.7.0.1"]
        .map(|client| cdn.get("/held").from(client).spawn());
    until("they wait", async || cdn.stats("eu-1").await.waiting == 4).await;

    assert_eq!(
        cdn.get("/")
            .from("127.5.0.1")
            .await
            .says(429, "connections")
            .header("retry-after"),
        Some("1")
    );
    cdn.get("/").from("127.5.0.2").await.is(200, "b");
    cdn.get("/").from("127.7.0.1").await.is(200, "b");

    origin.release();
    futures_util::future::join_all(held).await;
    until("it has room again", async || {
        cdn.get("/").from("127.5.0.1").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn an_overloaded_node_sheds_new_misses_and_serves_all_that_it_has_or_is_getting() {
    let origin = Origin::counting().await;
    origin.serve("/stale", Reply::ok("old").etag("\"a\"").expired());
    origin.script("/held", |_| Reply::ok("a").fresh().held());
    let cdn = Setup::new(&origin)
        .one_node()
        .with("limits", "misses = 2")
        .start()
        .await;
    cdn.get("/hit").await.is(200, "v0");
    cdn.get("/stale").await.is(200, "old");
    let mut held = vec![cdn.get("/held?1").spawn(), cdn.get("/held?2").spawn()];
    origin.until_asked("/held", 2).await;

    assert_eq!(
        cdn.get("/new")
            .await
            .says(503, "overloaded")
            .header("retry-after"),
        Some("1")
    );
    cdn.get("/hit").await.is(200, "v0");
    cdn.get("/stale").await.is(200, "old");
    held.push(cdn.get("/held?1").spawn());
    until("it has joined", async || {
        cdn.stats("eu-1").await.waiting == 3
    })
    .await;

    origin.release();
    futures_util::future::join_all(held)
        .await
        .iter()
        .for_each(|got| _ = got.is(200, "a"));
    cdn.get("/new").await.is(200, "v0");
    assert_eq!(cdn.stats("eu-1").await.shed_misses, 2);
}

#[tokio::test]
async fn a_node_at_its_limit_of_misses_still_serves_what_its_region_has() {
    let origin = Origin::counting().await;
    origin.serve("/held", Reply::ok("a").held());
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 2)])
        .with("limits", "misses = 1")
        .start()
        .await;
    let owned_by = |node, path| {
        (0..)
            .map(|n| format!("{path}?{n}"))
            .find(|url| cdn.owner("eu", url) == node)
            .unwrap()
    };
    cdn.get_at("eu-2", &owned_by("eu-2", "/hit"))
        .await
        .is(200, "v0");
    let held = cdn.get_at("eu-1", &owned_by("eu-1", "/held")).spawn();
    origin.until_asked("/held", 1).await;

    cdn.get_at("eu-1", &owned_by("eu-2", "/hit"))
        .await
        .is(200, "v0");
    cdn.get_at("eu-2", &owned_by("eu-1", "/new"))
        .await
        .says(503, "overloaded");

    origin.release();
    held.await.is(200, "a");
}
