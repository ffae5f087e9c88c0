//! Files of many stripes: one copy from the origin, one version in a response.

use crate::harness::*;

const LENGTH: u64 = 6 * STRIPE + 12_345;
/// What the origin may have handed to the kernel when a node closes a connection that it needs no
/// more.
const IN_FLIGHT: u64 = 40 * MIB;

fn range_start(seen: &Seen) -> u64 {
    seen.header("range").map_or(0, |range| {
        range["bytes=".len()..]
            .split('-')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    })
}

async fn two_cores(origin: &Origin) -> Cdn {
    Setup::new(origin)
        .regions(&[("eu", 3), ("core", 2)])
        .start()
        .await
}

async fn held_in_eu(cdn: &Cdn) -> Vec<u64> {
    let mut held = Vec::new();
    for node in cdn.nodes("eu") {
        held.push(cdn.stats(node).await.disk_bytes);
    }
    held
}

#[tokio::test]
async fn a_region_keeps_one_copy_of_a_file_and_spreads_it_over_its_nodes() {
    // Too short to overload a node, at any speed.
    let length = 2 * STRIPE + 12_345;
    let origin = Origin::start().await;
    let cdn = two_cores(&origin).await;
    // A later stripe is placed by the URL and its number.
    let is_spread = |url: &String| cdn.owner("eu", url) != cdn.owner("eu", &format!("{url} 1"));
    let url = (0..).map(|n| format!("/iso-{n}")).find(is_spread).unwrap();
    origin.serve(&url, Reply::file(1, length));
    cdn.get(&url).await.is_noise(200, 1, 0..length);

    until("the slices are on disk", async || {
        held_in_eu(&cdn).await.iter().sum::<u64>() >= length
    })
    .await;
    let held = held_in_eu(&cdn).await;
    assert!(
        held.iter().sum::<u64>() < length + MIB && held.iter().all(|bytes| *bytes < length),
        "{held:?}"
    );
}

#[tokio::test]
async fn a_crowd_costs_the_origin_each_byte_once() {
    let origin = Origin::serving("/iso", Reply::file(1, LENGTH)).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("us", 1), ("core", 2)])
        .with("cache", "memory = \"32MiB\"")
        .start()
        .await;
    for got in cdn.crowd(6, "/iso").await {
        got.is_noise(200, 1, 0..LENGTH);
    }
    let mut asked: Vec<(u64, u64)> = origin.seen("/iso")[1..]
        .iter()
        .map(|seen| {
            (
                range_start(seen),
                seen.header("range")
                    .unwrap()
                    .rsplit('-')
                    .next()
                    .unwrap()
                    .parse()
                    .unwrap(),
            )
        })
        .collect();
    asked.sort_unstable();
    assert!(
        asked[0].0 >= STRIPE && asked.windows(2).all(|pair| pair[0].1 < pair[1].0),
        "{asked:?}"
    );

    // On a slow machine the crowd lasts long enough for an owner to shed, and a second node keeps
    // those stripes.
    let held = held_in_eu(&cdn).await;
    assert!(
        (LENGTH..2 * LENGTH + MIB).contains(&held.iter().sum()),
        "{held:?}"
    );
    let before = origin.requests("/iso");
    cdn.get("/iso").await.is_noise(200, 1, 0..LENGTH);
    assert_eq!(origin.requests("/iso"), before);
}

#[tokio::test]
async fn a_file_larger_than_memory_passes_through_nodes_with_no_disk() {
    let origin = Origin::serving("/striped", Reply::file(1, LENGTH)).await;
    origin.serve("/sized", Reply::noise(1, LENGTH).fresh());
    origin.serve("/chunked", Reply::noise(1, LENGTH).fresh().chunked());
    let cdn = Setup::new(&origin)
        .with("cache", "memory = \"8MiB\"\ndisk = 0")
        .start()
        .await;
    for path in ["/striped", "/sized", "/chunked", "/chunked"] {
        cdn.get(path).await.is_noise(200, 1, 0..LENGTH);
    }
    assert!(cdn.stats("core-1").await.memory_bytes <= 8 * MIB);
}

