//! Nodes die and freeze behind a client's entry node, and the client does not notice.

use rustix::process::Signal;
use tokio::net::TcpListener;

use crate::harness::*;

#[tokio::test]
async fn a_download_outlives_every_node_behind_its_entry_node() {
    const LENGTH: u64 = 6 * STRIPE;
    let origin = Origin::serving("/f", Reply::file(1, LENGTH)).await;
    for signal in [Signal::KILL, Signal::STOP] {
        let cdn = Setup::new(&origin)
            .regions(&[("eu", 3), ("core", 2)])
            .noticing_failures()
            .start()
            .await;
        let mut victims = cdn.owners("eu", "/f");
        let mut download = cdn.get("/f").open().await;
        victims.pop();
        victims.extend(cdn.owners("core", "/f"));
        for (victim, turn) in victims.iter().zip(0..) {
            download.read_to(MIB + turn * STRIPE / 2).await;
            cdn.signal(victim, signal);
        }
        download.finish().await.is_noise(200, 1, 0..LENGTH);
    }
}

#[tokio::test]
async fn a_body_with_no_validator_resumes_from_the_core_when_its_owners_die() {
    const LENGTH: u64 = 3 * MIB;
    let whole = Reply::noise(1, LENGTH).fresh().pausing_at(MIB + 5);
    for reply in [whole.clone(), whole.chunked()] {
        let origin = Origin::serving("/f", reply).await;
        let mut cdn = Setup::new(&origin)
            .regions(&[("eu", 4), ("core", 1)])
            .start()
            .await;
        let owners = cdn.owners("eu", "/f");
        let mut download = cdn.get("/f").open().await;
        download.read_to(MIB + 5).await;
        for owner in &owners[..3] {
            cdn.kill(owner).await;
        }
        origin.release();
        download.finish().await.is_noise(200, 1, 0..LENGTH);
        assert_eq!(origin.requests("/f"), 1);
    }
}

#[tokio::test]
async fn an_uncacheable_download_resumes_under_its_validator_and_never_mixes_versions() {
    let private = |seed| Reply::file(seed, 2 * MIB).cache_control("no-store");
    for is_replaced in [false, true] {
        let origin = Origin::serving("/f", private(1).pausing_at(MIB)).await;
        let mut cdn = Cdn::three_tiers(&origin).await;
        let mut download = cdn.get("/f").open().await;
        download.read_to(MIB).await;
        origin.serve("/f", private(1 + u64::from(is_replaced)));
        cdn.kill("core-1").await;
        match download.finish().await {
            got if is_replaced => got.is_cut_noise(1),
            got => assert_eq!(got.is_noise(200, 1, 0..2 * MIB).status, 200),
        }
        assert_eq!(
            origin.last("/f").header("range"),
            Some("bytes=1048576-2097151")
        );
    }
}

#[tokio::test]
async fn with_the_core_gone_a_crowd_costs_one_fetch_for_each_region_or_for_the_next_parent() {
    let origin = Origin::serving("*", Reply::ok("x").fresh().held()).await;
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("us", 2), ("core", 2)])
        .write();
    cdn.rewrite(|text| {
        text.replace("[\"core\"]", "[\"core\", \"spare\"]")
            + "[[region]]\nname = 'spare'\ntier = 'core'\n"
    });
    cdn.add_node("spare", "spare-1");
    cdn.start_all().await;
    for (victims, url, fetches) in [
        (&["core-1", "core-2"][..], "/a", 1),
        (&["spare-1"], "/b", 2),
    ] {
        for victim in victims {
            cdn.kill(victim).await;
        }
        origin.hold_again();
        let crowd = cdn.crowd(100, url);
        until("the crowd waits", async || {
            cdn.total(|stats| stats.waiting).await >= 100
        })
        .await;
        origin.release();
        assert!(crowd.await.iter().all(|got| got.text() == "x"));
        assert_eq!(origin.requests(url), fetches);
    }
}

#[tokio::test]
async fn a_frozen_owner_or_core_fails_no_request() {
    let origin = Origin::serving("*", Reply::ok("x").cache_control("no-store")).await;
    let cdn = Setup::new(&origin)
        .with_mapper()
        .noticing_failures()
        .start()
        .await;
    let owner = cdn.owner("eu", "/a");
    cdn.get("/a").await.is(200, "x");
    cdn.signal(&owner, Signal::STOP);
    let write = cdn.get("/a").method("POST").body("form").spawn();
    assert!(
        !cdn.get("/a")
            .await
            .is(200, "x")
            .touched()
            .contains(&&*owner)
    );
    write.await.is(200, "x");
    cdn.signal("core-1", Signal::STOP);
    assert_eq!(
        cdn.get("/a").await.is(200, "x").touched(),
        [cdn.entry("/a")]
    );
}

