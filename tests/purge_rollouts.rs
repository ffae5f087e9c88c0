//! Purging while the nodes' files differ.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

const URL: &str = "/a?id=1&utm=2";

/// Two regions of one node each, whose origin counts the fetches of each URL.
async fn two_nodes(origin: &Origin) -> Cdn {
    let setup = Setup::new(origin).regions(&[("eu", 1), ("us", 1)]);
    setup
        .with("cluster", "admin_token = 'a-token-for-the-tests'")
        .start()
        .await
}

fn purge_at(cdn: &Cdn, node: &str) -> [Call; 2] {
    let api = Call::new(cdn.address(node, 17500), "/v1/purge?url=/a").method("POST");
    [cdn.get_at(node, "/a").method("PURGE"), api]
        .map(|call| call.header("authorization", "Bearer a-token-for-the-tests"))
}

/// What each node has stored for `URL`.
async fn stored(cdn: &Cdn, nodes: &[&str]) -> Vec<String> {
    let mut bodies = Vec::new();
    for node in nodes {
        bodies.push(cdn.get_at(node, URL).await.text().to_owned());
        cdn.get_at(node, URL)
            .await
            .is(200, &bodies[bodies.len() - 1]);
    }
    bodies
}

async fn assert_purges_all(cdn: &Cdn, args: &str, nodes: &[&str]) {
    let before = stored(cdn, nodes).await;
    assert_eq!(cdn.purge(args).await["confirmed"], json!(nodes), "{args}");
    let after = stored(cdn, nodes).await;
    assert!(
        before
            .iter()
            .zip(&after)
            .all(|(before, after)| before != after),
        "{args}: {before:?} {after:?}"
    );
}

#[tokio::test]
async fn a_purge_hits_what_each_node_has_under_its_own_file() {
    let changes = [
        ("name = \"www\"", "name = \"renamed\"", "renamed"),
        (
            "default = true",
            "default = true\nquery_ignore = ['utm']",
            "www",
        ),
    ];
    for (old, new, site) in changes {
        // eu-1 takes the order if it can, so it has the newer file in one round and the older in
        // the other.
        for reloaded in ["eu-1", "us-1"] {
            let origin = Origin::counting().await;
            let mut cdn = two_nodes(&origin).await;
            cdn.rewrite(|text| text.replace(old, new));
            cdn.reload(reloaded).await;
            // A restart forgets the former file.
            cdn.stop(reloaded).await;
            cdn.start(reloaded).await;
            for args in [URL, "--prefix /a", &format!("--all --site {site}")] {
                assert_purges_all(&cdn, args, &["eu-1", "us-1"]).await;
            }
        }
    }
}

#[tokio::test]
async fn a_purge_still_holds_when_a_change_of_the_file_is_undone() {
    let origin = Origin::counting().await;
    let mut cdn = Setup::new(&origin).one_node().start().await;
    cdn.all_give("/a", "v0").await;
    cdn.rewrite(|text| text.replace("name = \"www\"", "name = \"renamed\""));
    cdn.reload_all().await;
    cdn.purge("/a").await;
    cdn.rewrite(|text| text.replace("name = \"renamed\"", "name = \"www\""));
    cdn.reload_all().await;
    cdn.all_give("/a", "v1").await;
}

#[tokio::test]
async fn so_it_does_if_the_node_is_restarted_with_each_file() {
    let origin = Origin::counting().await;
    let mut cdn = Setup::new(&origin).one_node().start().await;
    cdn.all_give("/a", "v0").await;
    for (old, new) in [
        ("name = \"www\"", "name = \"renamed\""),
        ("name = \"renamed\"", "name = \"www\""),
    ] {
        cdn.stop("eu-1").await;
        cdn.rewrite(|text| text.replace(old, new));
        cdn.start("eu-1").await;
        if new.contains("renamed") {
            cdn.purge("/a").await;
        }
    }
    cdn.all_give("/a", "v1").await;
}

#[tokio::test]
async fn a_node_that_was_frozen_applies_a_purge_that_was_given_under_another_file() {
    for (new, keeps_the_rest) in [
        ("name = \"renamed\"", false),
        ("name = \"www\"\nnot_found_ttl = '7s'", true),
    ] {
        let origin = Origin::counting().await;
        let mut cdn = Setup::new(&origin)
            .regions(&[("eu", 1), ("us", 1)])
            .noticing_failures()
            .start()
            .await;
        cdn.get_at("us-1", "/a").await.is(200, "v0");
        let other = cdn.get_at("us-1", "/other").await.text().to_owned();
        cdn.signal("us-1", Signal::STOP);
        cdn.rewrite(|text| text.replace("name = \"www\"", new));
        cdn.stop("eu-1").await;
        cdn.start("eu-1").await;
        assert_eq!(cdn.purge("/a").await["down"], json!(["us-1"]));
        cdn.signal("us-1", Signal::CONT);
        assert_ne!(cdn.get_at("us-1", "/a").await.text(), "v0");
        assert_eq!(
            cdn.get_at("us-1", "/other").await.text() == other,
            keeps_the_rest
        );
    }
}

#[tokio::test]
async fn a_node_on_another_peer_port_is_not_taken_for_stopped() {
    let origin = Origin::counting().await;
    let mut cdn = two_nodes(&origin).await;
    cdn.stop("us-1").await;
    cdn.rewrite(|text| text.replace("peer = 17400", "peer = 17410"));
    cdn.start("us-1").await;
    for call in purge_at(&cdn, "us-1") {
        call.await
            .says(503, "eu-1 has not confirmed the purge: it runs");
    }
}

#[tokio::test]
async fn a_purge_reaches_a_node_that_is_not_yet_in_the_issuers_file_or_no_longer() {
    let origin = Origin::counting().await;
    let mut cdn = two_nodes(&origin).await;
    cdn.rewrite(|text| text + "[[region]]\nname = 'za'\n");
    cdn.add_node("za", "za-1");
    cdn.start("za-1").await;
    assert_purges_all(&cdn, URL, &["eu-1", "us-1", "za-1"]).await;

    // The harness keeps the whole file, so that it can still ask us-1.
    let whole = std::fs::read_to_string(&cdn.file).unwrap();
    let parts: Vec<&str> = whole
        .split("[[")
        .filter(|part| !part.contains("\"us"))
        .collect();
    std::fs::write(&cdn.file, parts.join("[[")).unwrap();
    cdn.reload("eu-1").await;
    cdn.reload("za-1").await;
    assert_purges_all(&cdn, URL, &["eu-1", "us-1", "za-1"]).await;
}

#[tokio::test]
async fn a_node_that_missed_a_rotation_of_the_secret_fails_purges_on_both_sides() {
    let origin = Origin::counting().await;
    let mut cdn = two_nodes(&origin).await;
    cdn.stop("us-1").await;
    cdn.rewrite(|text| text.replace("a-secret-for", "the-next-secret-for"));
    cdn.start("us-1").await;
    for (node, other) in [("eu-1", "us-1"), ("us-1", "eu-1")] {
        for call in purge_at(&cdn, node) {
            call.await.says(
                503,
                &format!("{other} has not confirmed the purge: it has a different secret"),
            );
        }
    }
}