#[tokio::test]
async fn a_file_replaced_between_slices_breaks_off_and_the_retry_succeeds() {
    let origin = Origin::serving("/iso", Reply::file(1, LENGTH)).await;
    let cdn = Cdn::two_regions(&origin).await;
    cdn.get("/iso").range(&(0..2 * MIB)).await;
    origin.serve("/iso", Reply::file(2, LENGTH));

    cdn.get("/iso").await.is_cut_noise(1);
    assert_eq!(cdn.total(|stats| stats.objects).await, 0);
    for node in ["eu-1", "us-1"] {
        cdn.get_at(node, "/iso").await.is_noise(200, 2, 0..LENGTH);
    }
}

#[tokio::test]
async fn a_replacement_that_shows_before_the_first_byte_costs_the_client_nothing() {
    let origin = Origin::serving("/iso", Reply::file(1, LENGTH)).await;
    let cdn = two_cores(&origin).await;
    cdn.get("/iso").range(&(0..10)).await;
    origin.serve("/iso", Reply::file(2, LENGTH));
    cdn.get("/iso")
        .range(&(3 * STRIPE..3 * STRIPE + 10))
        .await
        .is_noise(206, 2, 3 * STRIPE..3 * STRIPE + 10);
}

#[tokio::test]
async fn an_origin_that_ignores_if_range_cannot_mix_versions_either() {
    let origin = Origin::serving("/iso", Reply::file(1, LENGTH)).await;
    let cdn = two_cores(&origin).await;
    cdn.get("/iso").range(&(0..10)).await;
    origin.script("/iso", |seen| {
        let (first, last) = seen.header("range").unwrap()["bytes=".len()..]
            .split_once('-')
            .unwrap();
        let length = last.parse::<u64>().unwrap() + 1 - first.parse::<u64>().unwrap();
        Reply::status(206, &"x".repeat(length as usize))
            .etag("\"2\"")
            .header("content-range", &format!("bytes {first}-{last}/{LENGTH}"))
    });
    cdn.get("/iso").await.is_cut_noise(1);
}

#[tokio::test]
async fn without_a_strong_validator_separate_fetches_are_never_joined() {
    let origin = Origin::start().await;
    let cdn = two_cores(&origin).await;
    for (path, etag) in [("/weak", Some("W/\"same\"")), ("/none", None)] {
        // Each fetch gets other bytes, and the first is cut.
        origin.script(path, move |seen| {
            let file = Reply::file(seen.earlier as u64, 2 * STRIPE);
            let file = etag.map_or(file.clone().without("etag"), |etag| file.etag(etag));
            if seen.earlier == 0 {
                file.cut_at(STRIPE + 5)
            } else {
                file
            }
        });
        cdn.get(path).await.is_cut_noise(0);
        cdn.get(path).await.is_noise(200, 1, 0..2 * STRIPE);
        cdn.get(path)
            .range(&(STRIPE..STRIPE + 9))
            .await
            .is_noise(206, 1, STRIPE..STRIPE + 9);
        assert_eq!(origin.requests(path), 2);
    }
}

#[tokio::test]
async fn mirrors_with_different_etags_finish_a_download_from_one_of_them() {
    let first = Origin::scripted("/iso", |seen| {
        if seen.header("if-range").is_none() {
            Reply::status(503, "")
        } else {
            Reply::file(1, LENGTH).etag("\"a\"")
        }
    })
    .await;
    let second = Origin::serving("/iso", Reply::file(1, LENGTH).etag("\"b\"")).await;
    let setup = Setup::new(&first).regions(&[("eu", 2), ("core", 2)]);
    let cdn = setup
        .origin(&format!("[\"{}\", \"{}\"]", first.address, second.address))
        .start()
        .await;
    assert_eq!(
        cdn.get("/iso")
            .await
            .is_noise(200, 1, 0..LENGTH)
            .header("etag"),
        Some("\"b\"")
    );
}

