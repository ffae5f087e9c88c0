//! Ranges, in every form and on every state of the cache.

use std::ops::Range;

use crate::harness::*;

#[track_caller]
fn is_part(got: &Got, seed: u64, part: Range<u64>, length: u64) {
    assert_eq!(
        got.header("content-range").unwrap_or_default(),
        format!("bytes {}-{}/{length}", part.start, part.end - 1),
        "{}",
        got.status
    );
    got.is_noise(206, seed, part);
}

#[track_caller]
fn is_multipart(got: &Got, seed: u64, parts: &[Range<u64>], length: u64) {
    let boundary = got
        .header("content-type")
        .unwrap()
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let mut expected = Vec::new();
    for part in parts {
        expected.extend(
            format!(
                "--{boundary}\r\nContent-Range: bytes {}-{}/{length}\r\n\r\n",
                part.start,
                part.end - 1
            )
            .bytes(),
        );
        expected.extend_from_slice(&noise(seed, part.clone()));
        expected.extend(b"\r\n");
    }
    expected.extend(format!("--{boundary}--\r\n").bytes());
    assert!(
        got.status == 206 && !got.was_cut && got.body == expected,
        "wrong parts for {parts:?}"
    );
}

#[tokio::test]
async fn sizes_at_every_boundary_are_exact() {
    let origin = Origin::start().await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 2), ("core", 2)])
        .start()
        .await;
    for length in [1, 64 * KIB, SLICE, STRIPE]
        .into_iter()
        .flat_map(|edge| edge - 1..=edge + 1)
    {
        origin.serve("*", Reply::file(1, length));
        let whole_first = format!("/whole/{length}");
        let range_first = format!("/range/{length}");
        for _ in 0..2 {
            cdn.get(&whole_first).await.is_noise(200, 1, 0..length);
            let past_the_end = cdn
                .get(&range_first)
                .header("range", &format!("bytes={length}-"))
                .await;
            assert_eq!(
                past_the_end.is(416, "").header("content-range").unwrap(),
                format!("bytes */{length}")
            );
        }
        if length > 0 {
            is_part(
                &cdn.get(&range_first).header("range", "bytes=-1").await,
                1,
                length - 1..length,
                length,
            );
        }
        cdn.get(&range_first).await.is_noise(200, 1, 0..length);
    }
}

#[tokio::test]
async fn several_ranges_come_as_multipart_up_to_a_cap() {
    let origin = Origin::serving("/small", Reply::file(1, 1000)).await;
    origin.serve("/large", Reply::file(1, 40 * MIB));
    let cdn = Cdn::three_tiers(&origin).await;
    for _ in 0..2 {
        is_multipart(
            &cdn.get("/small").header("range", "bytes=-10,0-9").await,
            1,
            &[990..1000, 0..10],
            1000,
        );
        let across = format!("bytes=-10, {}-{}, 0-0", STRIPE - 5, STRIPE + 4);
        is_multipart(
            &cdn.get("/large").header("range", &across).await,
            1,
            &[40 * MIB - 10..40 * MIB, STRIPE - 5..STRIPE + 5, 0..1],
            40 * MIB,
        );
    }
    is_part(
        &cdn.get("/small").header("range", "bytes=0-499,0-,1-").await,
        1,
        0..1000,
        1000,
    );
    let too_many: Vec<String> = (0..65).map(|n| format!("{0}-{0}", n * 2)).collect();
    cdn.get("/small")
        .header("range", &format!("bytes={}", too_many.join(",")))
        .await
        .is_noise(200, 1, 0..1000);
}

#[tokio::test]
async fn an_old_or_weak_if_range_gets_the_whole() {
    let origin = Origin::serving("*", Reply::file(1, 3 * MIB)).await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (n, tag) in ["\"0\"", "W/\"1\"", "Tue, 14 Nov 2023 22:13:20 GMT"]
        .into_iter()
        .enumerate()
    {
        cdn.get(&format!("/{n}"))
            .range(&(5..10))
            .header("if-range", tag)
            .await
            .is_noise(200, 1, 0..3 * MIB);
    }
    is_part(
        &cdn.get("/0")
            .range(&(5..10))
            .header("if-range", "\"1\"")
            .await,
        1,
        5..10,
        3 * MIB,
    );
}

