//! `explain`, `tail`, and the history behind the dashboard.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::harness::{BINARY, Cdn, Origin, Reply, Setup, in_time};

#[tokio::test]
async fn explain_names_the_header_that_decided_and_the_key_that_would_change_it() {
    let origin = Origin::start().await;
    let rules = "remove_response_headers = [\"Cache-Control\"]\n[[site.rule]]\npath = \"/api\"\nbypass = true\n\
        [[site.rule]]\npath = \"/forced\"\nforce_ttl = \"5m\"\n[[site.rule]]\npath = \"/old\"\nredirect = \"/new\"";
    let cdn = Setup::new(&origin).with("site", rules).start().await;
    let page = || Reply::ok("a");
    #[rustfmt::skip]
    let cases = [
        ("/fresh", page().cache_control("max-age=60"), json!([true, "Cache-Control: max-age=60", "force_ttl"])),
        ("/cdn", page().cache_control("no-store").header("surrogate-control", "max-age=9"), json!([true, "Surrogate-Control: max-age=9", "force_ttl"])),
        ("/forced", page().cache_control("no-cache"), json!([true, null, "force_ttl"])),
        ("/checked", page().cache_control("no-cache").etag("\"1\""), json!([false, "Cache-Control: no-cache", "force_ttl"])),
        ("/private", page().cache_control("private, max-age=60"), json!([false, "Cache-Control: private, max-age=60", null])),
        ("/cookie", page().fresh().header("set-cookie", "id=s3cret"), json!([false, "Set-Cookie: id=…", "set_cookie"])),
        ("/aged", page().cache_control("max-age=60").header("age", "100").etag("\"1\""), json!([false, "Age: 100", "force_ttl"])),
        ("/bare", page(), json!([false, null, "default_ttl"])),
        ("/gone", Reply::status(404, ""), json!([false, null, "not_found_ttl"])),
        ("/api", page().fresh(), json!([false, null, "bypass"])),
        ("/old", page(), json!([false, null, "redirect"])),
        ("/broken", Reply::hang_up(), json!([false, null, null])),
    ];
    for (path, reply, expected) in cases {
        origin.serve(path, reply);
        for _ in 0..2 {
            let it = cdn.run(&["explain", path, "--json"]).await.json();
            assert_eq!(
                json!([it["cached"], it["header"], it["config_key"]]),
                expected,
                "{it}"
            );
        }
    }
    for header in ["Range: bytes=0-0", "If-None-Match: *"] {
        let it = cdn
            .run(&["explain", "/fresh", "--json", "-H", header])
            .await;
        assert_eq!(it.json()["ttl_seconds"], 60, "{it:?}");
    }
    origin.serve("/mine", page().cache_control("max-age=60"));
    let text = cdn
        .run(&["explain", "/mine", "-H", "Authorization: Bearer s3cret"])
        .await
        .stdout;
    assert!(
        text.contains("The header that decided is Authorization") && !text.contains("s3cret"),
        "{text}"
    );
    let text = cdn.run(&["explain", "/mine"]).await.stdout;
    assert!(
        text.contains("It is cached for 1 min")
            && text.contains("core-1 had no copy, asked the origin, and stored"),
        "{text}"
    );
}

#[tokio::test]
async fn tail_shows_the_matching_requests_of_all_nodes_without_their_tokens() {
    let origin = Origin::serving("/shop/a", Reply::ok("a")).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let mut command = Command::new(BINARY);
    command
        .args([
            "tail",
            "--json",
            "--site=www",
            "--status=4xx",
            "--path=/shop",
            "--config",
        ])
        .arg(&cdn.file);
    let mut tail = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut notes = BufReader::new(tail.stderr.take().unwrap()).lines();
    let mut lines = BufReader::new(tail.stdout.take().unwrap()).lines();
    assert_eq!(
        in_time("the tail", notes.next_line())
            .await
            .unwrap()
            .unwrap(),
        "Watching 3 nodes. Ctrl-C stops."
    );

    for node in ["eu-1", "eu-2"] {
        for url in ["/shop/a", "/other", "/shop/b?token=s3cret&page=2"] {
            cdn.get_at(node, url)
                .header("referer", "http://a.test/?s3cret")
                .await;
        }
        let line = in_time("a line", lines.next_line()).await.unwrap().unwrap();
        let it: Value = serde_json::from_str(&line).unwrap();
        assert_eq!(
            json!([it["node"], it["status"], it["url"]]),
            json!([node, 404, "/shop/b?token=…&page=2"])
        );
        assert!(!line.contains("s3cret"));
    }
    assert_eq!(cdn.run(&["tail", "--status=4x"]).await.code, 2);
    assert_eq!(cdn.run(&["tail", "--site=nope"]).await.code, 2);
}

#[tokio::test]
async fn the_history_has_each_sites_figures_and_outlasts_a_restart() {
    let origin = Origin::serving("/a", Reply::ok("aaaa").fresh()).await;
    origin.serve(
        "/login",
        Reply::ok("me").fresh().header("set-cookie", "a=b"),
    );
    origin.serve("/broken", Reply::status(500, ""));
    let mut cdn = Cdn::three_tiers(&origin).await;
    for _ in 0..5 {
        for (node, url) in [
            ("eu-1", "/a"),
            ("eu-2", "/a"),
            ("eu-1", "/login"),
            ("eu-1", "/broken"),
        ] {
            cdn.get_at(node, url).await;
        }
    }
    let site = cdn.api("core-1", "/v1/traffic?site=www").await.json();
    let total = &site["total"];
    let figures = [
        "requests",
        "missed",
        "status_2xx",
        "status_5xx",
        "reason_set-cookie",
        "reason_uri-miss",
    ]
    .map(|name| &total[name]);
    assert_eq!(figures, [20, 11, 15, 5, 5, 1], "{site}");
    assert_eq!(site["urls"]["hottest"][0]["url"], "http://www.cdn.test/a");
    assert_eq!(
        site["urls"]["failed"][0]["url"],
        "500 http://www.cdn.test/broken"
    );
    let status = cdn.run(&["status"]).await.stdout;
    assert!(status.contains("Site www has answered 5 requests with a 5xx in the last two minutes. The origin answers"), "{status}");

    for node in ["eu-1", "eu-2"] {
        cdn.stop(node).await;
    }
    cdn.start("eu-1").await;
    assert_eq!(
        cdn.api("eu-1", "/v1/traffic?range=day").await.json()["missing"],
        json!(["eu-2"])
    );
    cdn.start("eu-2").await;
    for range in ["hour", "day", "week"] {
        let all = cdn
            .api("eu-2", &format!("/v1/traffic?range={range}"))
            .await
            .json();
        assert_eq!(all["total"]["requests"], 20, "{all}");
    }
    assert_eq!(
        cdn.api("eu-2", "/v1/traffic?by=site").await.json()["sites"]["www"]["requests"],
        20
    );
}