#[tokio::test]
async fn an_origin_that_ignores_ranges_sends_the_file_once_and_not_for_each_slice() {
    let origin = Origin::serving("/always", Reply::file(1, LENGTH).ignoring_ranges()).await;
    origin.serve("/seek", Reply::file(1, LENGTH).ignoring_ranges());
    origin.script("/last", |seen| {
        if seen
            .header("range")
            .is_some_and(|range| range.ends_with(&(LENGTH - 1).to_string()))
        {
            Reply::file(1, LENGTH).ignoring_ranges()
        } else {
            Reply::file(1, LENGTH)
        }
    });
    let cdn = two_cores(&origin).await;

    cdn.get("/seek")
        .range(&(LENGTH - 9..LENGTH))
        .await
        .is_noise(206, 1, LENGTH - 9..LENGTH);
    assert_eq!(origin.requests("/seek"), 1);
    for (path, copies) in [("/seek", 0), ("/always", 1), ("/last", 2)] {
        let before = origin.bytes_sent();
        for _ in 0..2 {
            cdn.get(path).await.is_noise(200, 1, 0..LENGTH);
        }
        assert!(
            origin.bytes_sent() - before <= copies * (LENGTH + IN_FLIGHT),
            "{path}: {} bytes",
            origin.bytes_sent() - before
        );
    }
}

#[tokio::test]
async fn the_next_run_is_asked_for_while_the_present_one_is_still_coming() {
    // Were runs asked for one after another, a distant origin would stand idle between them.
    let origin = Origin::serving("/iso", Reply::file(1, LENGTH).pausing_at(3 * STRIPE - 1)).await;
    let cdn = two_cores(&origin).await;
    let download = cdn.get("/iso").range(&(1..LENGTH)).spawn();
    until("a later run is asked for", async || {
        origin
            .seen("/iso")
            .iter()
            .any(|seen| range_start(seen) >= 3 * STRIPE)
    })
    .await;
    origin.release();
    download.await.is_noise(206, 1, 1..LENGTH);
}

#[tokio::test]
async fn a_busy_origin_is_asked_again_after_a_pause() {
    let busy = |status| Reply::status(status, "busy").header("retry-after", "1");
    let origin = Origin::scripted("/iso", move |seen| match seen.earlier {
        2 => busy(429),
        4 => busy(503),
        _ => Reply::file(1, LENGTH),
    })
    .await;
    let cdn = two_cores(&origin).await;
    let began = std::time::Instant::now();
    cdn.get("/iso")
        .range(&(1..LENGTH))
        .await
        .is_noise(206, 1, 1..LENGTH);
    assert!(began.elapsed().as_secs() >= 1);
}

#[tokio::test]
async fn an_abandoned_download_stops_within_the_read_ahead_window() {
    let origin = Origin::serving("/striped", Reply::file(1, 3 << 30)).await;
    origin.serve("/whole", Reply::noise(1, 3 << 30).fresh());
    let cdn = two_cores(&origin).await;
    for path in ["/striped", "/whole"] {
        cdn.get(path).open().await.read_to(20 * MIB).await;
    }
    origin.until_idle().await;
    // What the client's socket took counts as read.
    let in_the_core = cdn.stats("core-1").await.disk_bytes + cdn.stats("core-2").await.disk_bytes;
    assert!(
        in_the_core <= 2 * (20 * MIB + 32 * MIB + IN_FLIGHT),
        "{} MiB",
        in_the_core / MIB
    );
}

#[tokio::test]
async fn a_live_playlist_and_an_early_404_are_kept_only_briefly() {
    let just_now = || httpdate::fmt_http_date(std::time::SystemTime::now());
    let origin = Origin::scripted("/live.m3u8", move |seen| {
        Reply::ok(&seen.earlier.to_string()).header("last-modified", &just_now())
    })
    .await;
    origin.serve("/next.ts", Reply::status(404, "not yet"));
    let cdn = Setup::new(&origin)
        .with(
            "site",
            "rule = [{ path = '*.ts', default_ttl = '1d', not_found_ttl = 1 }]",
        )
        .start()
        .await;
    cdn.get("/live.m3u8").await.is(200, "0");
    cdn.get("/next.ts").await.is(404, "not yet");
    origin.serve("/next.ts", Reply::ok("segment"));
    until("the playlist moves on", async || {
        cdn.get("/live.m3u8").await.text() == "2"
    })
    .await;
    cdn.get("/next.ts").await.is(200, "segment");
}

