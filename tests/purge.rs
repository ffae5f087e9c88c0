//! Purging on a cluster that is whole.

use std::fs;

use crate::harness::*;

const TOKEN: &str = "a-token-for-the-tests";

fn tagged(text: &str, header: &str, tags: &str) -> Reply {
    Reply::ok(text).fresh().header(header, tags)
}

#[tokio::test]
async fn a_url_goes_from_every_tier_however_it_is_spelled() {
    let origin = Origin::counting().await;
    let setup = Setup::new(&origin).regions(&[("eu", 2), ("us", 2), ("core", 2)]);
    let cdn = setup
        .with("site", "query_ignore = [\"utm_*\"]")
        .start()
        .await;
    cdn.all_give("/a~?q=1", "v0").await;
    cdn.all_give("/spared", "v0").await;
    let spellings = [
        "HTTPS://WWW.cdn.test.:443/a~?utm_x=2&q=1#top",
        "shop.example.com/x/../a%7E?q=1",
        "/a~?q=1",
    ];
    for (spelling, round) in spellings.into_iter().zip(1..) {
        let report = cdn.purge(spelling).await;
        assert_eq!(
            (
                report["confirmed"].as_array().unwrap().len(),
                &report["down"]
            ),
            (6, &serde_json::json!([]))
        );
        cdn.all_give("/a~?q=1", &format!("v{round}")).await;
        assert_eq!(origin.last("/a~").header("if-none-match"), None);
    }
    cdn.all_give("/spared", "v0").await;
}

