//! On SIGUSR2 a node hands itself to the binary that is now at its path.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use rustix::process::Signal;
use tokio::process::Command;

use crate::harness::{
    Authority, BINARY, Cdn, H1, H2, H3, MIB, Origin, Raw, Reply, Setup, dns, until,
};

/// Starts every node through a link, which a test can replace.
async fn start(setup: Setup) -> Cdn {
    let mut cdn = setup.write();
    let path = cdn.folder.path().join("ringcdn");
    symlink(BINARY, &path).unwrap();
    for node in Vec::from_iter(cdn.config().nodes.iter().map(|it| it.name.clone())) {
        let mut command = Command::new(&path);
        command.args(["node", &node, "--config"]).arg(&cdn.file);
        cdn.start_by(&node, command).await;
    }
    cdn
}

fn install_script(cdn: &Cdn, script: &str) {
    let path = cdn.folder.path().join("ringcdn");
    fs::remove_file(&path).unwrap();
    // A child writes it, since a file that any process has open for writing cannot be run.
    let mut write = std::process::Command::new("sh");
    write
        .args([
            "-c",
            "printf '#!/bin/sh\\n%s\\n' \"$1\" > \"$2\"",
            "sh",
            script,
        ])
        .arg(&path);
    assert!(write.status().unwrap().success());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
}

async fn upgrade(cdn: &Cdn, node: &str) {
    let before = cdn.report(node).await.pid;
    cdn.signal(node, Signal::USR2);
    until("another process serves", async || {
        cdn.report(node).await.pid != before
    })
    .await;
}

/// Asks for `/a` on new connections for as long as `work` takes.
async fn under_load(cdn: &Cdn, node: &str, work: impl Future<Output = ()>) {
    let is_over = AtomicBool::new(false);
    let client = async |_| {
        while !is_over.load(Ordering::Relaxed) {
            cdn.get_at(node, "/a").await.is(200, "a");
        }
    };
    let work = async {
        work.await;
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(join_all((0..4).map(client)), work);
}

#[tokio::test]
async fn a_lone_node_refuses_nobody_cuts_no_download_and_keeps_its_cache() {
    for disk in ["disk = \"1GiB\"", "disk = 0"] {
        let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
        origin.serve("/big", Reply::file(1, 40 * MIB));
        let cdn = start(Setup::new(&origin).one_node().with("cache", disk)).await;
        cdn.get("/big").await.is_noise(200, 1, 0..40 * MIB);
        let fetches = origin.requests("/big");
        let mut download = cdn.get("/big").open().await;
        download.read_to(MIB).await;

        under_load(&cdn, "eu-1", async {
            upgrade(&cdn, "eu-1").await;
            upgrade(&cdn, "eu-1").await;
        })
        .await;
        download.finish().await.is_noise(200, 1, 0..40 * MIB);
        cdn.get("/big").await.is_noise(200, 1, 0..40 * MIB);
        assert_eq!(
            (origin.requests("/a"), origin.requests("/big")),
            (1, fetches),
            "{disk}"
        );
    }
}

#[tokio::test]
async fn a_connection_to_the_old_process_gets_nothing_that_has_been_purged_since() {
    let origin = Origin::serving("/a", Reply::ok("old").fresh()).await;
    origin.serve("/slow", Reply::noise(1, MIB).pausing_at(10));
    let cdn = start(Setup::new(&origin).one_node()).await;
    let request = "GET /a HTTP/1.1\nhost: www.cdn.test\n\n";
    let mut kept = Raw::sending(cdn.http("eu-1"), request).await;
    kept.read_through("old").await;
    let _keeps_the_old_process = cdn.get("/slow").open().await;

    upgrade(&cdn, "eu-1").await;
    origin.serve("/a", Reply::ok("new").fresh());
    cdn.purge("/a").await;
    kept.send(request).await;
    assert!(kept.read_to_end().await.unwrap().ends_with("new"));
    cdn.get("/a").await.is(200, "new");
    assert_eq!(origin.requests("/a"), 2);
}

#[tokio::test]
async fn downloads_over_each_protocol_outlast_the_upgrade() {
    let origin = Origin::serving("/big", Reply::file(1, 24 * MIB)).await;
    origin.serve("/a", Reply::ok("a").fresh());
    let authority = Authority::new();
    let cdn = start(
        Setup::new(&origin)
            .one_node()
            .with("site", &authority.issue_for_www()),
    )
    .await;
    let mut downloads = Vec::new();
    for protocol in [H1, H2, H3] {
        let mut download = authority
            .browser(protocol)
            .get(&cdn, "eu-1", "/big")
            .open()
            .await;
        download.read_to(MIB).await;
        downloads.push(download);
    }
    upgrade(&cdn, "eu-1").await;
    for (download, protocol) in downloads.into_iter().zip([H1, H2, H3]) {
        download.finish().await.is_noise(200, 1, 0..24 * MIB);
        authority
            .browser(protocol)
            .get(&cdn, "eu-1", "/a")
            .await
            .is(200, "a");
    }
}

#[tokio::test]
async fn the_others_notice_nothing_and_a_borrowed_address_stays_served() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = start(Setup::new(&origin).regions(&[("eu", 3)]).with_mapper()).await;
    cdn.stop("eu-2").await;
    assert_eq!(cdn.report("eu-3").await.answers_for, ["eu-2"]);
    let said_before = cdn.log("eu-1").len();
    under_load(&cdn, "eu-2", async {
        // A node that restarted this often would be held out of service.
        for node in ["eu-3", "eu-3", "eu-3", "eu-3", "eu-3", "map-1"] {
            upgrade(&cdn, node).await;
        }
    })
    .await;
    let said = &cdn.log("eu-1")[said_before..];
    assert!(!said.contains("eu-3") && !said.contains("map-1"), "{said}");
    assert_eq!(cdn.report("eu-3").await.answers_for, ["eu-2"]);
    assert_eq!(dns::handed_out(&cdn).await, ["eu-1", "eu-3"]);
    assert_eq!(
        cdn.purge("/a").await["confirmed"].as_array().unwrap().len(),
        2
    );
}

