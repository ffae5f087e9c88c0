//! Purging while nodes are away.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

/// With `/a` and `/spared` on the disks of two regions of one node each.
async fn filled(setup: impl FnOnce(Setup) -> Setup) -> (Origin, Cdn) {
    let origin = Origin::serving("*", Reply::ok("old").fresh()).await;
    let cdn = setup(Setup::new(&origin).regions(&[("eu", 1), ("us", 1)]))
        .start()
        .await;
    cdn.all_give("/a", "old").await;
    cdn.all_give("/spared", "old").await;
    until("all is on disk", async || {
        cdn.total(|stats| stats.disk_records).await == 4
    })
    .await;
    origin.serve("*", Reply::ok("new").fresh());
    (origin, cdn)
}

async fn until_caught_up(cdn: &Cdn, node: &str) {
    until("it has caught up", async || {
        cdn.stats(node).await.purges.is_caught_up
    })
    .await;
}

#[tokio::test]
async fn a_node_that_was_down_applies_the_purge_before_it_serves_and_keeps_the_rest() {
    let (_origin, mut cdn) = filled(|setup| setup).await;
    cdn.kill("eu-1").await;
    assert_eq!(cdn.purge("/a").await["down"], json!(["eu-1"]));
    cdn.start("eu-1").await;
    cdn.all_give("/a", "new").await;
    until_caught_up(&cdn, "eu-1").await;
    cdn.all_give("/spared", "old").await;
}

#[tokio::test]
async fn after_everything_restarts_no_old_store_is_used_until_all_have_been_heard() {
    let (_origin, mut cdn) = filled(|setup| setup).await;
    cdn.kill("eu-1").await;
    cdn.purge("/a").await;
    cdn.kill("us-1").await;
    assert_eq!(cdn.run(&["purge", "/spared"]).await.code, 1);
    cdn.start("eu-1").await;
    cdn.all_give("/a", "new").await;
    assert!(
        cdn.run(&["status"])
            .await
            .stdout
            .contains("until it has the purges of us-1")
    );
    until("it is ready anyway", async || {
        Call::new(cdn.address("eu-1", 17500), "/ready").await.status == 200
    })
    .await;

    cdn.start("us-1").await;
    for node in ["eu-1", "us-1"] {
        until_caught_up(&cdn, node).await;
    }
    cdn.all_give("/a", "new").await;
    cdn.all_give("/spared", "old").await;
}

#[tokio::test]
async fn a_frozen_node_asks_round_before_it_serves_again() {
    let (_origin, cdn) = filled(Setup::noticing_failures).await;
    cdn.signal("eu-1", Signal::STOP);
    assert_eq!(cdn.purge("/a").await["down"], json!(["eu-1"]));
    let mut waiting =
        Raw::sending(cdn.http("eu-1"), "GET /a HTTP/1.1\nHost: www.cdn.test\n\n").await;
    cdn.signal("eu-1", Signal::CONT);
    let head = waiting.read_head().await;
    assert!(head.contains("fwd=uri-miss"), "{head}");
}

#[tokio::test]
async fn a_node_that_counts_as_up_and_does_not_confirm_fails_the_purge() {
    let (_origin, cdn) = filled(|setup| setup).await;
    cdn.signal("us-1", Signal::STOP);
    let run = cdn.run(&["purge", "/a"]).await;
    assert!(
        run.code == 1 && run.stderr.contains("us-1 has not confirmed"),
        "{run:?}"
    );
}

#[tokio::test]
async fn an_edge_that_hears_before_the_core_does_not_refill_from_it() {
    let origin = Origin::counting().await;
    let setup = Setup::new(&origin).regions(&[("eu", 1), ("us", 1), ("za", 1), ("core", 1)]);
    let mut cdn = setup
        .with("cluster", "admin_token = 'a-token-for-the-tests'")
        .write();
    // Only the files of us-1 and the core lack each other, so the purge cannot go straight between
    // them.
    let whole = fs::read_to_string(&cdn.file).unwrap();
    for (node, without) in [
        ("core-1", "us-1"),
        ("us-1", "core-1"),
        ("eu-1", "nobody"),
        ("za-1", "nobody"),
    ] {
        let is_kept = |part: &&str| !part.starts_with(&format!("node]]\nname = \"{without}\""));
        let file = cdn.folder.path().join(format!("{node}.toml"));
        fs::write(
            &file,
            whole
                .split("[[")
                .filter(is_kept)
                .collect::<Vec<_>>()
                .join("[["),
        )
        .unwrap();
        cdn.start_with(node, &file, "").await;
    }
    // Nor does us-1 have eu-1 pass it on, while it waits for a frozen node.
    cdn.signal("za-1", Signal::STOP);
    for round in 0..10 {
        cdn.get_at("eu-1", "/a").await.is(200, &format!("v{round}"));
        let purge = cdn
            .get_at("us-1", "/a")
            .method("PURGE")
            .header("authorization", "Bearer a-token-for-the-tests");
        tokio::spawn(async move { purge.await });
        until("the edge has it", async || {
            cdn.stats("eu-1").await.purges.count > round
        })
        .await;
    }
}

