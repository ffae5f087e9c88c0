//! What the origin gave one visitor alone reaches nobody else.

use crate::harness::*;

/// Ways to sign in: a cookie, a header that is named like a token, and one that could be anything.
const LOGINS: [&str; 3] = ["cookie", "x-api-key", "badge"];

fn user(seen: &Seen) -> Option<&str> {
    LOGINS
        .into_iter()
        .chain(["authorization"])
        .find_map(|name| seen.header(name))
}

async fn with_site(origin: &Origin, lines: &str) -> Cdn {
    Setup::new(origin).with("site", lines).start().await
}

#[tokio::test]
async fn a_members_file_with_no_lifetime_is_refused_to_strangers() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for login in LOGINS {
        for length in [100, 200 * KIB, 3 * MIB] {
            let path = format!("/{login}/{length}");
            origin.script(&path, move |seen| match user(seen) {
                Some("ann") => Reply::old_file(1, length),
                _ => Reply::status(403, "members only"),
            });
            for _ in 0..2 {
                cdn.get(&path)
                    .header(login, "ann")
                    .await
                    .is_noise(200, 1, 0..length);
                cdn.get(&path)
                    .header(login, "ann")
                    .range(&(5..50))
                    .await
                    .is_noise(206, 1, 5..50);
                cdn.get(&path).await.is(403, "members only");
                cdn.get(&path).range(&(5..50)).await.is(403, "members only");
                cdn.get(&path)
                    .header(login, "bob")
                    .await
                    .is(403, "members only");
            }
        }
    }
    let steps = cdn
        .get("/cookie/100")
        .header("cookie", "ann")
        .await
        .steps()
        .join(", ");
    assert_eq!(steps, ["fwd=uri-miss; detail=credentials"; 3].join(", "));
    assert_eq!(cdn.total(|stats| stats.objects).await, 0);
}

#[tokio::test]
async fn a_rules_lifetime_is_for_the_anonymous_page() {
    let origin = Origin::start().await;
    let rules = "rule = [{ path = '/default', default_ttl = '1h', bypass_cookies = ['logged_in_*'] }, \
        { path = '/forced', force_ttl = '1h' }]";
    let cdn = with_site(&origin, rules).await;
    let page = |seen: &Seen| Reply::ok(user(seen).unwrap_or("anonymous"));
    origin.script("/default/sized", page);
    origin.script("/default/chunked", move |seen| page(seen).chunked());
    // The origin would answer 304 to an anonymous validation of the reader's page.
    origin.script("/default/dated", move |seen| {
        page(seen).modified_long_ago().etag("W/\"post-1\"")
    });
    origin.script("/forced/front", move |seen| {
        page(seen).cache_control("no-cache, must-revalidate, max-age=0")
    });
    origin.script("/forced/short", move |seen| {
        page(seen).cache_control("max-age=1")
    });
    for path in [
        "/default/sized",
        "/default/chunked",
        "/default/dated",
        "/forced/front",
        "/forced/short",
    ] {
        cdn.get(path)
            .header("cookie", "postpass=1")
            .await
            .is(200, "postpass=1");
        cdn.all_give(path, "anonymous").await;
        assert_eq!(origin.requests(path), 2, "{path}");
    }

    // `must-revalidate` lets a cache store a response to `Authorization`, but not for a lifetime of
    // its own.
    origin.script("/forced/admin", move |seen| {
        page(seen).cache_control("no-cache, must-revalidate")
    });
    cdn.get("/forced/admin")
        .header("authorization", "admin")
        .await
        .is(200, "admin");
    cdn.get("/forced/admin").await.is(200, "anonymous");
}

#[tokio::test]
async fn a_strangers_404_or_preview_is_not_stored_for_a_member_who_asked() {
    let origin = Origin::start().await;
    let cdn = with_site(&origin, "default_ttl = '1h'\nnot_found_ttl = '1h'").await;
    for (path, for_strangers) in [
        ("/hidden", Reply::status(404, "no")),
        ("/preview", Reply::old_file(2, 10)),
    ] {
        origin.script(path, move |seen| {
            user(seen).map_or(for_strangers.clone(), |_| Reply::old_file(1, 99))
        });
        for _ in 0..4 {
            cdn.get(path)
                .header("cookie", "ann")
                .await
                .is_noise(200, 1, 0..99);
        }
        assert_eq!(
            origin
                .seen(path)
                .iter()
                .filter(|seen| user(seen).is_none())
                .count(),
            1,
            "{path}"
        );
    }
}

