//! The locked cluster.

use crate::harness::*;

const OLD: &str = "secret = \"a-secret-for-the-tests\"";
const NEW: &str = "secret = \"the-next-secret-for-the-tests\"";

#[tokio::test]
async fn the_secret_is_rotated_node_by_node_while_every_tier_goes_on_working() {
    for encryption in ["", "encrypt_loopback = true"] {
        let origin = Origin::counting().await;
        let mut cdn = Setup::new(&origin)
            .with("cluster", encryption)
            .start()
            .await;
        let old_file = cdn.file.with_file_name("old.toml");
        let mut round = 0;
        std::fs::copy(&cdn.file, &old_file).unwrap();

        for (before, after) in [
            (OLD.to_owned(), format!("{NEW}\nprevious_{OLD}")),
            (format!("previous_{OLD}"), "".into()),
        ] {
            cdn.rewrite(|text| text.replace(&before, &after));
            for node in ["eu-1", "core-1", "eu-2"] {
                // A restart leaves no connection from before.
                if node == "core-1" {
                    cdn.stop(node).await;
                    cdn.start(node).await;
                }
                cdn.reload(node).await;
                round += 1;
                let url = format!("/{round}");
                let mut seen = Vec::new();
                until("a miss takes the core", async || {
                    seen.push(format!("{url}/{}", seen.len()));
                    cdn.get(seen.last().unwrap())
                        .await
                        .is(200, "v0")
                        .touched()
                        .len()
                        == 3
                })
                .await;
                assert_eq!(
                    cdn.purge(&url).await["confirmed"].as_array().unwrap().len(),
                    3
                );
                // A drain returns only once the others have heard of it.
                for drain in [&["drain", node][..], &["drain", node, "--undo"]] {
                    assert_eq!(cdn.run(drain).await.code, 0);
                }
            }
        }
        let stranger = run(cdn.folder.path(), &["status", "--config", "old.toml"]).await;
        assert!(
            stranger.code == 1 && stranger.stdout.contains("different secret"),
            "{stranger:?}"
        );
        for said in ["eu-1", "eu-2", "core-1"].map(|node| cdn.log(node)) {
            assert!(
                !said.contains("for-the-tests") && !said.contains("different secret"),
                "{said}"
            );
        }
    }
}

#[tokio::test]
async fn a_reload_that_would_cut_a_node_off_is_refused() {
    let mut cdn = Setup::new(&Origin::start().await).one_node().start().await;
    cdn.rewrite(|text| text.replace(OLD, NEW));
    cdn.signal("eu-1", rustix::process::Signal::HUP);
    until("it says why", async || {
        cdn.log("eu-1").contains("previous_secret")
    })
    .await;
    assert!(!cdn.log("eu-1").contains("for-the-tests"));
}
