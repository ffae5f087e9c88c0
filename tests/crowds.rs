//! Many clients for one URL.

use crate::harness::*;

#[tokio::test]
async fn a_cold_crowd_costs_the_origin_one_fetch() {
    let origin = Origin::serving("/launch", Reply::noise(1, 64 * KIB).fresh().held()).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("us", 3), ("ap", 3), ("core", 2)])
        .start()
        .await;

    let crowd = cdn.crowd(1000, "/launch");
    cdn.until_waiting(1000).await;
    origin.release();

    crowd
        .await
        .iter()
        .for_each(|got| _ = got.is_noise(200, 1, 0..64 * KIB));
    assert_eq!(origin.requests("/launch"), 1);
}

#[tokio::test]
async fn a_slow_origin_is_waited_for_and_its_peers_are_not_blamed() {
    let origin = Origin::serving("/slow", Reply::ok("late").fresh().held()).await;
    let cdn = Cdn::two_regions(&origin).await;
    let crowd = cdn.crowd(12, "/slow");
    let began = std::time::Instant::now();
    // This is about time passing: longer than a peer is given to prove that it lives.
    until("the origin has taken 10 s", async || {
        began.elapsed().as_secs() >= 10
    })
    .await;
    origin.release();

    crowd.await.iter().for_each(|got| _ = got.is(200, "late"));
    assert_eq!(origin.requests("/slow"), 1);
}

#[tokio::test]
async fn a_late_client_gets_the_start_at_once_and_the_rest_as_it_comes() {
    let origin = Origin::start().await;
    let cdn = Cdn::two_regions(&origin).await;
    for (half, is_chunked) in [
        (10, false),
        (10, true),
        (3 * MIB + 7, false),
        (3 * MIB + 7, true),
    ] {
        // It outlives its lifetime while it trickles, and is still the one fetch.
        let reply = Reply::noise(1, 2 * half).expired().pausing_at(half);
        let path = format!("/{half}/{is_chunked}");
        origin.serve(&path, if is_chunked { reply.chunked() } else { reply });
        origin.hold_again();

        let mut clients = Vec::new();
        for node in cdn.edges().into_iter().chain(cdn.edges()) {
            let mut client = cdn.get_at(node, &path).open().await;
            client.read_to(half).await;
            clients.push(client);
        }
        origin.release();
        for client in clients {
            client.finish().await.is_noise(200, 1, 0..2 * half);
        }
        assert_eq!(origin.requests(&path), 1, "{path}");
    }
}

#[tokio::test]
async fn a_private_answer_ends_the_collapsing_until_the_url_is_cacheable_again() {
    let personal = |seen: &Seen| {
        Reply::ok(seen.header("x-user").unwrap())
            .cache_control("private")
            .held()
    };
    let origin = Origin::scripted("/me", personal).await;
    let cdn = Cdn::two_regions(&origin).await;
    let users = || {
        cdn.crowd_of(30, "/me", |n, call| {
            call.header("x-user", &format!("user {n}"))
        })
    };
    let each_has_their_own = |crowd: Vec<Got>| {
        crowd
            .iter()
            .enumerate()
            .for_each(|(n, got)| _ = got.is(200, &format!("user {n}")))
    };

    let first_wave = users();
    cdn.until_waiting(30).await;
    origin.release();
    each_has_their_own(first_wave.await);

    origin.hold_again();
    let second_wave = users();
    origin.until_asked("/me", 60).await;
    origin.release();
    each_has_their_own(second_wave.await);

    origin.serve("/me", Reply::ok("for all").expired().held());
    cdn.crowd(6, "/me").await;
    let before = origin.requests("/me");
    origin.hold_again();
    let third_wave = cdn.crowd(30, "/me");
    cdn.until_waiting(30).await;
    origin.release();
    third_wave
        .await
        .iter()
        .for_each(|got| _ = got.is(200, "for all"));
    assert_eq!(origin.requests("/me"), before + 1);
}