#[tokio::test]
async fn static_files_become_hits_when_every_client_has_a_cookie() {
    let origin = Origin::start().await;
    let cdn = Cdn::two_regions(&origin).await;
    for length in [100, 3 * MIB] {
        let path = format!("/{length}");
        // As a load balancer does, it gives a cookie to whoever has none.
        origin.script(&path, move |seen| match seen.header("cookie") {
            Some(_) => Reply::old_file(1, length).held(),
            None => Reply::old_file(1, length).header("set-cookie", "server=1"),
        });
        origin.hold_again();
        let visitors = || {
            cdn.crowd_of(30, &path, |n, call| {
                call.header("cookie", &format!("visitor={n}"))
            })
        };
        let crowd = visitors();
        cdn.until_waiting(30).await;
        origin.release();

        for got in crowd.await.iter().chain(&visitors().await) {
            assert_eq!(got.is_noise(200, 1, 0..length).header("set-cookie"), None);
        }
        assert_eq!(origin.requests(&path), 2);
    }
}

#[tokio::test]
async fn a_crowd_with_cookies_shares_the_anonymous_page_and_its_leader_keeps_its_own() {
    let page = |seen: &Seen| {
        Reply::ok(user(seen).unwrap_or("anonymous"))
            .chunked()
            .held()
    };
    let origin = Origin::scripted("/page", page).await;
    let cdn = with_site(&origin, "default_ttl = '1h'").await;
    let crowd = cdn.crowd_of(30, "/page", |n, call| call.header("cookie", &n.to_string()));
    cdn.until_waiting(30).await;
    origin.release();

    let leader = origin.seen("/page")[0].header("cookie").unwrap().to_owned();
    for (n, got) in crowd.await.iter().enumerate() {
        got.is(
            200,
            if n.to_string() == leader {
                &leader
            } else {
                "anonymous"
            },
        );
    }
    assert_eq!(origin.requests("/page"), 2);
}

#[tokio::test]
async fn a_members_validation_does_not_renew_a_file_that_has_been_closed() {
    let origin = Origin::serving("/file", Reply::old_file(1, 100).header("age", "90000")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    cdn.get("/file").await;
    origin.script("/file", |seen| {
        user(seen).map_or(Reply::status(403, "closed"), |_| Reply::old_file(1, 100))
    });

    cdn.get("/file")
        .header("cookie", "ann")
        .await
        .is_noise(200, 1, 0..100);
    cdn.get("/file").await.is(403, "closed");
}

#[tokio::test]
async fn the_later_slices_of_an_anonymous_file_are_not_a_members() {
    const LENGTH: u64 = 2 * STRIPE;
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    origin.script("/watermarked", |seen| {
        Reply::old_file(1 + u64::from(user(seen).is_some()), LENGTH).etag("\"1\"")
    });
    origin.script("/renewing", |seen| match user(seen) {
        Some(_) => Reply::file(1, LENGTH).header("set-cookie", "session=new"),
        None => Reply::file(1, LENGTH),
    });
    for path in ["/watermarked", "/renewing"] {
        cdn.get(path).range(&(0..10)).await;
        cdn.get(path)
            .header("cookie", "ann")
            .await
            .is_noise(200, 1, 0..LENGTH);
        cdn.get(path).await.is_noise(200, 1, 0..LENGTH);
    }
}

#[tokio::test]
async fn an_operator_can_say_that_a_header_is_no_credential() {
    let origin = Origin::scripted("*", |seen| Reply::ok(user(seen).unwrap_or("anonymous"))).await;
    let cdn = with_site(
        &origin,
        "default_ttl = '1h'\nnot_credentials = ['Cookie', 'X-Api-*']",
    )
    .await;
    for (login, others_get) in [
        ("cookie", "ann"),
        ("x-api-key", "ann"),
        ("badge", "anonymous"),
    ] {
        let path = format!("/{login}");
        cdn.get(&path).header(login, "ann").await.is(200, "ann");
        cdn.get(&path).await.is(200, others_get);
    }
}

#[tokio::test]
async fn a_response_that_never_had_a_lifetime_is_never_served_unvalidated() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    let file = || Reply::ok("ann's").etag("\"1\"").taking_ranges();
    for (n, reply) in [
        file(),
        file().cache_control("max-age=0"),
        file().header("expires", "0"),
    ]
    .into_iter()
    .enumerate()
    {
        for login in ["x-api-key", "user-agent"] {
            let path = format!("/{n}/{login}");
            origin.serve(&path, reply.clone());
            cdn.get(&path).header(login, "ann").await.is(200, "ann's");
            for status in [429, 500] {
                origin.serve(&path, Reply::status(status, "no"));
                for wish in ["public", "max-stale", "stale-if-error=999"] {
                    cdn.get(&path)
                        .header(login, "bob")
                        .header("cache-control", wish)
                        .await
                        .is(status, "no");
                }
            }
            assert_eq!(
                cdn.get(&path)
                    .header("cache-control", "only-if-cached, max-stale")
                    .await
                    .status,
                504
            );
        }
    }

    origin.serve(
        "/allowed",
        file().cache_control("max-age=0, stale-if-error=600"),
    );
    cdn.get("/allowed").header("x-api-key", "ann").await;
    origin.serve("/allowed", Reply::status(500, "no"));
    cdn.get("/allowed").await.is(200, "ann's");
}

