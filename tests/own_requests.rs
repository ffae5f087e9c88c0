//! Where a response is not shared, the client gets what its own request would have got.

use crate::harness::*;

#[tokio::test]
async fn the_origin_judges_the_conditions_on_a_private_file() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for length in [100, 3 * MIB] {
        origin.serve("*", Reply::file(2, length).cache_control("private"));
        for _ in 0..2 {
            let get = |path: &str| cdn.get(&format!("/{length}/{path}"));
            get("old")
                .header("if-match", "\"1\"")
                .range(&(5..10))
                .await
                .is(412, "");
            get("old-whole")
                .header("if-match", "\"1\"")
                .await
                .is(412, "");
            get("current")
                .header("if-match", "\"2\"")
                .range(&(5..10))
                .await
                .is_noise(206, 2, 5..10);
            get("unchanged")
                .header("if-none-match", "\"2\"")
                .await
                .is(304, "");
            get("resumed")
                .header("if-range", "\"1\"")
                .range(&(5..10))
                .await
                .is_noise(200, 2, 0..length);
        }
    }
}

#[tokio::test]
async fn a_range_that_is_not_of_bytes_reaches_the_origin() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (path, directives) in [("/no-store", "no-store"), ("/validated", "no-cache")] {
        origin.script(path, move |seen| {
            let reply = seen
                .header("range")
                .map_or(Reply::ok("all"), |range| Reply::status(206, range));
            reply.cache_control(directives).etag("\"1\"")
        });
        for _ in 0..3 {
            cdn.get(path)
                .header("range", "items=50-99")
                .await
                .is(206, "items=50-99");
        }
        assert_eq!(
            origin.requests(path),
            4,
            "only the first is asked for twice"
        );
    }
}

#[tokio::test]
async fn a_query_that_is_not_in_the_key_reaches_the_origin() {
    let origin = Origin::start().await;
    let cdn = Setup::new(&origin)
        .with("site", "query_ignore = ['utm_*', 'token']")
        .start()
        .await;
    origin.script("/go", |seen| {
        Reply::status(302, "")
            .header("location", &seen.url.replace("/go", "/there"))
            .cache_control("no-store")
            .held()
    });
    let crowd = (0..6)
        .map(|n| cdn.get(&format!("/go?id=1&utm_source={n}")).spawn())
        .collect::<Vec<_>>();
    origin.until_asked("/go", 1).await;
    origin.release();
    for (n, got) in crowd.into_iter().enumerate() {
        assert_eq!(
            got.await.header("location").unwrap(),
            format!("/there?id=1&utm_source={n}")
        );
    }

    for (path, without_token) in [("/closed", 403), ("/hidden", 404)] {
        origin.script(path, move |seen| {
            if seen.url.ends_with("?token=good") {
                Reply::ok("secret").fresh()
            } else {
                Reply::status(without_token, "no")
            }
        });
        for _ in 0..2 {
            cdn.get(&format!("{path}?token=good"))
                .await
                .is(200, "secret");
            cdn.get(&format!("{path}?token=bad"))
                .await
                .is(without_token, "no");
        }
    }

    origin.script("/validated", |seen| {
        Reply::ok(&seen.url).cache_control("no-cache").etag("\"1\"")
    });
    for url in ["/validated?utm_a=1", "/validated?utm_a=2"] {
        cdn.get(url).await.is(200, url);
    }
}

#[tokio::test]
async fn a_signature_over_the_range_and_the_codings_still_holds() {
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    let signed = |seen: &Seen| {
        ["range", "accept-encoding"]
            .map(|name| seen.header(name).unwrap_or("-"))
            .join("|")
    };
    origin.script("*", move |seen| {
        if seen.header("authorization") == Some(&signed(seen)) {
            Reply::file(1, 3 * MIB).cache_control(if seen.url == "/public" {
                "public, max-age=600"
            } else {
                ""
            })
        } else {
            Reply::status(403, "SignatureDoesNotMatch")
        }
    });
    let get = |path, range: &std::ops::Range<u64>| {
        let signature = format!("bytes={}-{}|deflate, gzip", range.start, range.end - 1);
        cdn.get(path)
            .range(range)
            .header("accept-encoding", "deflate, gzip")
            .header("authorization", &signature)
    };
    // The first range is the one that a fill asks for, so the public file's head is stored.
    for range in [0..MIB, 2 * MIB..2 * MIB + 9] {
        get("/public", &range).await.is_noise(206, 1, range);
    }
    for range in [5..10, 2 * MIB..2 * MIB + 9] {
        get("/private", &range).await.is_noise(206, 1, range);
    }
}
