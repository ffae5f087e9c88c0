//! `ringcdn crowd`

use std::fs;

use serde_json::Value;

use crate::harness::*;

async fn three_regions(origin: &Origin) -> Cdn {
    let setup = Setup::new(origin)
        .regions(&[("eu", 3), ("us", 2), ("ap", 1), ("core", 2)])
        .with_mapper();
    setup
        .with("us", "clients = \"127.2.0.0/16\"")
        .with("ap", "clients = \"127.3.0.0/16\"")
        .start()
        .await
}

/// With so much time that a stall of the machine fails nothing.
async fn crowd(cdn: &Cdn, flags: &str) -> (i32, Value) {
    let run = cdn
        .run(
            &[
                &["crowd", "--json", "--timeout=80"][..],
                &flags.split(' ').collect::<Vec<_>>(),
            ]
            .concat(),
        )
        .await;
    (run.code, run.json())
}

fn column(rows: &Value, name: &str) -> Vec<u64> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row.pointer(name).unwrap().as_u64().unwrap())
        .collect()
}

#[tokio::test]
async fn a_report_agrees_with_the_origin_and_with_the_metrics() {
    let origin = Origin::serving("*", Reply::noise(1, 10 * KIB).fresh()).await;
    let cdn = three_regions(&origin).await;
    let (code, report) = crowd(&cdn, "http://www.cdn.test/launch -n 600 -d 0").await;
    assert_eq!(
        (
            code,
            &report["requests"],
            &report["errors"],
            &report["most_connections"]
        ),
        (0, &600.into(), &0.into(), &600.into())
    );
    assert_eq!(
        (origin.requests("*"), origin.last("/launch").url.as_str()),
        (1, "/launch")
    );
    assert_eq!(
        (&report["origin"]["requests"], &report["origin"]["bytes"]),
        (&1.into(), &origin.bytes_sent().into())
    );
    assert_eq!(column(&report["regions"], "/requests"), [200; 3]);
    assert_eq!(
        report["served"]
            .as_object()
            .unwrap()
            .values()
            .map(|count| count.as_u64().unwrap())
            .sum::<u64>(),
        600
    );
    assert_eq!(
        column(&report["nodes"], "/from_clients"),
        [67, 67, 66, 100, 100, 200, 0, 0]
    );

    for node in report["nodes"].as_array().unwrap() {
        let metrics = Call::new(
            cdn.address(node["name"].as_str().unwrap(), 17500),
            "/metrics",
        )
        .header("host", "localhost")
        .await;
        let sum = |name: &str| -> u64 {
            metrics
                .text()
                .lines()
                .filter(|line| line.starts_with(name))
                .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
                .sum()
        };
        assert_eq!(node["requests"], sum("ringcdn_requests_total"));
        assert_eq!(node["from_clients"], sum("ringcdn_client_responses_total"));
        assert_eq!(
            node["from_clients"],
            sum("ringcdn_client_response_seconds_count")
        );
        assert_eq!(
            node["bytes"],
            sum("ringcdn_client_sent_bytes_total") + sum("ringcdn_peer_sent_bytes_total")
        );
    }
    assert_eq!(
        cdn.report("map-1").await.mapping.unwrap().dns_queries,
        3 * 50
    );
}

#[tokio::test]
async fn compare_shows_what_each_tier_saves_the_origin() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let cdn = three_regions(&origin).await;
    let (code, report) = crowd(
        &cdn,
        "/a<b> -n 90 -d 0.1 --compare --html page.html --max-origin-requests 1",
    )
    .await;
    assert_eq!(
        (
            code,
            column(&report["runs"], "/origin/requests"),
            origin.requests("*")
        ),
        (0, vec![90, 3, 1], 94)
    );
    let page = fs::read_to_string(cdn.folder.path().join("page.html")).unwrap();
    assert!(page.matches("<svg").count() == 6 && !page.contains("<b>?") && !page.contains("src="));
    assert_eq!(cdn.get("/other").await.touched().len(), 3);
}

#[tokio::test]
async fn with_nine_in_ten_for_one_url_no_node_serves_much_more_than_the_mean() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let cdn = three_regions(&origin).await;
    for via in ["dns", "redirect"] {
        let (code, report) = crowd(
            &cdn,
            &format!("/{via}/{{n}} -s zipf --hot 90% -r eu -n 30 --rate 1000 -d 2 --via {via}"),
        )
        .await;
        let loads: Vec<f64> = report["nodes"].as_array().unwrap()[..3]
            .iter()
            .map(|node| node["load"].as_f64().unwrap())
            .collect();
        assert!(
            code == 0 && loads.iter().all(|load| *load <= 1.25),
            "{via}: {loads:?}"
        );
    }
}

