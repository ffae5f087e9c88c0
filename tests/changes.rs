//! Changing a running cluster: adding, draining, restarting and reloading.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;

use crate::harness::dns::handed_out;
use crate::harness::*;

#[tokio::test]
async fn a_fourth_node_takes_its_share_with_no_request_to_the_core() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    origin.serve("/f", Reply::file(1, 4 * STRIPE));
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("core", 1)])
        .with("cluster", "join_time = 2")
        .start()
        .await;
    let fetch_all = async |cdn: &Cdn| {
        let nodes = cdn.nodes("eu");
        for n in 0..120 {
            cdn.get_at(nodes[n % nodes.len()], &format!("/{n}"))
                .await
                .is(200, "x");
        }
        cdn.get_at("eu-1", "/f")
            .await
            .is_noise(200, 1, 0..4 * STRIPE);
    };
    fetch_all(&cdn).await;
    let before = (cdn.stats("core-1").await.requests, origin.requests("*"));

    cdn.add_node("eu", "eu-4");
    cdn.reload_all().await;
    cdn.start("eu-4").await;
    fetch_all(&cdn).await;
    until("it has its full weight", async || {
        cdn.report("eu-4").await.weight_percent == 100
    })
    .await;
    fetch_all(&cdn).await;
    assert_eq!(
        (cdn.stats("core-1").await.requests, origin.requests("*")),
        before
    );
    let stats = cdn.stats("eu-4").await;
    assert!(stats.objects - stats.hot_copies >= 15, "{stats:?}");
}

#[tokio::test]
async fn an_added_node_starts_small_and_one_of_a_cold_start_does_not() {
    let mut cdn = Setup::new(&Origin::start().await)
        .with("cluster", "join_time = \"1h\"")
        .start()
        .await;
    cdn.add_node("eu", "eu-3");
    cdn.start("eu-3").await;
    let status = cdn.run(&["status"]).await.stdout;
    assert!(
        status.contains("eu-3 is joining, and has 10%")
            && status.contains("eu-1 runs a file that differs"),
        "{status}"
    );
    cdn.reload_all().await;
    let status = cdn.run(&["status", "--json"]).await.json();
    let shares =
        [0, 1, 3].map(|node| (status["nodes"][node]["share"].as_f64().unwrap() * 10.0).round());
    assert!(
        shares[0] >= 4.0 && shares[1] >= 4.0 && shares[2] <= 1.0,
        "{status}"
    );
    assert!(
        status["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|node| node["file_differs"] == false)
    );
}

#[tokio::test]
async fn a_drained_node_finishes_its_transfers_and_gives_its_copies_to_the_next_owner() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    origin.serve("/f", Reply::file(1, 2 * MIB).pausing_at(MIB));
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3)])
        .with_mapper()
        .start()
        .await;
    let owner = cdn.owner("eu", "/a");
    cdn.get("/a").await.is(200, "x");
    let download = cdn.get_at(&owner, "/f").open().await;

    let drained = cdn.run(&["drain", &owner, "--json"]).await.json();
    assert_eq!(
        (&drained["state"], &drained["transfers"]),
        (&"drained".into(), &1.into())
    );
    assert!(!handed_out(&cdn).await.contains(&&*owner));
    assert_eq!(
        Call::new(cdn.address(&owner, cdn.config().ports.admin), "/ready")
            .await
            .status,
        503
    );
    cdn.get("/a").await.is(200, "x");
    assert!(!cdn.get("/a").await.touched().contains(&&*owner));
    assert_eq!(origin.requests("/a"), 1);
    origin.release();
    download.finish().await.is_noise(200, 1, 0..2 * MIB);

    assert_eq!(cdn.run(&["drain", &owner, "--undo"]).await.code, 0);
    assert_eq!(handed_out(&cdn).await.len(), 3);
    assert!(
        cdn.run(&["drain", "map-1"])
            .await
            .stderr
            .contains("only a mapper")
    );
}

