//! A transfer that has begun ends with the right bytes, whatever the origin does to its ranges and
//! codings.

use crate::harness::*;

#[tokio::test]
async fn a_206_whose_length_or_coding_disagrees_is_never_used() {
    const LENGTH: u64 = STRIPE + 3 * MIB;
    let origin = Origin::start().await;
    let cdn = Cdn::three_tiers(&origin).await;
    let garblings: [fn(u64) -> Reply; 5] = [
        |size| Reply::noise(9, size / 3).header("content-encoding", "gzip"),
        |size| {
            Reply::noise(9, size / 3)
                .header("content-encoding", "gzip")
                .chunked()
        },
        |size| Reply::noise(9, size - 1),
        |size| Reply::noise(9, size + 1).chunked(),
        |size| Reply::noise(9, size).header("content-encoding", "gzip"),
    ];
    for (n, garble) in garblings.into_iter().enumerate() {
        let script = move |seen: &Seen| match seen.part(LENGTH) {
            None => Reply::file(1, LENGTH),
            Some(part) => {
                let range = format!("bytes {}-{}/{LENGTH}", part.start, part.end - 1);
                garble(part.end - part.start)
                    .with_status(206)
                    .etag("\"1\"")
                    .fresh()
                    .header("content-range", &range)
            }
        };
        let get = |path: &str| cdn.get(path).header("accept-encoding", "gzip");
        let whole_first = format!("/whole/{n}");
        let range_first = format!("/range/{n}");
        origin.script(&whole_first, script);
        get(&whole_first).await.is_noise(200, 1, 0..LENGTH);
        // With no head to compare it with, the last is just what a range of a compressed file looks
        // like.
        if n < 4 {
            origin.script(&range_first, script);
            get(&range_first)
                .range(&(0..100))
                .await
                .is_noise(206, 1, 0..100);
            get(&range_first).await.is_noise(200, 1, 0..LENGTH);
            assert_eq!(origin.requests(&range_first), 2);
        }
    }
}

#[tokio::test]
async fn missing_slices_are_asked_for_in_the_coding_of_the_stored_version() {
    // As nginx does with `gzip on`: no `Vary`, a weak ETag, and no ranges of what it compresses.
    let origin = Origin::scripted("/data.json", |seen| {
        if seen.accepts_gzip() {
            Reply::noise(9, MIB)
                .fresh()
                .etag("W/\"1\"")
                .header("content-encoding", "gzip")
                .chunked()
        } else {
            Reply::file(1, 5 * MIB)
        }
    })
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    cdn.get("/data.json")
        .range(&(0..100))
        .await
        .is_noise(206, 1, 0..100);
    let got = cdn
        .get("/data.json")
        .header("accept-encoding", "gzip, br")
        .await;
    assert_eq!(
        got.is_noise(200, 1, 0..5 * MIB).header("content-encoding"),
        None
    );
}

#[tokio::test]
async fn a_transfer_coding_that_was_not_asked_for_gives_502() {
    let origin = Origin::serving(
        "/a",
        Reply::ok("zipped")
            .fresh()
            .chunked()
            .header("transfer-encoding", "gzip, chunked"),
    )
    .await;
    let cdn = Cdn::three_tiers(&origin).await;
    assert_eq!(
        cdn.get("/a").await.says(502, "not valid HTTP").steps()[0],
        "fwd=uri-miss; detail=origin-malformed"
    );
}