#[tokio::test]
async fn a_peer_that_says_hello_and_answers_no_request_is_trusted_again_only_after_a_success() {
    let origin = Origin::serving("*", Reply::ok("x")).await;
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 1), ("core", 1)])
        .write();
    // As a mapper under its own file, the core trades heartbeats but leaves its peer port to the
    // test.
    let as_mapper = cdn.folder.path().join("mapper.toml");
    std::fs::write(
        &as_mapper,
        std::fs::read_to_string(&cdn.file)
            .unwrap()
            .replace("region = \"core\"", "mapper = true"),
    )
    .unwrap();
    let mute = TcpListener::bind(cdn.address("core-1", cdn.config().ports.peer))
        .await
        .unwrap();
    cdn.start_with("core-1", &as_mapper, "").await;
    cdn.start("eu-1").await;

    assert_eq!(cdn.get("/a").await.is(200, "x").touched(), ["eu-1"]);
    for _ in 0..5 {
        assert_eq!(cdn.get("/a").await.is(200, "x").touched(), ["eu-1"]);
    }
    assert_eq!(cdn.stats("eu-1").await.peer_requests, 1);

    drop(mute);
    cdn.kill("core-1").await;
    cdn.start("core-1").await;
    until("the core is used again", async || {
        cdn.get("/a").await.touched() == ["core-1", "eu-1"]
    })
    .await;
}

#[tokio::test]
async fn a_slow_or_failing_origin_is_not_blamed_on_the_peers_before_it() {
    let origin = Origin::serving("/slow", Reply::ok("x").held()).await;
    origin.serve("/broken", Reply::status(503, "busy"));
    let cdn = Setup::new(&origin)
        .with("site", "first_byte_timeout = 5")
        .start()
        .await;
    for (url, status) in [("/slow", 504), ("/broken", 503)] {
        let got = cdn.get(url).await;
        assert_eq!(
            (got.status, got.touched().len(), origin.requests(url)),
            (status, 3, 1)
        );
    }
    assert!(
        cdn.edges()
            .iter()
            .all(|node| !cdn.log(node).contains("passing over"))
    );
}

#[tokio::test]
async fn with_three_replicas_two_losses_cost_no_refetch() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    origin.serve("/striped", Reply::file(1, 2 * STRIPE + 5));
    origin.serve("/whole", Reply::noise(2, 2 * MIB).fresh().chunked());
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 5)])
        .with("eu", "replicas = 3")
        .start()
        .await;
    let fetch_all = async |cdn: &Cdn| {
        for n in 0..50 {
            cdn.get_at("eu-1", &format!("/{n}")).await.is(200, "x");
        }
        cdn.get_at("eu-1", "/striped")
            .await
            .is_noise(200, 1, 0..2 * STRIPE + 5);
        cdn.get_at("eu-1", "/whole")
            .await
            .is_noise(200, 2, 0..2 * MIB);
    };
    fetch_all(&cdn).await;
    until("the replicas are made", async || {
        cdn.total(|stats| stats.unreplicated).await == 0
    })
    .await;
    assert_eq!(
        cdn.total(|stats| stats.objects - stats.hot_copies).await,
        3 * 52
    );

    let fetches = origin.requests("*");
    for victim in cdn
        .owners("eu", "/striped")
        .iter()
        .filter(|node| *node != "eu-1")
        .take(2)
    {
        cdn.kill(victim).await;
    }
    fetch_all(&cdn).await;
    assert_eq!(origin.requests("*"), fetches);
}

#[tokio::test]
async fn a_write_reaches_the_replicas_so_that_no_peek_brings_the_old_copy_back() {
    let origin = Origin::scripted("/a", |seen| Reply::ok(&seen.earlier.to_string()).fresh()).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3)])
        .with("eu", "replicas = 2")
        .start()
        .await;
    cdn.get("/a").await.is(200, "0");
    until("the replica is made", async || {
        cdn.total(|stats| stats.objects).await == 2
    })
    .await;
    cdn.get("/a").method("PUT").await.is(200, "1");
    cdn.get("/a").await.is(200, "2");
}

#[tokio::test]
async fn an_overloaded_owners_excess_goes_to_the_next_node_which_fills_from_it() {
    // Too large for a hot copy in so little memory, so each request goes to the owner.
    let origin = Origin::serving("/f", Reply::file(1, 4 * MIB)).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 4)])
        .with("cache", "memory = \"16MiB\"")
        .start()
        .await;
    let owners = cdn.owners("eu", "/f");
    cdn.get("/f").await.is_noise(200, 1, 0..4 * MIB);
    until("the next node serves another's client", async || {
        let calls = [2, 3].map(|entry| cdn.get_at(&owners[entry], "/f").spawn());
        let all = futures_util::future::join_all(calls).await;
        all.iter().any(|got| {
            got.is_noise(200, 1, 0..4 * MIB)
                .cache_status()
                .starts_with(&format!("{}; hit", owners[1]))
        })
    })
    .await;
    assert_eq!(origin.requests("/f"), 1);
}