#[tokio::test]
async fn a_drained_node_stays_drained_over_a_restart_until_that_is_undone() {
    let mut cdn = Setup::new(&Origin::start().await)
        .regions(&[("eu", 2)])
        .with_mapper()
        .start()
        .await;
    for (command, expected) in [
        (&["drain", "eu-1"][..], &["eu-2"][..]),
        (&["drain", "eu-1", "--undo"], &["eu-1", "eu-2"]),
    ] {
        assert_eq!(cdn.run(command).await.code, 0);
        cdn.kill("eu-1").await;
        cdn.start("eu-1").await;
        assert_eq!(handed_out(&cdn).await, expected);
    }

    // The file as this release writes it.
    std::fs::write(
        cdn.data_folder("eu-2").join("drained"),
        "ringcdn drained 1\n",
    )
    .unwrap();
    cdn.kill("eu-2").await;
    cdn.start("eu-2").await;
    assert_eq!(handed_out(&cdn).await, ["eu-1"]);
}

#[tokio::test]
async fn the_reload_command_fails_for_a_file_that_the_node_refuses() {
    let mut cdn = Setup::new(&Origin::start().await).one_node().start().await;
    cdn.rewrite(|text| text.replace("[cache]", "[cache]\nmemory = '64MiB'"));
    let run = cdn.run(&["reload", "eu-1"]).await;
    assert!(
        run.code == 0 && run.stdout.contains("needs a restart for: memory"),
        "{run:?}"
    );

    cdn.rewrite(|text| text.replace("http = 17080", "http = 17079"));
    let run = cdn.run(&["reload", "eu-1"]).await;
    assert!(
        run.code == 1 && run.stderr.contains("refuses the new file"),
        "{run:?}"
    );

    cdn.rewrite(|text| {
        text.replace(
            "[cluster]",
            "[cluster]\nadmin_token_file = 'hunter2-hunter2-hunter2'",
        )
    });
    let run = cdn.run(&["reload", "eu-1"]).await;
    assert_eq!(run.code, 2);
    cdn.reload("eu-1").await;
    let said = [
        run.stderr,
        cdn.log("eu-1"),
        cdn.report("eu-1").await.reload.error.unwrap(),
    ];
    assert!(
        said.iter()
            .all(|it| it.contains("admin_token_file") && !it.contains("hunter2")),
        "{said:?}"
    );
}

#[tokio::test]
async fn a_core_node_that_becomes_an_edge_is_handed_out_only_once_it_speaks_https() {
    let origin = Origin::serving("*", Reply::ok("x")).await;
    let authority = Authority::new();
    let setup = Setup::new(&origin)
        .regions(&[("eu", 1), ("core", 1)])
        .with_mapper();
    let mut cdn = setup.with("site", &authority.issue_for_www()).start().await;
    cdn.rewrite(|text| text.replace("tier = \"core\"", "clients = '127.0.0.0/8'"));
    cdn.reload("map-1").await;
    assert_eq!(handed_out(&cdn).await, ["eu-1"]);

    cdn.reload("core-1").await;
    until("it is in DNS", async || {
        handed_out(&cdn).await == ["core-1"]
    })
    .await;
    authority
        .browser(H2)
        .get(&cdn, "core-1", "/")
        .await
        .is(200, "x");
}

#[tokio::test]
async fn sigterm_lets_a_download_finish_but_not_past_the_limit() {
    let origin = Origin::serving("*", Reply::file(1, 2 * MIB).pausing_at(MIB)).await;
    let mut cdn = Setup::new(&origin)
        .one_node()
        .with("cluster", "drain_timeout = 80")
        .start()
        .await;
    let download = cdn.get("/a").open().await;
    cdn.signal("eu-1", Signal::TERM);
    until("it takes no new client", async || {
        std::net::TcpStream::connect(cdn.http("eu-1")).is_err()
    })
    .await;
    origin.release();
    download.finish().await.is_noise(200, 1, 0..2 * MIB);
    cdn.until_ended("eu-1").await;

    origin.hold_again();
    cdn.rewrite(|text| text.replace("drain_timeout = 80", "drain_timeout = \"200ms\""));
    cdn.start("eu-1").await;
    let download = cdn.get("/b").open().await;
    cdn.stop("eu-1").await;
    download.finish().await.is_cut_noise(1);
}

#[tokio::test]
async fn a_rolling_restart_fails_no_client_that_holds_an_address() {
    let origin = Origin::scripted("*", |seen| {
        if seen.method == "GET" {
            Reply::ok("x").fresh()
        } else {
            Reply::ok("x")
        }
    })
    .await;
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("core", 2)])
        .with_mapper()
        .start()
        .await;
    let (addresses, is_over): (Vec<_>, _) = (
        cdn.edges().iter().map(|node| cdn.http(node)).collect(),
        AtomicBool::new(false),
    );
    let client = async |method| {
        for n in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            Call::new(addresses[n % 3], &format!("/{}", n % 50))
                .method(method)
                .await
                .is(200, "x");
        }
    };
    let restarts = async {
        for node in ["eu-1", "eu-2", "eu-3", "core-1", "core-2", "map-1"] {
            cdn.stop(node).await;
            cdn.start(node).await;
        }
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(client("GET"), client("POST"), restarts);
}