#[tokio::test]
async fn a_range_on_an_expired_object_follows_the_origin() {
    const LENGTH: u64 = 20 * MIB;
    let part = STRIPE + 5..STRIPE + 50;
    let origin = Origin::serving("*", Reply::file(1, LENGTH).expired()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    for path in ["/same", "/new", "/gone"] {
        cdn.get(path).await.is_noise(200, 1, 0..LENGTH);
    }
    origin.serve("/same", Reply::file(1, LENGTH));
    origin.serve("/new", Reply::file(2, LENGTH + 1));
    origin.serve("/gone", Reply::status(404, "gone"));

    let before = origin.requests("/same");
    is_part(
        &cdn.get("/same").range(&part).await,
        1,
        part.clone(),
        LENGTH,
    );
    cdn.get("/same").await.is_noise(200, 1, 0..LENGTH);
    assert_eq!(origin.requests("/same"), before + 1);
    is_part(
        &cdn.get("/new").range(&part).await,
        2,
        part.clone(),
        LENGTH + 1,
    );
    cdn.get("/gone").range(&part).await.is(404, "gone");
}

#[tokio::test]
async fn a_cold_seek_to_the_end_of_a_huge_file_costs_two_small_requests() {
    const LENGTH: u64 = 10 << 30;
    let origin = Origin::serving("/film", Reply::file(1, LENGTH)).await;
    let cdn = Cdn::two_regions(&origin).await;
    is_part(
        &cdn.get("/film").header("range", "bytes=-1000").await,
        1,
        LENGTH - 1000..LENGTH,
        LENGTH,
    );
    assert_eq!(
        (origin.requests("/film"), origin.bytes_sent()),
        (2, 2 * SLICE)
    );
}

#[tokio::test]
async fn ranges_of_what_is_not_stored_are_still_exact() {
    let origin =
        Origin::serving("/private", Reply::file(1, 3 * MIB).cache_control("private")).await;
    origin.serve("/weak", Reply::file(1, 1 << 30).etag("W/\"1\""));
    origin.serve("/whole", Reply::noise(1, 3 * MIB).cache_control("no-store"));
    let cdn = Cdn::three_tiers(&origin).await;
    for _ in 0..2 {
        is_part(
            &cdn.get("/private").range(&(2 * MIB..2 * MIB + 9)).await,
            1,
            2 * MIB..2 * MIB + 9,
            3 * MIB,
        );
        is_part(
            &cdn.get("/weak").header("range", "bytes=-9").await,
            1,
            (1 << 30) - 9..1 << 30,
            1 << 30,
        );
    }
    is_part(
        &cdn.get("/whole").range(&(MIB..MIB + 9)).await,
        1,
        MIB..MIB + 9,
        3 * MIB,
    );
    assert_eq!(cdn.total(|stats| stats.objects).await, 0);
}

#[tokio::test]
async fn random_ranges_on_random_cache_states_match_the_origin() {
    let mut random = fastrand::Rng::with_seed(4);
    for cache in [
        "memory = \"16MiB\"\ndisk = \"48MiB\"",
        "memory = \"48MiB\"\ndisk = 0",
    ] {
        let origin = Origin::start().await;
        let files = [
            (Reply::file(0, 70 * MIB + 3), 70 * MIB + 3),
            (Reply::file(1, 2 * STRIPE), 2 * STRIPE),
            (Reply::file(2, 3 * MIB).expired(), 3 * MIB),
            (Reply::file(3, 5 * MIB + 1).etag("W/\"3\""), 5 * MIB + 1),
            (Reply::file(4, 18 * MIB).ignoring_ranges(), 18 * MIB),
            (Reply::noise(5, 2 * MIB + 9).fresh(), 2 * MIB + 9),
            (Reply::file(6, 9000), 9000),
        ];
        files
            .iter()
            .enumerate()
            .for_each(|(seed, (reply, _))| origin.serve(&format!("/{seed}"), reply.clone()));
        let cdn = Setup::new(&origin)
            .regions(&[("eu", 3), ("core", 2)])
            .with("cache", cache)
            .start()
            .await;

        for _ in 0..40 {
            let mut round = Vec::new();
            for _ in 0..4 {
                let seed = random.usize(..files.len());
                let length = files[seed].1;
                let near_a_boundary =
                    (random.u64(..=length / SLICE) * SLICE + random.u64(..3)).saturating_sub(1);
                let start = if random.bool() {
                    near_a_boundary
                } else {
                    random.u64(..length)
                }
                .min(length - 1);
                let part =
                    start..length.min(start + 1 + random.u64(..1 << random.clone().u32(..24)));
                let call = cdn.get_at(cdn.edges()[random.usize(..3)], &format!("/{seed}"));
                let (call, part) = match random.u8(..8) {
                    0 if length - start < 20 * MIB => (
                        call.header("range", &format!("bytes={start}-")),
                        start..length,
                    ),
                    1 => (
                        call.header("range", &format!("bytes=-{}", part.end - part.start)),
                        length - (part.end - part.start)..length,
                    ),
                    _ => (call.range(&part), part),
                };
                round.push((call.spawn(), seed as u64, part, length));
            }
            for (got, seed, part, length) in round {
                is_part(&got.await, seed, part, length);
            }
        }
    }
}

#[tokio::test]
async fn a_range_of_a_body_of_unknown_length_is_exact_once_that_is_known() {
    let origin = Origin::serving("/a", Reply::noise(1, 2 * MIB).fresh().chunked()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let cold = cdn.get("/a").header("range", "bytes=-9").await;
    // If the body is slow to end, the whole of it is the answer.
    if cold.status == 200 {
        _ = cold.is_noise(200, 1, 0..2 * MIB)
    } else {
        is_part(&cold, 1, 2 * MIB - 9..2 * MIB, 2 * MIB)
    }
    is_part(
        &cdn.get("/a").range(&(MIB - 1..MIB + 1)).await,
        1,
        MIB - 1..MIB + 1,
        2 * MIB,
    );
    assert_eq!(origin.requests("/a"), 1);
}