#[tokio::test]
async fn released_waiters_do_not_queue_behind_each_other() {
    let first = Origin::serving("/me", Reply::ok("mine").cache_control("no-store").held()).await;
    let others = Origin::start().await;
    let cdn = Setup::new(&first)
        .regions(&[("eu", 2), ("us", 2), ("core", 1)])
        .origin(&format!("[\"{}\", \"{}\"]", first.address, others.address))
        .start()
        .await;
    let crowd = cdn.crowd(20, "/me");
    cdn.until_waiting(20).await;
    first.until_asked("/me", 1).await;
    // The second origin holds every later request, so all 19 have to be there together.
    first.serve("/me", Reply::status(503, ""));
    others.serve("/me", Reply::ok("mine").cache_control("no-store").held());
    first.release();
    others.until_asked("/me", 19).await;
    others.release();
    crowd.await.iter().for_each(|got| _ = got.is(200, "mine"));
}

#[tokio::test]
async fn the_first_client_may_leave_or_stop_reading() {
    const LENGTH: u64 = 40 * MIB;
    let origin = Origin::serving("*", Reply::noise(1, LENGTH).fresh().pausing_at(MIB)).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let leaver = cdn.get("/left").open().await;
    let sleeper = cdn.get("/slept").open().await;
    let others = [
        cdn.get("/left").open().await,
        cdn.get("/slept").open().await,
    ];
    drop(leaver);
    origin.release();

    for other in others {
        other.finish().await.is_noise(200, 1, 0..LENGTH);
    }
    sleeper.finish().await.is_noise(200, 1, 0..LENGTH);
    assert_eq!(origin.requests("*"), 2);
}

#[tokio::test]
async fn a_fill_outlives_the_only_client() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh().held()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let client = Raw::sending(
        cdn.http(&cdn.entry("/a")),
        "GET /a HTTP/1.1\nHost: www.cdn.test\n\n",
    )
    .await;
    origin.until_asked("/a", 1).await;
    drop(client);
    origin.release();
    until("both owners have it", async || {
        cdn.total(|stats| stats.objects).await == 2
    })
    .await;
    assert_eq!(cdn.get("/a").await.is(200, "a").steps()[0], "hit");
}

#[tokio::test]
async fn waiters_that_differ_cost_one_fetch_for_each_variant() {
    let in_their_language = |seen: &Seen| {
        Reply::ok(seen.header("accept-language").unwrap())
            .fresh()
            .header("vary", "Accept-Language")
            .held()
    };
    let origin = Origin::scripted("/page", in_their_language).await;
    let cdn = Cdn::two_regions(&origin).await;
    let language = |n: usize| ["en", "de", "fr", "ja", "pt"][n % 5];

    let crowd = cdn.crowd_of(90, "/page", |n, call| {
        call.header("accept-language", language(n))
    });
    cdn.until_waiting(90).await;
    origin.release();

    crowd
        .await
        .iter()
        .enumerate()
        .for_each(|(n, got)| _ = got.is(200, language(n)));
    assert_eq!(origin.requests("/page"), 5);
}

#[tokio::test]
async fn a_hot_object_that_expires_is_revalidated_once_for_the_whole_cdn() {
    let origin = Origin::serving("/hot", Reply::ok("same").etag("\"1\"").expired()).await;
    let cdn = Cdn::two_regions(&origin).await;
    until("every edge has a copy", async || {
        cdn.crowd(6, "/hot").await;
        cdn.total(|stats| stats.objects).await == 7
    })
    .await;
    let requests = origin.requests("/hot");
    let bytes = origin.bytes_sent();
    origin.serve("/hot", Reply::ok("same").etag("\"1\"").fresh().held());

    let crowd = cdn.crowd(120, "/hot");
    cdn.until_waiting(120).await;
    origin.release();

    crowd.await.iter().for_each(|got| _ = got.is(200, "same"));
    assert!(
        cdn.crowd(6, "/hot")
            .await
            .iter()
            .all(|got| got.steps() == ["hit"])
    );
    assert_eq!(
        (origin.requests("/hot"), origin.bytes_sent()),
        (requests + 1, bytes)
    );
}