#[tokio::test]
async fn pages_that_share_a_validator_are_not_validated_for_each_other() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    let page = |seen: &Seen| Reply::ok(user(seen).unwrap_or("anonymous")).cache_control("no-cache");
    origin.script("/dated", move |seen| page(seen).modified_long_ago());
    origin.script("/weak", move |seen| page(seen).etag("W/\"post-1\""));
    origin.script("/strong", move |seen| {
        page(seen).etag("\"date-size\"").taking_ranges()
    });
    for path in ["/dated", "/weak", "/strong"].repeat(2) {
        for name in ["ann", "bob"] {
            cdn.get(path).header("cookie", name).await.is(200, name);
        }
        cdn.get(path).await.is(200, "anonymous");
    }
}

#[tokio::test]
async fn a_failure_that_is_about_one_caller_is_not_given_to_those_who_waited() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (n, failure) in [
        Reply::status(429, "ann's").cache_control("private"),
        Reply::status(429, "ann's"),
        Reply::status(503, "ann's").cache_control("private"),
        Reply::status(500, "ann's"),
        Reply::status(404, "ann's"),
    ]
    .into_iter()
    .enumerate()
    {
        for login in ["cookie", "badge"] {
            let path = format!("/{n}/{login}");
            let failure = failure.clone();
            origin.script(&path, move |seen| match user(seen) {
                Some("ann") => failure.clone().held(),
                other => Reply::ok(other.unwrap_or("anonymous")),
            });
            origin.hold_again();
            let ann = cdn.get(&path).header(login, "ann").spawn();
            origin.until_asked(&path, 1).await;
            let bob = cdn.get(&path).header(login, "bob").spawn();
            let stranger = cdn.get(&path).spawn();
            cdn.until_waiting(3).await;
            origin.release();

            assert_eq!(ann.await.text(), "ann's");
            bob.await.is(200, "bob");
            stranger.await.is(200, "anonymous");
        }
    }
}

#[tokio::test]
async fn a_crowd_with_cookies_shares_an_origins_trouble() {
    let origin = Origin::serving("/a", Reply::status(503, "down").held()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let crowd = cdn.crowd_of(20, "/a", |n, call| call.header("cookie", &n.to_string()));
    cdn.until_waiting(20).await;
    origin.release();

    let crowd = crowd.await;
    assert!(crowd.iter().all(|got| got.status == 503));
    assert_eq!(
        (
            origin.requests("/a"),
            crowd.iter().filter(|got| got.text() == "down").count()
        ),
        (1, 1)
    );
}

#[tokio::test]
async fn a_connection_that_a_user_has_signed_in_is_never_lent() {
    let origin = Origin::serving("*", Reply::ok("x")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (credentials, method) in [
        ("NTLM abc", "GET"),
        ("negotiate abc", "GET"),
        ("Negotiate abc", "POST"),
    ] {
        cdn.get("/login")
            .method(method)
            .header("authorization", credentials)
            .await;
        for n in 0..6 {
            cdn.get(&format!("/{n}")).await;
            assert_ne!(
                origin.last(&format!("/{n}")).connection,
                origin.last("/login").connection
            );
        }
    }
}

#[tokio::test]
async fn no_client_can_have_its_request_echoed() {
    let origin = Origin::serving("*", Reply::ok("echo")).await;
    let cdn = with_site(
        &origin,
        "set_request_headers = { X-Origin-Secret = 'secret' }",
    )
    .await;
    for call in [
        cdn.get("/a").method("TRACE"),
        cdn.get("/a").method("trace"),
        cdn.get("/a").method("TRACK"),
        cdn.get("/a")
            .method("POST")
            .header("x-http-method-override", "TRACE"),
    ] {
        assert!(call.await.says(405, "TRACE").header("allow").is_some());
    }
    assert_eq!(origin.requests("*"), 0);
}

#[tokio::test]
async fn only_a_trusted_proxy_may_state_the_clients_address() {
    let origin = Origin::serving("/a", Reply::ok("a")).await;
    let cdn = Setup::new(&origin)
        .with("cluster", "trusted_proxies = ['127.7.0.0/16']")
        .start()
        .await;
    let names = [
        "true-client-ip",
        "x-client-ip",
        "client-ip",
        "cf-connecting-ip",
        "fastly-client-ip",
        "x-cluster-client-ip",
        "x-original-forwarded-for",
        "x-envoy-external-address",
        "true_client_ip",
        "x.client.ip",
    ];
    for method in ["GET", "POST"] {
        let call = names
            .into_iter()
            .fold(cdn.get("/a").method(method), |call, name| {
                call.header(name, "10.0.0.1")
            });
        for (client, expected) in [("127.8.0.1", None), ("127.7.0.1", Some("10.0.0.1"))] {
            call.clone().from(client).await;
            let seen = origin.last("/a");
            assert_eq!(names.map(|name| seen.header(name)), [expected; 10]);
        }
    }
}
