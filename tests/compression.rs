//! `compress`.

use std::io::{Read, Write};

use crate::harness::*;

const CODINGS: [&str; 4] = ["gzip", "br", "zstd", "identity"];

/// Text that shrinks to about half.
fn text(length: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(length as u64);
    (0..length).map(|_| rng.digit(16)).collect()
}

fn page(text: &str) -> Reply {
    Reply::ok(text).header("content-type", "text/html")
}

async fn compressing(origin: &Origin, keys: &str) -> Cdn {
    Setup::new(origin)
        .with("site", &format!("compress = true\n{keys}"))
        .start()
        .await
}

fn coding_of(got: &Got) -> &str {
    got.header("content-encoding").unwrap_or("identity")
}

fn decoded(got: &Got) -> String {
    assert!(!got.was_cut);
    let body = &got.body[..];
    let mut decoder: Box<dyn Read> = match coding_of(got) {
        "gzip" => Box::new(flate2::read::GzDecoder::new(body)),
        "br" => Box::new(brotli::Decompressor::new(body, 4096)),
        "zstd" => Box::new(zstd::Decoder::new(body).unwrap()),
        _ => Box::new(body),
    };
    let mut text = String::new();
    decoder.read_to_string(&mut text).unwrap();
    text
}

/// Asks until the variant is there. On a machine that stalls, the plain copy may stand in at first.
async fn in_coding(cdn: &Cdn, url: &str, coding: &str) -> Got {
    let get = || cdn.get(url).header("accept-encoding", coding);
    until("a variant is made", async || {
        coding_of(&get().await) == coding
    })
    .await;
    get().await
}

#[tokio::test]
async fn a_crowd_in_all_codings_costs_one_fetch_and_one_compression_for_each() {
    let origin = Origin::start().await;
    let setup = Setup::new(&origin).regions(&[("eu", 2), ("us", 2), ("core", 2)]);
    let cdn = setup.with("site", "compress = true").start().await;
    let short = text(5000);
    let long = text(300_000);
    for (number, (content, reply)) in [
        (&short, page(&short)),
        (&long, page(&long).etag("\"a\"").taking_ranges()),
        (&long, page(&long).chunked()),
    ]
    .into_iter()
    .enumerate()
    {
        let url = &format!("/{number}");
        origin.hold_again();
        origin.serve(url, reply.fresh().held());
        let crowd = cdn.crowd_of(32, url, |n, call| {
            call.header("accept-encoding", CODINGS[n / 4 % 4])
        });
        origin.until_asked(url, 1).await;
        origin.release();
        for (n, got) in crowd.await.iter().enumerate() {
            assert!([CODINGS[n / 4 % 4], "identity"].contains(&coding_of(got)));
            assert!(decoded(got) == *content);
            assert_eq!(got.header("vary"), Some("Accept-Encoding"));
        }
        for coding in CODINGS {
            let got = in_coding(&cdn, url, coding).await;
            assert!(decoded(&got) == *content && got.cache_status().contains("hit"));
            assert_eq!(
                got.header("content-length").unwrap(),
                got.body.len().to_string()
            );
        }
        assert_eq!(origin.requests(url), 1);
        assert_eq!(origin.last(url).header("accept-encoding"), Some("identity"));
        assert_eq!(
            cdn.total(|stats| stats.compressions).await,
            3 * (number as u64 + 1)
        );
    }
}

#[tokio::test]
async fn validators_heads_and_ranges_are_right_in_every_coding() {
    let content = text(4000);
    let origin = Origin::serving("*", page(&content).etag("\"a\"").taking_ranges().fresh()).await;
    let cdn = compressing(&origin, "").await;
    for coding in CODINGS {
        let url = &format!("/{coding}");
        let get = || cdn.get(url).header("accept-encoding", coding);
        let etag = if coding == "identity" {
            "\"a\""
        } else {
            "W/\"a\""
        };
        let cold = get().method("HEAD").await;
        let got = in_coding(&cdn, url, coding).await;
        let warm = get().method("HEAD").await;
        for response in [&cold, &got, &warm] {
            assert_eq!(
                (coding_of(response), response.header("etag")),
                (coding, Some(etag))
            );
            assert_eq!(response.header("vary"), Some("Accept-Encoding"));
            assert_eq!(
                response.header("accept-ranges").is_some(),
                coding == "identity"
            );
        }
        assert_eq!(
            warm.header("content-length").unwrap(),
            got.body.len().to_string()
        );

        let unchanged = get().header("if-none-match", etag).await;
        assert_eq!(unchanged.is(304, "").header("etag"), Some(etag));
        assert_eq!(unchanged.header("vary"), Some("Accept-Encoding"));
        assert_eq!(
            coding_of(get().range(&(10..20)).await.is(206, &content[10..20])),
            "identity"
        );
        get()
            .range(&(10..20))
            .header("if-range", "W/\"a\"")
            .await
            .is(200, &content);
        get()
            .header("cache-control", "no-transform")
            .await
            .is(200, &content);
        assert_eq!(
            origin
                .seen(url)
                .iter()
                .filter(|it| it.method == "GET")
                .count(),
            1
        );
    }
}

