//! The way of a request through the tiers, and round nodes that are gone.

use crate::harness::*;

#[tokio::test]
async fn cache_status_and_via_name_the_nodes_that_a_request_touched() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = Cdn::two_regions(&origin).await;
    let entry = cdn.entry("/a");
    let owner = cdn.owner("eu", "/a");
    let core = cdn.owner("core", "/a");

    let first = cdn.get("/a").await;
    let stored = "fwd=uri-miss; stored";
    assert_eq!(
        first.is(200, "a").cache_status(),
        format!("{core}; {stored}, {owner}; {stored}, {entry}; fwd=uri-miss")
    );
    assert_eq!(
        first.header("via").unwrap(),
        format!("1.1 {core}, 1.1 {owner}, 1.1 {entry}")
    );
    assert_eq!(
        origin.last("/a").header("via").unwrap(),
        format!("1.1 {entry}, 1.1 {owner}, 1.1 {core}")
    );

    assert_eq!(
        cdn.get("/a").await.cache_status(),
        format!("{owner}; hit, {entry}; fwd=uri-miss")
    );
    let us = cdn.owner("us", "/a");
    assert_eq!(
        cdn.get_at(&us, "/a").await.cache_status(),
        format!("{core}; hit, {us}; {stored}")
    );
    let hit = cdn.get_at(&us, "/a").await;
    assert_eq!(hit.cache_status(), format!("{us}; hit"));
    assert!(
        hit.header("age").is_some()
            && hit
                .headers
                .keys()
                .all(|name| !name.as_str().starts_with("ringcdn"))
    );
    assert_eq!(origin.requests("/a"), 1);
}

#[tokio::test]
async fn a_region_holds_one_copy_of_what_is_asked_for_once() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 3), ("us", 3)])
        .with("us", "placement = \"rendezvous\"")
        .start()
        .await;
    for region in ["eu", "us"] {
        let nodes = cdn.nodes(region);
        for n in 0..1000 {
            cdn.get_at(nodes[n % 3], &format!("/{n}"))
                .await
                .is(200, "x");
        }
        let mut copies = Vec::new();
        for node in nodes {
            copies.push(cdn.stats(node).await.objects);
        }
        assert_eq!(copies.iter().sum::<u64>(), 1000);
        assert!(
            copies.iter().all(|share| (250..420).contains(share)),
            "{copies:?}"
        );
    }
}

#[tokio::test]
async fn memory_and_the_share_of_hot_copies_are_kept_to() {
    let origin = Origin::serving("*", Reply::noise(1, 50 * KIB).fresh()).await;
    let cdn = Setup::new(&origin)
        .regions(&[("eu", 2)])
        .with("cache", "memory = \"4MiB\"\ndisk = 0")
        .start()
        .await;
    for n in 0..300 {
        for _ in 0..3 {
            cdn.get_at("eu-1", &format!("/{n}"))
                .await
                .is_noise(200, 1, 0..50 * KIB);
        }
    }
    let stats = cdn.stats("eu-1").await;
    assert!(
        (3 * MIB..=4 * MIB).contains(&stats.memory_bytes),
        "{stats:?}"
    );
    assert!(
        (1..=MIB / 2 / (50 * KIB)).contains(&stats.hot_copies),
        "{stats:?}"
    );
    assert!(!cdn.data_folder("eu-1").join("cache-v1").exists());
}

#[tokio::test]
async fn dead_nodes_are_passed_over_and_used_again_when_they_return() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let mut cdn = Cdn::two_regions(&origin).await;
    let eu = cdn.owners("eu", "/a");
    let core = cdn.owners("core", "/a");
    let touched = |got: Got| {
        got.is(200, "x")
            .cache_status()
            .split(", ")
            .map(|it| it.split(';').next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };

    cdn.kill(&eu[0]).await;
    cdn.kill(&core[0]).await;
    assert_eq!(
        touched(cdn.get("/a").await),
        [core[1].clone(), eu[1].clone(), eu[2].clone()]
    );
    cdn.kill(&eu[1]).await;
    cdn.kill(&core[1]).await;
    assert_eq!(touched(cdn.get("/a").await), [eu[2].clone()]);
    cdn.get("/a").method("POST").body("form").await.is(200, "x");

    cdn.start(&eu[0]).await;
    until("the owner is asked again", async || {
        touched(cdn.get("/a").method("POST").await).contains(&eu[0])
    })
    .await;
}