#[tokio::test]
async fn if_the_new_binary_fails_the_old_one_serves_on_and_says_why() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = start(Setup::new(&origin).one_node()).await;
    let pid = cdn.report("eu-1").await.pid;
    let until_it_says = async |cdn: &Cdn, words: &str| {
        cdn.signal("eu-1", Signal::USR2);
        until("the failure is told", async || {
            cdn.run(&["status"]).await.stdout.contains(words)
        })
        .await;
        cdn.get("/a").await.is(200, "a");
    };
    cdn.rewrite(|text| text.replace("http = 17080", "http = 17088"));
    cdn.signal("eu-1", Signal::USR2);
    until("the file is refused", async || {
        cdn.log("eu-1").contains("[ports], which takes a restart")
    })
    .await;
    cdn.rewrite(|text| text.replace("http = 17088", "http = 17080"));

    install_script(&cdn, "exit 3");
    until_it_says(&cdn, "it has ended with exit status: 3").await;
    assert_eq!(cdn.report("eu-1").await.pid, pid);

    // This one fails only once it has been handed everything.
    install_script(
        &cdn,
        r#"printf '\0\0\0\035{"step":"checked","place":{}}' >&0; head -c 1 > /dev/null; exit 4"#,
    );
    under_load(&cdn, "eu-1", until_it_says(&cdn, "exit status: 4")).await;
    assert_eq!(origin.requests("/a"), 1);
}

#[tokio::test]
async fn a_post_that_outlasts_the_upgrade_still_invalidates_its_url() {
    let origin = Origin::serving("/a", Reply::ok("old").fresh()).await;
    let cdn = start(Setup::new(&origin).one_node()).await;
    cdn.get("/a").await.is(200, "old");
    origin.serve("/a", Reply::ok("done").held());
    let post = cdn.get("/a").method("POST").body("x").spawn();
    origin.until_asked("/a", 2).await;

    upgrade(&cdn, "eu-1").await;
    cdn.get("/a").await.is(200, "old");
    origin.serve("/a", Reply::ok("new").fresh());
    origin.release();
    post.await.is(200, "done");
    cdn.get("/a").await.is(200, "new");
}