#[tokio::test]
async fn a_part_that_is_personal_never_joins_a_shared_object() {
    let origin = Origin::start().await;
    let cdn = two_cores(&origin).await;
    let part = STRIPE + 5..STRIPE + 50;
    for (n, (name, value)) in [
        ("cache-control", "private"),
        ("set-cookie", "a=b"),
        ("vary", "Cookie"),
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{n}");
        origin.script(&path, move |seen| match seen.header("cookie") {
            Some(_) => Reply::file(2, LENGTH).etag("\"1\"").header(name, value),
            None => Reply::file(1, LENGTH),
        });
        cdn.get(&path).range(&(0..10)).await;
        cdn.get(&path)
            .range(&part)
            .header("cookie", "user=1")
            .await
            .is_noise(206, 2, part.clone());
        cdn.get(&path)
            .range(&part)
            .await
            .is_noise(206, 1, part.clone());
    }
}

#[tokio::test]
async fn one_clients_bad_credentials_do_not_fail_another_on_the_same_slice() {
    let origin = Origin::scripted("/iso", |seen| match seen.header("authorization") {
        Some("good") => Reply::file(1, LENGTH).cache_control("public, max-age=600"),
        _ => Reply::status(401, "").held(),
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    let ask = |credentials, start| {
        cdn.get("/iso")
            .header("authorization", credentials)
            .range(&(start..start + 9))
    };
    ask("good", 0).await;
    let bad = ask("bad", STRIPE).spawn();
    origin.until_asked("/iso", 2).await;
    let hits = cdn.total(|stats| stats.hits).await;
    let good = ask("good", STRIPE).spawn();
    until("the second has the head", async || {
        cdn.total(|stats| stats.hits).await > hits
    })
    .await;
    origin.release();
    assert_eq!(bad.await.status, 401);
    good.await.is_noise(206, 1, STRIPE..STRIPE + 9);
}

#[tokio::test]
async fn a_write_drops_every_stripe_even_if_the_etag_stays() {
    let origin = Origin::serving("/iso", Reply::file(1, 3 * STRIPE)).await;
    let cdn = two_cores(&origin).await;
    cdn.get("/iso").await.is_noise(200, 1, 0..3 * STRIPE);
    origin.serve("/iso", Reply::file(2, 3 * STRIPE).etag("\"1\""));
    cdn.get("/iso").method("PUT").range(&(0..1)).await;
    cdn.get("/iso").await.is_noise(200, 2, 0..3 * STRIPE);
}

#[tokio::test]
async fn an_origin_whose_ranges_are_of_no_use_still_gets_its_file_delivered() {
    const LENGTH: u64 = 4 * STRIPE;
    let origin = Origin::start().await;
    let cdn = two_cores(&origin).await;
    let unknown_length = Reply::status(206, "x")
        .etag("\"1\"")
        .header("content-range", "bytes 0-0/*");
    for (n, ranges) in [
        Reply::status(403, ""),
        Reply::file(2, 2 * LENGTH).etag("\"1\""),
        unknown_length,
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{n}");
        origin.script(&path, move |seen| {
            if seen.header("range").is_some() {
                ranges.clone()
            } else {
                Reply::file(1, LENGTH)
            }
        });
        cdn.get(&path).await.is_noise(200, 1, 0..LENGTH);
    }

    origin.script("/restless", |seen| {
        Reply::file(1, LENGTH).etag(&format!("\"{}\"", seen.earlier))
    });
    for _ in 0..2 {
        cdn.get("/restless").await;
    }
    cdn.get("/restless").await.is_noise(200, 1, 0..LENGTH);
}

#[tokio::test]
async fn a_body_that_is_cut_again_and_again_goes_on_from_the_byte_reached() {
    let origin = Origin::scripted("/often", |seen| {
        Reply::file(1, 2 * MIB).cut_at(range_start(seen) + 700_000)
    })
    .await;
    origin.script("/hopeless", |seen| {
        Reply::file(1, 2 * MIB).cut_at(range_start(seen).max(700_000))
    });
    let cdn = Cdn::three_tiers(&origin).await;
    for _ in 0..2 {
        cdn.get("/often").await.is_noise(200, 1, 0..2 * MIB);
    }
    // A cut can cost the bytes that were still in the origin's buffer.
    assert!(
        (3..=6).contains(&origin.requests("/often")),
        "{}",
        origin.requests("/often")
    );
    cdn.get("/hopeless").await.is_cut_noise(1);
    assert!(
        origin.requests("/hopeless") <= 16,
        "{}",
        origin.requests("/hopeless")
    );
}