#[tokio::test]
async fn two_nodes_that_each_take_the_other_for_the_owner_both_serve() {
    let origin = Origin::serving("*", Reply::ok("x").fresh().held()).await;
    let mut cdn = Setup::new(&origin).regions(&[("eu", 2)]).write();
    let text = std::fs::read_to_string(&cdn.file).unwrap();
    for (node, other) in [("eu-1", "eu-2"), ("eu-2", "eu-1")] {
        let file = cdn.folder.path().join(format!("{node}.toml"));
        let weigh = |text: &str, name, weight| {
            text.replace(
                &format!("\"{name}\"\n"),
                &format!("\"{name}\"\nweight = {weight}\n"),
            )
        };
        std::fs::write(&file, weigh(&weigh(&text, node, "0.01"), other, "20")).unwrap();
        cdn.start_with(node, &file, "").await;
    }
    // The two requests cross unless one finds the other's fill, and then there is a single fetch.
    for url in (0..).take(500).map(|n| format!("/{n}")) {
        origin.hold_again();
        let crowd = cdn.crowd(2, &url);
        until("both wait", async || {
            cdn.total(|stats| stats.waiting).await >= 3
        })
        .await;
        origin.release();
        if crowd
            .await
            .iter()
            .filter(|got| got.is(200, "x").steps().len() == 2)
            .count()
            == 2
        {
            return;
        }
    }
    panic!("no two requests have crossed");
}

#[tokio::test]
async fn the_peer_ports_answer_only_those_with_the_secret() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = Setup::new(&origin).write();
    let ports = cdn.config().ports;
    let other = cdn.folder.path().join("other.toml");
    std::fs::write(
        &other,
        std::fs::read_to_string(&cdn.file)
            .unwrap()
            .replace("a-secret", "another-secret"),
    )
    .unwrap();
    cdn.start("core-1").await;
    cdn.start_with("eu-1", &other, "").await;

    for port in [ports.peer, ports.control()] {
        Call::new(cdn.address("core-1", port), "/a")
            .header("ringcdn-ask", "parent http 1 object")
            .await
            .says(403, "nodes of this cluster");
    }
    assert_eq!(cdn.get_at("eu-1", "/a").await.is(200, "a").steps().len(), 1);
    assert!(cdn.log("eu-1").contains("different secret"));
    assert_eq!(cdn.stats("core-1").await.misses, 0);
}

#[tokio::test]
async fn an_unknown_host_gets_404_and_aliases_share_the_sites_cache() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let unknown = cdn.get("/a").header("host", "<other>.test").await;
    assert_eq!(unknown.says(404, "other").steps(), ["detail=unknown-host"]);
    assert_eq!(
        unknown.header("content-type"),
        Some("text/plain; charset=utf-8")
    );

    for host in ["127.0.0.9:17080", "WWW.cdn.test.:1337", "eu-1.www.cdn.test"] {
        cdn.get("/a").header("host", host).await.is(200, "a");
    }
    cdn.get("/a")
        .header("host", "shop.example.com")
        .await
        .is(200, "a");
    let hosts: Vec<_> = origin
        .seen("/a")
        .iter()
        .map(|seen| seen.header("host").unwrap().to_owned())
        .collect();
    assert_eq!(hosts, ["www.cdn.test", "shop.example.com"]);
}

#[tokio::test]
async fn probes_are_open_and_the_rest_of_the_admin_port_needs_the_token() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = Setup::new(&origin)
        .one_node()
        .with("cluster", "admin_token = \"a-token-for-the-tests\"")
        .start()
        .await;
    let admin = |path| Call::new(cdn.address("eu-1", cdn.config().ports.admin), path);
    for _ in 0..3 {
        cdn.get("/a").await;
    }
    admin("/healthz").await.says(200, "ok");
    admin("/ready").await.says(200, "ready");
    for path in ["/metrics", "/v1/node", "/elsewhere"] {
        assert_eq!(admin(path).await.status, 401);
        assert_eq!(
            admin(path)
                .header("authorization", "Bearer a-token-for-the-test")
                .await
                .status,
            401
        );
    }
    let metrics = admin("/metrics")
        .header("authorization", "Bearer a-token-for-the-tests")
        .await;
    metrics
        .says(200, "ringcdn_requests_total{outcome=\"hit\"} 2\n")
        .says(200, "{to=\"origin\"} 1\n");
}