#[tokio::test]
async fn a_new_client_does_not_join_an_expired_fill_that_a_slow_one_holds_open() {
    const LENGTH: u64 = 200 * MIB;
    let origin = Origin::serving("/a", Reply::noise(1, LENGTH).expired()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let mut slow = cdn.get("/a").open().await;
    slow.read_to(1).await;
    once_settled(|| origin.bytes_sent()).await;
    origin.serve("/a", Reply::noise(2, MIB).fresh());

    cdn.get("/a").await.is_noise(200, 2, 0..MIB);
    slow.finish().await.is_noise(200, 1, 0..LENGTH);
    cdn.get("/a").await.is_noise(200, 2, 0..MIB);
}

#[tokio::test]
async fn a_slow_fetch_does_not_replace_what_a_later_one_has_stored() {
    let origin = Origin::start().await;
    let cdn = Setup::new(&origin)
        .with("site", "obey_client_no_cache = true")
        .start()
        .await;
    for (n, slow) in [
        Reply::noise(1, 3 * MIB).pausing_at(MIB),
        Reply::noise(1, 100).held(),
    ]
    .into_iter()
    .enumerate()
    {
        let path = format!("/{n}");
        origin.serve(&path, slow.fresh());
        origin.hold_again();
        let first = cdn.get(&path).spawn();
        origin.until_asked(&path, 1).await;
        origin.serve(&path, Reply::ok("v2").fresh());
        cdn.get(&path)
            .header("cache-control", "no-cache")
            .await
            .is(200, "v2");
        origin.release();

        assert_eq!(first.await.body[..100], noise(1, 0..100));
        cdn.all_give(&path, "v2").await;
        cdn.get_at("core-1", &path).await.is(200, "v2");
    }
}

#[tokio::test]
async fn a_download_outlasts_a_purge_and_its_space_is_freed_afterwards() {
    const LENGTH: u64 = 60 * MIB;
    for cache in ["", "disk = 0"] {
        let origin = Origin::serving("/a", Reply::file(1, LENGTH).etag("W/\"1\"")).await;
        let cdn = Setup::new(&origin).with("cache", cache).start().await;
        let owner = cdn.owner("eu", "/a");
        let stored = async |node: &str| {
            let stats = cdn.stats(node).await;
            stats.disk_bytes + stats.memory_bytes
        };
        cdn.get("/a").await.is_noise(200, 1, 0..LENGTH);
        let mut download = cdn.get("/a").open().await;
        download.read_to(1).await;

        origin.serve("/a", Reply::ok("new"));
        cdn.purge("/a").await;
        cdn.get("/a").await.is(200, "new");
        until("the purge has been swept", async || {
            stored("core-1").await < LENGTH / 2
                && cdn.stats(&owner).await.disk_records <= LENGTH / MIB
        })
        .await;
        download.finish().await.is_noise(200, 1, 0..LENGTH);
        until("its space is free", async || stored(&owner).await < 2 * MIB).await;
    }
}

#[tokio::test]
async fn a_download_that_cannot_be_resumed_outlasts_a_full_disk() {
    const LENGTH: u64 = 30 * MIB;
    let origin = Origin::serving("/a", Reply::file(1, LENGTH).etag("W/\"1\"")).await;
    origin.serve("*", Reply::file(2, 8 * MIB));
    let cdn = Setup::new(&origin)
        .one_node()
        .with("cache", "disk = '64MiB'")
        .start()
        .await;
    cdn.get("/a").await;
    let mut download = cdn.get("/a").open().await;
    download.read_to(1).await;
    for n in 0..3 * 16 {
        cdn.get(&format!("/{}", n / 3)).await;
    }
    download.finish().await.is_noise(200, 1, 0..LENGTH);
}

#[tokio::test]
async fn an_object_that_can_only_be_fetched_whole_is_stored_without_a_reader() {
    const LENGTH: u64 = 40 * MIB;
    let origin = Origin::start().await;
    let setup = Setup::new(&origin).with("cache", "memory = '32MiB'");
    let cdn = setup.start().await;
    let while_revalidating = "max-age=600, stale-while-revalidate=600";
    for (path, is_chunked) in [("/sized", false), ("/chunked", true)] {
        let version = |seed| {
            if is_chunked {
                Reply::noise(seed, LENGTH).chunked()
            } else {
                Reply::noise(seed, LENGTH)
            }
        };
        origin.serve(
            path,
            version(1)
                .etag("\"1\"")
                .expired()
                .cache_control(while_revalidating),
        );
        cdn.get(path).await.is_noise(200, 1, 0..LENGTH);
        origin.serve(
            path,
            version(2).etag("\"2\"").cache_control(while_revalidating),
        );
        until("it has been refreshed", async || {
            cdn.get(path).method("HEAD").await.header("etag") == Some("\"2\"")
        })
        .await;
        cdn.get(path).await.is_noise(200, 2, 0..LENGTH);
        assert_eq!(origin.requests(path), 2);
    }

    origin.serve("/left", Reply::noise(3, 3 * LENGTH).fresh());
    let objects = cdn.total(|stats| stats.objects).await;
    drop(cdn.get("/left").open().await);
    until("both owners have it", async || {
        cdn.total(|stats| stats.objects).await == objects + 2
    })
    .await;
    cdn.get("/left").await.is_noise(200, 3, 0..3 * LENGTH);
    assert_eq!(origin.requests("/left"), 1);
}
