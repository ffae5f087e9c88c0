//! `ringcdn warm`.

use crate::harness::*;

async fn is_in_region(cdn: &Cdn, region: &str, path: &str) -> bool {
    cdn.get_at(&cdn.owner(region, path), path)
        .header("accept-encoding", "gzip, deflate, br, zstd")
        .await
        .steps()
        == ["hit"]
}

#[tokio::test]
async fn urls_and_lists_fill_the_chosen_regions_with_every_stripe_and_coding() {
    let origin = Origin::serving(
        "*",
        Reply::ok("page").fresh().header("vary", "Accept-Encoding"),
    )
    .await;
    origin.serve("/iso", Reply::file(1, 40 * MIB));
    let mut cdn = Cdn::two_regions(&origin).await;
    std::fs::write(
        cdn.folder.path().join("list.txt"),
        "\u{feff}# pages\r\n\r\n/a\r\n\"WWW.cdn.test/b,c\" \r\n",
    )
    .unwrap();

    let warmed = cdn
        .run(&[
            "warm",
            "http://www.cdn.test/iso",
            "list.txt",
            "--region",
            "us",
            "--json",
        ])
        .await;
    assert_eq!(
        (warmed.code, warmed.json()["warmed"].as_u64()),
        (0, Some(3)),
        "{warmed:?}"
    );
    assert!(
        is_in_region(&cdn, "us", "/a").await
            && is_in_region(&cdn, "us", "/b,c").await
            && !is_in_region(&cdn, "eu", "/a").await
    );
    let before = origin.requests("*");
    cdn.kill("core-1").await;
    cdn.kill("core-2").await;
    cdn.get_at("us-1", "/iso")
        .await
        .is_noise(200, 1, 0..40 * MIB);
    assert_eq!(origin.requests("*"), before);
}

#[tokio::test]
async fn a_playlist_brings_all_that_it_lists() {
    let origin = Origin::serving("*", Reply::ok("media").fresh()).await;
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,URI=\"/audio.m3u8\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhigh/index.m3u8?v=1\n";
    let index = "#EXTM3U\n#EXT-X-MAP:URI=\"init.mp4\"\n#EXTINF:2,\n0.ts\n#EXTINF:2,\n../1.ts\n#EXTINF:2,\nhttp://ads.example/2.ts\n";
    origin.serve("/show/master.m3u8", Reply::ok(master).fresh());
    origin.serve(
        "/show/high/index.m3u8",
        Reply::ok(&format!("{index}{}", "# padding\n".repeat(10_000))).fresh(),
    );
    let cdn = Cdn::two_regions(&origin).await;

    let warmed = cdn.run(&["warm", "/show/master.m3u8"]).await;
    assert!(
        warmed.code == 0
            && warmed.stdout.starts_with("Warmed 6 URLs in eu, us")
            && warmed.stderr.contains("ads.example"),
        "{warmed:?}"
    );
    for path in [
        "/audio.m3u8",
        "/show/high/init.mp4",
        "/show/high/0.ts",
        "/show/1.ts",
    ] {
        assert!(
            is_in_region(&cdn, "eu", path).await && is_in_region(&cdn, "us", path).await,
            "{path}"
        );
    }
    assert_eq!(origin.requests("*"), 6);
}

#[tokio::test]
async fn what_cannot_be_warmed_is_named() {
    let origin = Origin::serving("/private", Reply::ok("x").cache_control("private")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    for (args, code, words) in [
        (
            &["warm", "/private"][..],
            1,
            "/private in eu: it is not stored: private",
        ),
        (&["warm", "/missing"], 1, "404 Not Found"),
        (
            &["warm", "other.test/a"],
            1,
            "no site has the host \"other.test\"",
        ),
        (&["warm", "/a", "--region", "mars"], 2, "no region \"mars\""),
        (
            &["warm", "--file", "nowhere.txt"],
            2,
            "cannot read nowhere.txt",
        ),
    ] {
        let failed = cdn.run(args).await;
        assert!(
            failed.code == code && failed.stderr.contains(words),
            "{failed:?}"
        );
    }
}
