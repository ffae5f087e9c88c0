//! Long polls and a failing origin do not hold up the rest of a site.

use std::time::Instant;

use futures_util::future::join_all;

use crate::harness::*;

/// With a timeout that no test reaches, a request that waits behind another fails its test.
async fn patient(origin: &Origin, lines: &str) -> Cdn {
    Setup::new(origin)
        .with("site", &format!("first_byte_timeout = '1h'\n{lines}"))
        .start()
        .await
}

#[tokio::test]
async fn a_page_comes_while_long_polls_hold_every_turn() {
    let origin = Origin::serving("/poll", Reply::ok("news").cache_control("no-store").held()).await;
    origin.serve("*", Reply::ok("page").fresh());
    let cdn = patient(&origin, "").await;
    let polls: Vec<_> = (0..600)
        .map(|n| cdn.get(&format!("/poll?client={n}")).spawn())
        .collect();
    until("all have reached the core", async || {
        cdn.stats("core-1").await.waiting == 600
    })
    .await;

    for page in ["/", "/about", "/static/app.js"] {
        cdn.get(page).await.is(200, "page");
    }
    // Nothing tells these polls from a flood of misses, so the cap holds for them.
    origin.until_asked("/poll", 256).await;
    assert_eq!(origin.requests("/poll"), 256);
    origin.release();
    assert!(join_all(polls).await.iter().all(|got| got.text() == "news"));
}

#[tokio::test]
async fn polls_that_are_known_to_be_personal_all_reach_the_origin() {
    let origin = Origin::serving("*", Reply::ok("news").held()).await;
    let cdn = patient(
        &origin,
        "origin_max_requests = 8\nrule = [{ path = '/bypassed', bypass = true }]",
    )
    .await;
    let mut polls = Vec::new();
    for n in 0..9 {
        polls.push(cdn.get("/bypassed").spawn());
        polls.push(cdn.get("/posted").method("POST").spawn());
        polls.push(
            cdn.get("/token")
                .header("authorization", &format!("Bearer {n}"))
                .spawn(),
        );
    }
    until("the origin holds them all", async || {
        origin.holding() == polls.len()
    })
    .await;
    origin.release();
    assert!(join_all(polls).await.iter().all(|got| got.text() == "news"));
}

#[tokio::test]
async fn nobody_waits_for_the_response_to_another_users_token() {
    let origin = Origin::start().await;
    let cdn = patient(&origin, "").await;
    for login in ["authorization", "x-api-key"] {
        let path = format!("/{login}");
        origin.script(&path, move |seen| match seen.header(login) {
            Some("ann") => Reply::status(429, "ann's").cache_control("private").held(),
            other => Reply::ok(other.unwrap_or("anonymous")),
        });
        origin.hold_again();
        let ann = cdn.get(&path).header(login, "ann").spawn();
        origin.until_asked(&path, 1).await;
        cdn.get(&path).await.is(200, "anonymous");
        cdn.get(&path).header(login, "bob").await.is(200, "bob");
        origin.release();
        ann.await.is(429, "ann's");
    }
}

#[tokio::test]
async fn a_crowd_with_one_token_costs_one_fetch() {
    let origin = Origin::serving(
        "/layer",
        Reply::ok("a").cache_control("public, max-age=600").held(),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let crowd = cdn.crowd_of(20, "/layer", |_, call| {
        call.header("authorization", "Bearer fleet")
    });
    cdn.until_waiting(20).await;
    origin.release();
    crowd.await.iter().for_each(|got| _ = got.is(200, "a"));
    assert_eq!(origin.requests("/layer"), 1);
}

#[tokio::test]
async fn a_poll_with_credentials_is_closed_when_its_only_client_leaves() {
    let origin = Origin::serving("*", Reply::ok("news").held()).await;
    let cdn = Setup::new(&origin)
        .with("site", "first_byte_timeout = '1h'")
        .with("limits", "idle_timeout = '1h'");
    let cdn = cdn.start().await;
    for login in ["Authorization", "Cookie"] {
        let path = format!("/{login}");
        let request = format!("GET {path} HTTP/1.1\nHost: www.cdn.test\n{login}: ann\n\n");
        let client = Raw::sending(cdn.http(&cdn.entry(&path)), &request).await;
        until("the origin holds the poll", async || origin.holding() == 1).await;
        drop(client);
        until("the poll is closed", async || origin.holding() == 0).await;
    }
}

#[tokio::test]
async fn a_fill_with_a_cookie_goes_on_for_those_who_still_wait() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh().held()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let entry = cdn.entry("/a");
    let first = Raw::sending(
        cdn.http(&entry),
        "GET /a HTTP/1.1\nHost: www.cdn.test\nCookie: ann\n\n",
    )
    .await;
    origin.until_asked("/a", 1).await;
    let second = cdn.get("/a").header("cookie", "bob").spawn();
    until("both wait", async || cdn.stats(&entry).await.waiting == 2).await;
    drop(first);
    until("the first has left", async || {
        cdn.stats(&entry).await.waiting == 1
    })
    .await;
    origin.release();
    second.await.is(200, "a");
    assert_eq!(origin.requests("/a"), 1);
}

#[tokio::test]
async fn one_failure_starts_a_pause_in_which_the_stale_copy_is_served_at_once() {
    let origin = Origin::serving("/a", Reply::ok("old").expired()).await;
    let cdn = patient(&origin, "").await;
    cdn.get("/a").await;
    origin.serve("/a", Reply::status(503, "down"));
    let began = Instant::now();
    for _ in 0..40 {
        assert!(cdn.get("/a").await.is(200, "old").steps()[0].ends_with("detail=stale-if-error"));
    }
    // A pause is at least two seconds long.
    assert!(
        origin.requests("/a") as u64 <= 2 + began.elapsed().as_secs() / 2,
        "{}",
        origin.requests("/a")
    );

    // After the pause the origin is asked in the background, so its hanging delays nobody.
    origin.serve("/a", Reply::ok("new").fresh().held());
    until("the origin is asked again", async || {
        cdn.get("/a").await.is(200, "old");
        origin.holding() == 1
    })
    .await;
    cdn.get("/a").await.is(200, "old");
    origin.release();
    until("the new copy is served", async || {
        cdn.get("/a").await.text() == "new"
    })
    .await;
}

#[tokio::test]
async fn after_one_timeout_no_other_stale_copy_waits_for_the_origin() {
    let origin = Origin::serving("*", Reply::ok("old").expired()).await;
    let cdn = Setup::new(&origin)
        .with("site", "first_byte_timeout = 8")
        .start()
        .await;
    for path in ["/a", "/b"] {
        cdn.get(path).await.is(200, "old");
    }
    origin.serve("*", Reply::ok("new").fresh().held());
    assert!(cdn.get("/a").await.is(200, "old").steps()[0].contains("fwd-status=504"));

    // It has not seen a timeout of its own.
    assert!(
        !cdn.get("/b")
            .await
            .is(200, "old")
            .cache_status()
            .contains("fwd-status=504")
    );
    origin.release();
    until("the new copy is served", async || {
        cdn.get("/b").await.text() == "new"
    })
    .await;
}