#[tokio::test]
async fn what_would_not_shrink_or_may_not_be_changed_is_stored_once_and_left_alone() {
    let content = text(4000);
    let origin = Origin::start().await;
    let cdn = compressing(&origin, "").await;
    for (url, reply) in [
        ("/short", page("short").fresh()),
        (
            "/image",
            page(&content)
                .header("content-type", "image/png")
                .header("vary", "Accept-Encoding")
                .fresh(),
        ),
        (
            "/signed",
            page(&content).cache_control("max-age=600, no-transform"),
        ),
        (
            "/huge",
            Reply::file(1, 9 * MIB).header("content-type", "text/plain"),
        ),
    ] {
        origin.serve(url, reply);
        for coding in CODINGS {
            let got = cdn.get(url).header("accept-encoding", coding).await;
            assert_eq!(
                (coding_of(&got), got.header("vary")),
                ("identity", None),
                "{url}"
            );
        }
        assert_eq!(origin.requests(url), 1, "{url}");
    }
}

#[tokio::test]
async fn a_revalidation_compresses_nothing_again_and_a_change_or_a_purge_reaches_every_coding() {
    let [old, new, newest] = [200_000, 200_001, 200_002].map(text);
    let mut origin = Origin::serving("/a", page(&old).etag("\"1\"").expired()).await;
    let cdn = compressing(&origin, "").await;
    for _ in 0..2 {
        for coding in CODINGS {
            assert!(decoded(&in_coding(&cdn, "/a", coding).await) == old);
        }
    }
    assert_eq!(cdn.total(|stats| stats.compressions).await, 3);

    origin.serve("/a", page(&new).etag("\"2\"").fresh());
    for coding in CODINGS {
        assert!(decoded(&in_coding(&cdn, "/a", coding).await) == new);
    }
    origin.serve("/a", page(&newest).etag("\"2\"").expired());
    cdn.purge("/a").await;
    for coding in CODINGS {
        assert!(decoded(&in_coding(&cdn, "/a", coding).await) == newest);
    }
    origin.stop().await;
    for coding in CODINGS {
        assert!(decoded(&in_coding(&cdn, "/a", coding).await) == newest);
    }
}

#[tokio::test]
async fn a_page_that_trickles_is_given_as_it_comes_and_compressed_once_it_is_whole() {
    let content = text(20_000);
    let origin = Origin::serving("/a", page(&content).fresh().chunked().pausing_at(1000)).await;
    let cdn = compressing(&origin, "").await;
    let mut early = cdn.get("/a").header("accept-encoding", "br").open().await;
    early.read_to(1000).await;
    origin.release();
    early.finish().await.is(200, &content);
    assert!(decoded(&in_coding(&cdn, "/a", "br").await) == content);
    assert_eq!(origin.requests("/a"), 1);
}

#[tokio::test]
async fn what_is_not_stored_is_compressed_as_it_streams_and_no_event_is_held_back() {
    let events = format!("data: first\n\n{}", text(100_000));
    let stream = page(&events)
        .header("content-type", "text/event-stream")
        .chunked();
    let origin = Origin::serving("/events", stream.clone().pausing_at(13)).await;
    origin.serve("/cut", stream.cut_at(50_000));
    let cdn = compressing(&origin, "").await;
    for coding in ["gzip", "br", "zstd"] {
        origin.hold_again();
        let mut got = cdn
            .get("/events")
            .header("accept-encoding", coding)
            .open()
            .await;
        assert_eq!(coding_of(&got), coding);
        loop {
            got.read_to(got.body.len() as u64 + 1).await;
            let mut so_far = Vec::new();
            let mut decoder: Box<dyn Write> = match coding {
                "gzip" => Box::new(flate2::write::GzDecoder::new(&mut so_far)),
                "br" => Box::new(brotli::DecompressorWriter::new(&mut so_far, 4096)),
                _ => Box::new(zstd::stream::write::Decoder::new(&mut so_far).unwrap()),
            };
            decoder.write_all(&got.body).unwrap();
            decoder.flush().unwrap();
            drop(decoder);
            if so_far == b"data: first\n\n" {
                break;
            }
        }
        origin.release();
        assert!(decoded(&got.finish().await) == events);
        assert!(
            cdn.get("/cut")
                .header("accept-encoding", coding)
                .await
                .was_cut
        );
    }
}

#[tokio::test]
async fn a_personal_page_is_compressed_only_if_the_operator_asks() {
    let content = text(4000);
    let origin = Origin::scripted("*", {
        let content = content.clone();
        move |seen| match seen.url.rsplit('/').next().unwrap() {
            "private" => page(&content).cache_control("private"),
            "login" => page(&content).header("set-cookie", "sid=1"),
            _ => page(&content).cache_control("no-store"),
        }
    })
    .await;
    let cdn = compressing(
        &origin,
        "rule = [{ path = '/asked', compress_personal = true }]",
    )
    .await;
    for (name, header, is_personal) in [
        ("anyone", "dnt", false),
        ("member", "cookie", true),
        ("token", "authorization", true),
        ("private", "dnt", true),
        ("login", "dnt", true),
    ] {
        for (folder, is_compressed) in [("default", !is_personal), ("asked", true)] {
            let call = cdn.get(&format!("/{folder}/{name}")).header(header, "1");
            let got = call.header("accept-encoding", "gzip").await;
            assert_eq!(coding_of(&got) == "gzip", is_compressed, "{folder} {name}");
            assert!(decoded(&got) == content);
        }
    }
}

#[tokio::test]
async fn a_rule_that_sets_vary_does_not_hide_that_the_coding_varies() {
    let page = Reply::ok(&"text ".repeat(500)).header("content-type", "text/html");
    let origin = Origin::serving("/", page.cache_control("max-age=600")).await;
    let cdn = compressing(&origin, "set_response_headers = { Vary = 'Origin' }").await;
    let got = in_coding(&cdn, "/", "br").await;
    let vary: Vec<_> = got.headers.get_all("vary").iter().collect();
    assert_eq!(vary, ["Origin", "Accept-Encoding"]);
}