#[tokio::test]
async fn a_node_with_no_buddy_serves_until_the_dns_answers_that_name_it_have_run_out() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 1), ("us", 1)])
        .with_mapper()
        .with("cluster", "drain_timeout = 80")
        .write();
    cdn.rewrite(|text| text.replace("[dns]\n", "[dns]\nttl = 80\n"));
    cdn.start_all().await;
    cdn.get("/a").await.is(200, "a");
    cdn.signal("eu-1", Signal::TERM);
    until("it has left DNS", async || {
        handed_out(&cdn).await == ["us-1"]
    })
    .await;
    until("it keeps no connection alive", async || {
        cdn.get("/a").await.is(200, "a").header("connection") == Some("close")
    })
    .await;
    cdn.stop("eu-1").await;
}

#[tokio::test]
async fn a_reload_changes_sites_rules_and_weights_and_keeps_connections_and_the_cache() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let other = Origin::serving("*", Reply::ok("other")).await;
    origin.serve("/f", Reply::file(1, 2 * MIB).pausing_at(MIB));
    let mut cdn = Setup::new(&origin).regions(&[("eu", 3)]).start().await;
    for n in 0..40 {
        cdn.get_at("eu-1", &format!("/{n}")).await.is(200, "x");
    }
    let download = cdn.get("/f").open().await;
    let mut kept = Raw::connect(cdn.http("eu-1")).await;

    cdn.rewrite(|text| {
        let text = text
            .replace("\"eu-2\"\n", "\"eu-2\"\nweight = 0.1\n")
            .replace("\"eu-3\"\n", "\"eu-3\"\nweight = 3\n");
        let text = text.replace(
            "default = true\n",
            "default = true\nset_response_headers = { X-New = 'yes' }\n",
        );
        format!(
            "{text}[[site]]\nname = 'other'\nhosts = 'other.test'\norigin = '{}'\n",
            other.address
        )
    });
    // The owners do not have the new site yet.
    cdn.reload("eu-1").await;
    for n in 0..10 {
        cdn.get_at("eu-1", &format!("/{n}"))
            .header("host", "other.test")
            .await
            .is(200, "other");
    }
    cdn.reload_all().await;

    kept.send("GET /0 HTTP/1.1\nHost: www.cdn.test\n\n").await;
    assert!(kept.read_head().await.contains("X-New: yes"));
    for n in 0..40 {
        let url = format!("/{n}");
        cdn.get_at(&cdn.owner("eu", &url), &url).await.is(200, "x");
        assert_eq!(origin.requests(&url), 1);
    }
    origin.release();
    download.finish().await.is_noise(200, 1, 0..2 * MIB);
}

#[tokio::test]
async fn a_bad_file_is_refused_with_its_reason_and_the_old_one_stays_in_force() {
    let origin = Origin::serving("/a", Reply::ok("a")).await;
    let mut cdn = Setup::new(&origin).one_node().start().await;
    let good = std::fs::read_to_string(&cdn.file).unwrap();
    for (from, to, reason) in [
        ("zone", "zoen", "Did you mean \"zone\"?"),
        (
            "redirect = 17081",
            "redirect = 17082",
            "[ports], which takes a restart",
        ),
    ] {
        cdn.rewrite(|_| {
            good.replace(from, to)
                .replace("www.cdn.test", "new.cdn.test")
        });
        cdn.reload("eu-1").await;
        assert!(
            cdn.report("eu-1")
                .await
                .reload
                .error
                .unwrap()
                .contains(reason)
                && cdn.log("eu-1").contains(reason)
        );
        cdn.get_at("eu-1", "/a").await.is(200, "a");
    }
    cdn.rewrite(|_| good.replace("[cache]\n", "# More room.\n[cache]\nmemory = '1g'\n"));
    cdn.reload("eu-1").await;
    assert!(
        cdn.run(&["status"])
            .await
            .stdout
            .ends_with("1 of 1 node up.\neu-1 needs a restart for: memory.\n")
    );
}