#[tokio::test]
async fn a_frozen_node_does_not_use_its_store_while_it_reads_a_backlog() {
    let (_origin, cdn) = filled(Setup::noticing_failures).await;
    cdn.signal("eu-1", Signal::STOP);
    let list: String = (0..90_000).map(|n| format!("{n}\n")).collect();
    fs::write(cdn.folder.path().join("tags"), list).unwrap();
    cdn.purge("--tag-file tags").await;
    cdn.purge("/a").await;
    cdn.signal("eu-1", Signal::CONT);
    until("it has read them all", async || {
        cdn.get_at("eu-1", "/a").await.is(200, "new");
        cdn.stats("eu-1").await.purges.count > 90_000
    })
    .await;
    until("it uses its store again", async || {
        cdn.get_at("eu-1", "/spared").await.text() == "old"
    })
    .await;
}

#[tokio::test]
async fn a_node_that_cannot_write_its_log_confirms_with_a_warning() {
    let (_origin, cdn) = filled(|setup| setup).await;
    let log = cdn.data_folder("eu-1").join("purges");
    fs::remove_file(&log).unwrap();
    fs::create_dir(&log).unwrap();
    let run = cdn.run(&["purge", "/a"]).await;
    assert!(
        run.code == 0
            && run
                .stderr
                .contains("warning: eu-1 has applied the purge, but"),
        "{run:?}"
    );
    cdn.all_give("/a", "new").await;
}

#[tokio::test]
async fn a_node_that_was_away_longer_than_the_log_reaches_distrusts_its_store() {
    let (_origin, mut cdn) = filled(|setup| setup.with("cluster", "purge_history = 10")).await;
    cdn.kill("eu-1").await;
    cdn.purge(
        &(0..50)
            .map(|n| format!("/{n}"))
            .collect::<Vec<_>>()
            .join(" "),
    )
    .await;
    until("the log is cut back", async || {
        cdn.stats("us-1").await.purges.in_log == 10
    })
    .await;
    cdn.start("eu-1").await;
    until_caught_up(&cdn, "eu-1").await;
    cdn.get_at("eu-1", "/spared").await.is(200, "new");

    cdn.stop("us-1").await;
    cdn.start("us-1").await;
    until_caught_up(&cdn, "us-1").await;
    cdn.get_at("us-1", "/spared").await.is(200, "old");
}

#[tokio::test]
async fn a_node_that_lost_its_folder_issues_purges_that_count() {
    let (_origin, mut cdn) = filled(|setup| setup).await;
    cdn.purge("/other").await;
    cdn.stop("eu-1").await;
    cdn.stop("us-1").await;
    fs::remove_dir_all(cdn.data_folder("eu-1")).unwrap();
    cdn.start("eu-1").await;
    cdn.purge("/a").await;
    cdn.start("us-1").await;
    until_caught_up(&cdn, "us-1").await;
    cdn.get_at("us-1", "/a").await.is(200, "new");
    cdn.get_at("us-1", "/spared").await.is(200, "old");
}

#[tokio::test]
async fn a_log_that_is_lost_or_damaged_takes_the_store_with_it() {
    let damages: [fn(&std::path::Path); 2] = [
        |log| fs::remove_file(log).unwrap(),
        |log| fs::write(log, &fs::read(log).unwrap()[..30]).unwrap(),
    ];
    for damage in damages {
        let (_origin, mut cdn) = filled(|setup| setup).await;
        cdn.kill("eu-1").await;
        damage(&cdn.data_folder("eu-1").join("purges"));
        cdn.start("eu-1").await;
        until_caught_up(&cdn, "eu-1").await;
        cdn.get_at("eu-1", "/a").await.is(200, "new");
    }
}
