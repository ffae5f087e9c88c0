//! The access log, and the id that follows a request.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

async fn lines(cdn: &Cdn, file: &str, count: usize) -> Vec<String> {
    let read = || fs::read_to_string(cdn.folder.path().join(file)).unwrap_or_default();
    until(&format!("{file} has {count} lines"), async || {
        read().matches('\n').count() >= count
    })
    .await;
    read().lines().map(str::to_owned).collect()
}

#[tokio::test]
async fn one_id_runs_through_every_tier_and_is_not_stored() {
    let origin = Origin::scripted("/a", |seen| {
        Reply::noise(1, MIB)
            .fresh()
            .header("x-request-id", seen.header("x-request-id").unwrap())
    })
    .await;
    let cdn = Setup::new(&origin)
        .with("log", "access = 'logs/{node}.log'\nformat = 'json'")
        .start()
        .await;
    let got = cdn
        .get("/a")
        .header("x-request-id", "forged")
        .from("127.0.0.7")
        .await;
    let id = got.header("x-request-id").unwrap();
    assert!(id.len() == 32 && origin.last("/a").header("x-request-id") == Some(id));
    for (node, from) in [
        (cdn.entry("/a"), "client"),
        (cdn.owner("eu", "/a"), "owner"),
        ("core-1".into(), "parent"),
    ] {
        let line: Value =
            serde_json::from_str(&lines(&cdn, &format!("logs/{node}.log"), 1).await[0]).unwrap();
        assert_eq!(
            [
                &line["request_id"],
                &line["from"],
                &line["client"],
                &line["url"]
            ],
            [id, from, "127.0.0.7", "/a"]
        );
        assert_eq!(
            (&line["bytes"], &line["complete"]),
            (&MIB.into(), &true.into())
        );
    }
    assert_ne!(cdn.get("/a").await.header("x-request-id").unwrap(), id);
    cdn.get("/a")
        .method("POST")
        .header("x-request-id", "the-apps-own")
        .await;
    assert_eq!(
        origin.last("/a").header("x-request-id"),
        Some("the-apps-own")
    );
}

#[tokio::test]
async fn a_combined_line_keeps_a_clients_text_in_its_field_and_the_file_can_be_rotated() {
    let origin = Origin::serving("/a", Reply::ok("abc").fresh()).await;
    let mut cdn = Setup::new(&origin).one_node().start().await;
    assert_eq!(cdn.get("/a").await.header("x-request-id"), None);
    cdn.rewrite(|text| text.replace("[log]\n", "[log]\naccess = 'access.log'\n"));
    cdn.reload("eu-1").await;

    cdn.get("/a").header("user-agent", "say \"hi\"\\\té").await;
    let line = &lines(&cdn, "access.log", 1).await[0];
    let fields = r#" +0000] "GET /a HTTP/1.1" 200 3 "-" "say \x22hi\x22\x5C\x09\xC3\xA9" "www.cdn.test" "eu-1; hit" "#;
    assert!(
        line.starts_with("127.0.0.1 - - [")
            && line.contains(fields)
            && line.ends_with(" eu-1 client"),
        "{line}"
    );

    let path = |name| cdn.folder.path().join(name);
    fs::rename(path("access.log"), path("old.log")).unwrap();
    cdn.signal("eu-1", Signal::USR1);
    let new = path("access.log");
    until("lines go to the new file", async || {
        cdn.get("/a").await.status == 200 && fs::metadata(&new).is_ok_and(|it| it.len() > 0)
    })
    .await;
    cdn.get("/last").await;
    cdn.stop("eu-1").await;
    assert!(fs::read_to_string(new).unwrap().contains("/last"));
}

#[tokio::test]
async fn lines_that_cannot_be_written_are_counted_and_no_request_fails() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = Setup::new(&origin)
        .one_node()
        .with("log", "access = '/dev/full'")
        .start()
        .await;
    for count in 1..=8 {
        cdn.get("/a").await.is(200, "a");
        until("the line is counted", async || {
            cdn.stats("eu-1").await.log_lines_dropped == count
        })
        .await;
    }
    assert_eq!(
        cdn.log("eu-1")
            .matches("cannot write the access log")
            .count(),
        3
    );

    cdn.rewrite(|text| text.replace("/dev/full", "/dev/null/x"));
    cdn.reload("eu-1").await;
    assert!(
        cdn.report("eu-1")
            .await
            .reload
            .error
            .unwrap()
            .contains("cannot open the access log /dev/null/x")
    );
}

#[tokio::test]
async fn the_debug_log_shows_each_step_of_a_request_under_one_id() {
    let origin = Origin::counting().await;
    let mut cdn = Setup::new(&origin).one_node().write();
    let file = cdn.file.clone();
    cdn.start_with(
        "eu-1",
        &file,
        "RUST_LOG=ringcdn_proxy=debug; export RUST_LOG;",
    )
    .await;
    cdn.get("/a?b").await.is(200, "v0");

    let log = cdn.log("eu-1");
    let first = log.lines().find(|line| line.contains("/a?b\"")).unwrap();
    let id = first.rsplit_once(" id=").unwrap().1;
    let steps: Vec<&str> = log
        .lines()
        .filter(|line| line.ends_with(id))
        .filter_map(|line| Some(line.split_once("DEBUG ")?.1.split_once(':')?.0))
        .collect();
    assert_eq!(
        steps,
        [
            "request", "handling", "lookup", "lock", "next hop", "verdict", "response"
        ]
    );
}