#[tokio::test]
async fn a_prefix_a_tag_and_everything_take_what_they_name_and_tags_stay_inside() {
    let origin = Origin::scripted("*", |seen| {
        let text = format!("v{}", seen.earlier);
        match seen.url.as_str() {
            "/img/key" => tagged(&text, "surrogate-key", "one red"),
            "/tag" => tagged(&text, "cache-tag", "two,red"),
            "/group" => tagged(&text, "cache-groups", "\"three\", \"red\""),
            "/private" => tagged(&text, "surrogate-key", "red").cache_control("private"),
            _ => tagged(&text, "cache-tag", "reddish"),
        }
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (purge, versions) in [
        ("/none", [0, 0, 0, 0]),
        ("--prefix /img/*", [1, 0, 0, 0]),
        ("--tag red", [2, 1, 1, 0]),
        ("--all", [3, 2, 2, 1]),
    ] {
        cdn.purge(purge).await;
        for (url, version) in ["/img/key", "/tag", "/group", "/imgs"]
            .into_iter()
            .zip(versions)
        {
            cdn.all_give(url, &format!("v{version}")).await;
        }
    }
    for url in ["/img/key", "/tag", "/group", "/private"] {
        for got in [cdn.get(url).await, cdn.get(url).method("HEAD").await] {
            assert_eq!(
                (got.header("surrogate-key"), got.header("cache-tag")),
                (None, None)
            );
            assert_eq!(got.header("cache-groups").is_some(), url == "/group");
        }
    }
}

#[tokio::test]
async fn a_fill_or_a_revalidation_in_flight_is_neither_joined_nor_stored() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (url, purge, is_revalidation) in [
        ("/a", "/a", false),
        ("/b", "--tag red", false),
        ("/c", "--soft --prefix /c", false),
        ("/d", "--tag red", true),
    ] {
        origin.script(url, move |seen| {
            match seen.earlier as i32 - i32::from(is_revalidation) {
                -1 => tagged("old", "cache-tag", "red").etag("\"same\"").expired(),
                // It has other tags, and so only the copy that it confirms shows that it is purged.
                0 if is_revalidation => Reply::status(304, "")
                    .header("cache-tag", "blue")
                    .fresh()
                    .held(),
                0 => tagged("old", "cache-tag", "red").held(),
                _ => tagged("new", "cache-tag", "red"),
            }
        });
        if is_revalidation {
            cdn.get(url).await.is(200, "old");
        }
        origin.hold_again();
        let early = cdn.get(url).spawn();
        origin
            .until_asked(url, 1 + usize::from(is_revalidation))
            .await;
        cdn.purge(purge).await;
        cdn.get(url).await.is(200, "new");
        origin.release();
        assert_eq!(early.await.status, 200);
        let fetches = origin.requests(url);
        cdn.all_give(url, "new").await;
        assert_eq!(origin.requests(url), fetches);
    }
}

#[tokio::test]
async fn a_body_that_is_half_way_is_not_joined_after_a_purge_of_its_tag() {
    let origin = Origin::scripted("/f", |seen| {
        let reply = Reply::noise(seen.earlier as u64, 2 * MIB)
            .fresh()
            .header("cache-tag", "red");
        if seen.earlier == 0 {
            reply.pausing_at(100 * KIB)
        } else {
            reply
        }
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let mut early = Raw::sending(
        cdn.http(&cdn.entry("/f")),
        "GET /f HTTP/1.1\nHost: www.cdn.test\n\n",
    )
    .await;
    early.read_head().await;
    cdn.purge("--tag red").await;
    cdn.get("/f").await.is_noise(200, 1, 0..2 * MIB);
}

#[tokio::test]
async fn variants_and_scattered_slices_go_and_give_their_space_back_though_the_etag_stays() {
    let origin = Origin::start().await;
    let serve = |seed: u64| {
        origin.serve(
            "/large",
            Reply::file(seed, 2 * STRIPE + MIB)
                .etag("\"same\"")
                .header("cache-tag", "red"),
        );
        origin.script("/page", move |seen| {
            tagged(
                &format!("{}{seed}", seen.header("x-language").unwrap()),
                "cache-tag",
                "red",
            )
            .header("vary", "x-language")
        });
    };
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("core", 2)])
        .with("eu", "replicas = 2")
        .start()
        .await;
    for (seed, purge) in [(1, "/large /page"), (2, "--tag red")] {
        serve(seed);
        cdn.get("/large")
            .await
            .is_noise(200, seed, 0..2 * STRIPE + MIB);
        for language in ["de", "fr"] {
            cdn.get("/page")
                .header("x-language", language)
                .await
                .is(200, &format!("{language}{seed}"));
        }
        until("the replicas are made", async || {
            cdn.total(|stats| stats.unreplicated).await == 0
        })
        .await;
        assert!(cdn.total(|stats| stats.disk_bytes).await > 4 * STRIPE);
        cdn.purge(purge).await;
        until("the space is free", async || {
            cdn.total(|stats| stats.disk_records + stats.objects).await == 0
        })
        .await;
    }
}

#[tokio::test]
async fn a_soft_purge_has_objects_validated_once_and_lets_them_cover_for_the_origin() {
    let origin = Origin::serving("/a", Reply::ok("old").etag("\"1\"").fresh()).await;
    origin.serve(
        "/strict",
        Reply::ok("old").cache_control("max-age=600, must-revalidate"),
    );
    let cdn = Cdn::two_regions(&origin).await;
    cdn.all_give("/a", "old").await;
    cdn.all_give("/strict", "old").await;
    cdn.purge("--soft /a").await;
    cdn.all_give("/a", "old").await;
    assert_eq!(
        (
            origin.requests("/a"),
            origin.last("/a").header("if-none-match")
        ),
        (2, Some("\"1\""))
    );

    ["/a", "/strict"]
        .into_iter()
        .for_each(|url| origin.serve(url, Reply::status(503, "down")));
    cdn.purge("--soft --all").await;
    cdn.all_give("/a", "old").await;
    assert_eq!(cdn.get("/strict").await.status, 503);
    origin.serve("/a", Reply::ok("new").etag("\"2\"").fresh());
    for node in cdn.edges() {
        until("the pause after the failure is over", async || {
            cdn.get_at(node, "/a").await.text() == "new"
        })
        .await;
    }

    cdn.purge("/a").await;
    origin.serve("/a", Reply::status(503, "down"));
    assert_eq!(cdn.get("/a").await.status, 503);
}

#[tokio::test]
async fn the_purge_method_and_the_api_need_the_token() {
    let origin = Origin::counting().await;
    let cdn = Setup::new(&origin)
        .with_mapper()
        .with("cluster", &format!("admin_token = \"{TOKEN}\""))
        .start()
        .await;
    let bearer = format!("Bearer {TOKEN}");
    let api = |node, route| Call::new(cdn.address(node, 17500), route).method("POST");
    cdn.all_give("/a/b", "v0").await;
    assert_eq!(cdn.get("/a/b").method("PURGE").await.status, 403);
    assert_eq!(
        cdn.get("/a/b")
            .method("PURGE")
            .header("authorization", "Bearer wrong")
            .await
            .status,
        403
    );
    assert_eq!(api("eu-1", "/v1/purge?all").await.status, 401);
    for route in [
        "/v1/purge",
        "/v1/purge?url=http://elsewhere/",
        "/v1/purge?tags=a",
        "/v1/purge?all&site=none",
    ] {
        assert_eq!(
            api("eu-1", route)
                .header("authorization", &bearer)
                .await
                .status,
            400,
            "{route}"
        );
    }
    cdn.all_give("/a/b", "v0").await;

    let purges = [
        cdn.get("/a/b").method("PURGE"),
        cdn.get("/a/*").method("PURGE"),
        cdn.get("/.*")
            .method("PURGE")
            .header("x-purge-method", "regex"),
        api("core-1", "/v1/purge?url=%2Fa%2Fb"),
        api("map-1", "/v1/purge").body(r#"{"prefixes": ["www.cdn.test/a"]}"#),
    ];
    for (purge, round) in purges.into_iter().zip(1..) {
        let got = purge.header("authorization", &bearer).await;
        assert!(
            got.status == 200
                && got
                    .text()
                    .contains(r#""confirmed":["core-1","eu-1","eu-2"]"#),
            "{}",
            got.text()
        );
        cdn.all_give("/a/b", &format!("v{round}")).await;
    }
    assert!(origin.seen("*").iter().all(|seen| seen.method == "GET"));
}

#[tokio::test]
async fn a_long_list_is_purged_and_what_is_wrong_in_it_is_named() {
    let origin = Origin::counting().await;
    let cdn = Cdn::three_tiers(&origin).await;
    cdn.all_give("/0", "v0").await;
    cdn.all_give("/29999", "v0").await;
    let list: String = (0..30_000)
        .map(|n| format!("http://www.cdn.test/{n}\r\n"))
        .collect();
    fs::write(
        cdn.folder.path().join("list"),
        format!("\u{feff}# Ours\r\nhttp://elsewhere/\r\n{list}"),
    )
    .unwrap();
    let run = cdn.run(&["purge", "--file", "list"]).await;
    assert!(
        run.code == 1
            && run
                .stderr
                .contains("list:2: no site has the host \"elsewhere\""),
        "{run:?}"
    );
    assert_eq!(run.stdout, "Purged 30000 URLs on 3 nodes.\n");
    cdn.all_give("/0", "v1").await;
    cdn.all_give("/29999", "v1").await;
    for args in [
        &["purge"][..],
        &["purge", "http://elsewhere/"],
        &["purge", "--tag", ""],
        &["purge", "/a", "--site=www"],
    ] {
        assert_eq!(cdn.run(args).await.code, 2, "{args:?}");
    }
}

#[tokio::test]
async fn a_write_invalidates_in_every_region_for_one_fetch_and_stays_out_of_the_log() {
    let origin = Origin::counting().await;
    let cdn = Cdn::two_regions(&origin).await;
    cdn.all_give("/a", "v0").await;
    let log = || {
        fs::read(cdn.data_folder("us-1").join("purges"))
            .unwrap()
            .len()
    };
    let before = log();
    for (method, round) in ["PUT", "POST", "DELETE"].into_iter().zip(1..) {
        cdn.get("/a").method(method).await;
        for node in cdn.edges() {
            until("the node has heard", async || {
                cdn.get_at(node, "/a").await.text() == format!("v{}", 2 * round)
            })
            .await;
        }
        cdn.all_give("/a", &format!("v{}", 2 * round)).await;
    }
    for n in 0..300 {
        cdn.get(&format!("/form?{n}")).method("POST").await;
    }
    assert!(log() < before + 100 && cdn.total(|stats| stats.purges.count).await == 0);
}

#[tokio::test]
async fn a_write_reaches_a_region_that_shares_no_parent_with_its_own() {
    let origin = Origin::counting().await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 1), ("us", 1)])
        .start()
        .await;
    cdn.get_at("us-1", "/a").await.is(200, "v0");
    cdn.get_at("eu-1", "/a").method("DELETE").await;
    until("the other region has heard", async || {
        cdn.get_at("us-1", "/a").await.text() == "v2"
    })
    .await;
}