#[tokio::test]
async fn waiters_share_one_failure_without_what_is_personal_in_it() {
    let origin = Origin::start().await;
    let cdn = Cdn::two_regions(&origin).await;
    let trouble = || Reply::status(503, "the page").header("retry-after", "7");
    for (path, reply, status, with_page, with_cookie) in [
        ("/plain", trouble(), 503, 30, 0),
        ("/cookie", trouble().header("set-cookie", "a=b"), 503, 1, 1),
        ("/private", trouble().cache_control("private"), 503, 1, 0),
        ("/missing", Reply::status(404, "the page"), 404, 30, 0),
        ("/dropped", Reply::hang_up(), 502, 0, 0),
    ] {
        // With no connection to reuse, a hang-up cannot be taken for the closing of an idle one.
        origin.serve(path, reply.header("connection", "close").held());
        origin.hold_again();
        let crowd = cdn.crowd(30, path);
        cdn.until_waiting(30).await;
        origin.release();

        let crowd = crowd.await;
        let count = |has: fn(&Got) -> bool| crowd.iter().filter(|got| has(got)).count();
        assert!(
            crowd.iter().all(|got| got.status == status
                && (status != 503 || got.header("retry-after") == Some("7"))),
            "{path}"
        );
        assert_eq!(
            (
                count(|got| got.text() == "the page"),
                count(|got| got.header("set-cookie").is_some())
            ),
            (with_page, with_cookie),
            "{path}"
        );
        assert_eq!(origin.requests(path), 1, "{path}");
    }
}

#[tokio::test]
async fn waiters_get_the_stale_copy_when_the_fetch_fails() {
    let origin = Origin::serving("/a", Reply::ok("good").expired()).await;
    let cdn = Cdn::two_regions(&origin).await;
    cdn.get("/a").await;
    origin.serve("/a", Reply::status(500, "bad").held());

    let crowd = cdn.crowd(30, "/a");
    cdn.until_waiting(30).await;
    origin.release();

    crowd.await.iter().for_each(|got| _ = got.is(200, "good"));
    assert_eq!(origin.requests("/a"), 2);
}

#[tokio::test]
async fn a_full_store_still_takes_a_url_that_each_region_asks_for_once() {
    let origin = Origin::serving("*", Reply::noise(1, 40 * KIB).fresh()).await;
    let setup = Setup::new(&origin).regions(&[("eu", 1), ("us", 1), ("ap", 1), ("core", 1)]);
    let cdn = setup
        .with("cache", "memory = \"2MiB\"\ndisk = 0")
        .start()
        .await;
    for n in 0..400 {
        cdn.get_at("core-1", &format!("/old/{}", n % 50)).await;
    }
    for path in (0..20).map(|n| format!("/new/{n}")) {
        for node in cdn.edges() {
            cdn.get_at(node, &path).await.is_noise(200, 1, 0..40 * KIB);
        }
        assert_eq!(origin.requests(&path), 1);
    }
}

#[tokio::test]
async fn one_viral_url_is_served_by_every_node_of_the_region() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("core", 1)])
        .start()
        .await;
    let nodes = cdn.edges();
    for n in 0..900 {
        cdn.get_at(
            nodes[n % 3],
            &if n % 10 == 9 {
                format!("/{n}")
            } else {
                "/viral".into()
            },
        )
        .await
        .is(200, "x");
    }
    let mut served = Vec::new();
    for node in nodes {
        served.push(cdn.stats(node).await.requests);
    }
    assert!(
        served
            .iter()
            .all(|count| count * 3 * 100 <= served.iter().sum::<u64>() * 115),
        "{served:?}"
    );
}