#[tokio::test]
async fn wrong_cut_and_refused_bodies_are_errors_and_thresholds_set_the_status() {
    let origin = Origin::scripted("/shifty", |seen| {
        Reply::ok(&seen.earlier.to_string())
            .etag("\"same\"")
            .cache_control("no-store")
    })
    .await;
    origin.serve("/cut", Reply::noise(1, MIB).cut_at(KIB));
    origin.serve("/good", Reply::ok("good").fresh());
    let cdn = Setup::new(&origin).one_node().start().await;
    fs::write(cdn.folder.path().join("other"), "evil").unwrap();
    for (flags, kind, count) in [
        ("/shifty", "wrong body", 4),
        ("/good --expect other", "wrong body", 5),
        ("/cut", "body broke off", 5),
        ("/none", "status 404", 5),
    ] {
        let (code, report) = crowd(&cdn, &format!("{flags} -n 5 -d 0")).await;
        assert_eq!(
            (code, &report["error_kinds"][kind]),
            (1, &count.into()),
            "{report}"
        );
    }
    for (flags, code) in [
        ("/none --max-errors 5", 0),
        ("/shifty --max-errors 5", 1),
        ("/good --cold --min-hit-ratio 0.9", 1),
        ("/good --min-hit-ratio 1", 0),
        ("/good --max-p99 0ms", 1),
    ] {
        assert_eq!(
            crowd(&cdn, &format!("{flags} -n 5 -d 0")).await.0,
            code,
            "{flags}"
        );
    }
    for flags in [
        "--objects 5",
        "-s zipf /a",
        "-n 0",
        "-s expiry --rate 1000000 -d 1h",
        "--kill eu-1@0",
        "--via redirect",
        "-r core",
        "--max-p99 5",
    ] {
        assert_eq!(
            cdn.run(&[&["crowd"][..], &flags.split(' ').collect::<Vec<_>>()].concat())
                .await
                .code,
            2,
            "{flags}"
        );
    }
}

#[tokio::test]
async fn latency_counts_from_the_planned_time_and_a_run_ends_at_its_limit() {
    let origin = Origin::serving("*", Reply::ok("x").held()).await;
    let cdn = Setup::new(&origin).one_node().start().await;
    let run = cdn
        .run(&[
            "crowd",
            "--json",
            "-s",
            "expiry",
            "-n",
            "1",
            "--rate",
            "100",
            "-d",
            "0.5",
            "--timeout",
            "0.5",
        ])
        .await;
    let report = run.json();
    assert_eq!(
        (
            run.code,
            &report["error_kinds"]["unfinished at the time limit"]
        ),
        (1, &50.into())
    );
    assert!(
        report["latency_ms"]["p50"].as_f64().unwrap() > 700.0,
        "{report}"
    );
}

#[tokio::test]
async fn viewers_whose_stream_stops_are_counted_as_stalled() {
    let segments: String = (0..3).map(|n| format!("#EXTINF:0.1,\n{n}.ts\n")).collect();
    let origin = Origin::serving("*", Reply::ok("segment").fresh()).await;
    origin.serve(
        "/master.m3u8",
        Reply::ok("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow/stuck.m3u8\n").fresh(),
    );
    origin.serve(
        "/low/stuck.m3u8",
        Reply::ok(&format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n{segments}")).fresh(),
    );
    let cdn = Setup::new(&origin).one_node().start().await;
    let (code, report) = crowd(&cdn, "/master.m3u8 -s live -n 4 -d 2 --max-stalls 0").await;
    let affected = report["video"]["viewers_stalled"].as_u64().unwrap()
        + report["video"]["never_started"].as_u64().unwrap();
    assert_eq!(
        (code, &report["errors"], affected),
        (1, &0.into(), 4),
        "{report}"
    );
    assert_eq!(
        crowd(&cdn, "/page -s live -n 1 -d 0.1").await.1["error_kinds"]["not an HLS playlist"],
        1
    );
}

#[tokio::test]
async fn a_nodes_own_access_log_can_be_replayed() {
    for format in ["combined", "json"] {
        let origin = Origin::serving("/a", Reply::ok("a")).await;
        let cdn = Setup::new(&origin)
            .with("log", &format!("access = 'all.log'\nformat = '{format}'"))
            .start()
            .await;
        cdn.get("/a?x=1").await.is(200, "a");
        cdn.get("/gone").header("host", "shop.example.com").await;
        cdn.get("/a").method("POST").await;
        let log = cdn.folder.path().join("all.log");
        until("the log is written", async || {
            fs::read_to_string(&log)
                .unwrap()
                .lines()
                .filter(|line| line.contains("POST"))
                .count()
                == 3
        })
        .await;
        let (code, report) = crowd(&cdn, "--replay all.log --speed 100").await;
        assert_eq!(
            (code, &report["requests"], origin.requests("*")),
            (0, &2.into(), 5),
            "{report}"
        );
        assert_eq!(
            origin.last("/gone").header("host"),
            Some("shop.example.com")
        );
    }
}

#[tokio::test]
async fn a_check_with_nothing_to_go_by_fails() {
    let origin = Origin::serving("/moved", Reply::status(302, "").header("location", "/")).await;
    origin.serve("/broken", Reply::status(500, ""));
    let cdn = Setup::new(&origin).one_node().start().await;
    fs::write(cdn.folder.path().join("expected"), "x").unwrap();
    let (code, report) = crowd(&cdn, "/moved -n 2 -d 0 --expect expected").await;
    assert_eq!(
        (
            code,
            &report["error_kinds"]["status 302"],
            &report["redirects"]
        ),
        (1, &2.into(), &2.into())
    );
    let (code, report) = crowd(&cdn, "/broken -n 2 -d 0 --max-errors 2 --max-p99 1h").await;
    assert_eq!((code, &report["latency_ms"]), (1, &Value::Null));
}