#[tokio::test]
async fn no_way_of_writing_a_purge_succeeds_without_purging() {
    let origin = Origin::counting().await;
    let cdn = Setup::new(&origin).one_node().start().await;
    cdn.all_give("//img//a", "v0").await;
    let purges: [&[&str]; 4] = [
        &["/img/a  # a note"],
        &["//www.cdn.test/img/a"],
        &["--prefix", "/img/"],
        &["--tag", "red", "/img/a"],
    ];
    for (purge, round) in purges.into_iter().zip(1..) {
        assert_eq!(cdn.run(&[&["purge"], purge].concat()).await.code, 0);
        cdn.all_give("//img//a", &format!("v{round}")).await;
    }
    fs::write(cdn.folder.path().join("latin"), b"/caf\xe9").unwrap();
    assert!(
        cdn.run(&["purge", "--file=latin"])
            .await
            .stderr
            .contains("latin:1: the line is in an unknown encoding")
    );
    for (unclear, cause) in [
        ("/img/*.png", "before its end"),
        ("/a http://www.cdn.test/b", "is not a URL"),
    ] {
        let refused = cdn.run(&["purge", unclear]).await;
        assert!(
            refused.code == 2 && refused.stderr.contains(cause),
            "{refused:?}"
        );
    }
}

#[tokio::test]
async fn a_purged_url_stays_purged_when_a_key_rule_is_rolled_back() {
    let origin = Origin::counting().await;
    let mut cdn = Setup::new(&origin)
        .one_node()
        .with("site", "#query_ignore = 'utm'")
        .start()
        .await;
    cdn.all_give("/a?utm=1", "v0").await;

    cdn.rewrite(|text| text.replace("#query", "query"));
    cdn.reload_all().await;
    cdn.purge("/a?utm=1").await;
    cdn.rewrite(|text| text.replace("query", "#query"));
    cdn.reload_all().await;

    cdn.all_give("/a?utm=1", "v1").await;
}

#[tokio::test]
async fn a_wrong_secret_is_named_as_the_cause() {
    let mut cdn = Setup::new(&Origin::start().await).one_node().start().await;
    cdn.rewrite(|text| text.replace("a-secret-for", "another-secret-for"));
    for command in ["purge", "locate"] {
        let run = cdn.run(&[command, "/a"]).await;
        assert!(
            run.stderr
                .contains("eu-1 runs, but it has a different secret"),
            "{run:?}"
        );
    }
}
