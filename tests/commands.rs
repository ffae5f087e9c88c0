//! `init`, `check`, `status`, `locate` and `up`.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::harness::*;

#[tokio::test]
async fn init_writes_a_private_valid_file_and_replaces_none() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    let file = folder.path().join("ringcdn.toml");
    let nothing = run(here, &["check"]).await;
    assert!(
        nothing.code == 2 && nothing.stderr.contains("ringcdn init"),
        "{nothing:?}"
    );

    assert_eq!(run(here, &["init"]).await.code, 0);
    let first = fs::read_to_string(&file).unwrap();
    assert_eq!(
        fs::metadata(&file).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let check = run(here, &["check"]).await;
    assert!(
        check.code == 0
            && check.stdout.contains("is 256 MiB (268435456 bytes)")
            && check.stderr.is_empty(),
        "{check:?}"
    );

    assert_eq!(run(here, &["init"]).await.code, 1);
    assert_eq!(fs::read_to_string(&file).unwrap(), first);
    assert_eq!(run(here, &["--config", "other.toml", "init"]).await.code, 0);
    assert_ne!(fs::read_to_string(here.join("other.toml")).unwrap(), first);
}

#[tokio::test]
async fn a_bad_file_gives_status_2_and_every_mistake() {
    let cdn = Setup::new(&Origin::start().await).write();
    fs::write(
        &cdn.file,
        fs::read_to_string(&cdn.file)
            .unwrap()
            .replace("[\"core\"]", "[\"croe\"]")
            .replace("zone", "zoen"),
    )
    .unwrap();
    for command in [&["check"][..], &["status"], &["up"], &["node", "eu-1"]] {
        let refused = cdn.run(command).await;
        assert_eq!(
            (
                refused.code,
                refused.stdout.as_str(),
                refused.stderr.lines().count()
            ),
            (2, "", 2),
            "{refused:?}"
        );
        assert!(
            refused
                .stderr
                .contains("cdn.toml:7: unknown key \"zoen\" in [dns]. Did you mean \"zone\"?"),
            "{refused:?}"
        );
    }
    assert_eq!(
        cdn.run(&["check", "--json"]).await.json()["mistakes"][0]["line"],
        7
    );
}

#[tokio::test]
async fn every_example_file_is_valid() {
    let examples = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../configs");
    let authority = Authority::new();
    let folder = authority.folder();
    authority.issue("fullchain", &["*.example.com", "example.com"]);
    fs::rename(folder.join("fullchain.key"), folder.join("privkey.pem")).unwrap();
    ["secret", "token", "signing-key"]
        .iter()
        .for_each(|name| fs::write(folder.join(name), name.repeat(4)).unwrap());
    for example in fs::read_dir(&examples).unwrap() {
        fs::copy(example.unwrap().path(), folder.join("ringcdn.toml")).unwrap();
        let check = run(folder, &["check"]).await;
        assert!(check.code == 0 && check.stderr.is_empty(), "{check:?}");
    }
}

#[tokio::test]
async fn status_lists_every_node_with_its_state() {
    let mut cdn = Setup::new(&Origin::start().await).with_mapper().write();
    assert_eq!(cdn.run(&["status"]).await.code, 1);
    cdn.start_all().await;
    cdn.kill("eu-2").await;
    let status = cdn.run(&["status", "--json"]).await;
    let states: Vec<String> = status.json()["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| format!("{} {}", node["name"], node["state"]))
        .collect();
    assert_eq!(
        states,
        [
            r#""eu-1" "up""#,
            r#""eu-2" "down""#,
            r#""core-1" "up""#,
            r#""map-1" "up""#
        ]
    );
    assert!(status.code == 0 && !status.stdout.contains("a-secret"));
    assert!(
        cdn.run(&["status"])
            .await
            .stdout
            .contains("3 of 4 nodes up")
    );
}

#[tokio::test]
async fn locate_names_the_nodes_that_a_request_then_takes() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let setup = Setup::new(&origin)
        .regions(&[("eu", 1), ("us", 3), ("core", 2)])
        .with("us", "clients = \"203.0.113.0/24\"");
    let cdn = setup
        .with(
            "site",
            "[[site.rule]]\npath = \"*.css\"\nquery_keep = [\"v\"]",
        )
        .start()
        .await;
    let found = cdn
        .run(&[
            "locate",
            "WWW.cdn.test:17080/a.css?v=2&x=1",
            "--client",
            "203.0.113.7",
            "--json",
        ])
        .await
        .json();
    assert_eq!(
        (&found["key"], &found["rule"]["paths"][0]),
        (&"www http://www.cdn.test/a.css?v=2".into(), &"*.css".into())
    );
    let [owner, buddy, core] =
        ["owner", "buddy", "core_owner"].map(|role| found[role].as_str().unwrap());
    assert!(buddy != owner && buddy.starts_with("us-"));
    let expected = format!("{core}; fwd=uri-miss; stored, {owner}; fwd=uri-miss; stored");
    assert_eq!(
        cdn.get_at(owner, "/a.css?x=9&v=2").await.cache_status(),
        expected
    );

    let unknown = cdn.run(&["locate", "http://other.test/"]).await;
    assert!(
        unknown.code == 1 && unknown.stderr.contains("www.cdn.test"),
        "{unknown:?}"
    );
}

/// Starts `up`, and returns when it says that it is ready, with all that it said.
async fn up(cdn: &Cdn, args: &[&str]) -> (Child, String) {
    let mut command = Command::new(BINARY);
    command
        .arg("up")
        .args(args)
        .env("RINGCDN_CONFIG", &cdn.file)
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    let mut stdout = BufReader::new(child.stdout.take().unwrap());
    let mut said = String::new();
    while !said.contains("ready") {
        assert!(
            in_time("up", stdout.read_line(&mut said)).await.unwrap() > 0,
            "{said}"
        );
    }
    (child, said)
}

async fn until_no_node_listens(cdn: &Cdn) {
    let is_free = |node: &ringcdn_config::Node| {
        TcpListener::bind((node.ip, cdn.config().ports.admin)).is_ok()
    };
    until("every node has ended", async || {
        cdn.config().nodes.iter().all(is_free)
    })
    .await;
}

#[tokio::test]
async fn up_serves_another_origin_and_leaves_no_process_however_it_ends() {
    let unused = Origin::start().await;
    let origin = Origin::serving("/a", Reply::ok("mine")).await;
    let cdn = Setup::new(&unused).with_mapper().write();
    for (signal, code) in [(Signal::INT, Some(0)), (Signal::KILL, None)] {
        let (mut child, _) = up(&cdn, &["--origin", &format!("{}/", origin.address)]).await;
        cdn.get("/a").await.is(200, "mine");
        kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
        assert_eq!(child.wait().await.unwrap().code(), code);
        until_no_node_listens(&cdn).await;
    }
}

#[tokio::test]
async fn up_sends_the_clients_host_only_to_an_origin_that_takes_it() {
    let unused = Origin::start().await;
    let cdn = Setup::new(&unused).one_node().write();
    for (for_others, expected) in [
        (200, "www.cdn.test:8080"),
        (400, "www.cdn.test"),
        (301, "www.cdn.test"),
    ] {
        let origin = Origin::scripted("*", move |seen| match seen.header("host") {
            Some(host) if host.starts_with("www.cdn.test") => Reply::ok(host),
            _ => Reply::status(for_others, ""),
        })
        .await;
        let (mut child, _) = up(&cdn, &["--origin", &origin.url()]).await;
        let request = cdn.get("/a").header("host", "www.cdn.test:8080");
        request.await.is(200, expected);
        child.kill().await.unwrap();
        until_no_node_listens(&cdn).await;
    }
}

#[tokio::test]
async fn the_nodes_of_up_can_be_killed_revived_and_added_to() {
    let origin = Origin::serving("/a", Reply::ok("a")).await;
    let mut cdn = Setup::new(&origin)
        .noticing_failures()
        .with("cluster", "join_time = 0")
        .write();
    let alone = cdn.run(&["kill", "eu-1"]).await;
    assert!(
        alone.code == 1 && alone.stderr.contains("ringcdn up"),
        "{alone:?}"
    );
    let (child, _) = up(&cdn, &[]).await;

    assert_eq!(cdn.run(&["kill", "eu-1"]).await.code, 0);
    until("status names the buddy", async || {
        cdn.run(&["status"])
            .await
            .stdout
            .contains("eu-2 answers for eu-1")
    })
    .await;
    assert!(
        cdn.get_at("eu-1", "/a")
            .await
            .is(200, "a")
            .cache_status()
            .contains("eu-2")
    );
    assert!(
        cdn.run(&["kill", "eu-1"])
            .await
            .stderr
            .contains("not running")
    );

    assert_eq!(cdn.run(&["revive", "eu-1"]).await.code, 0);
    assert!(
        cdn.run(&["revive", "eu-1"])
            .await
            .stderr
            .contains("running already")
    );
    assert!(
        cdn.get_at("eu-1", "/a")
            .await
            .is(200, "a")
            .cache_status()
            .contains("eu-1")
    );

    cdn.add_node("eu", "eu-3");
    kill_process(
        Pid::from_raw(child.id().unwrap() as i32).unwrap(),
        Signal::HUP,
    )
    .unwrap();
    until("the new node is up", async || {
        cdn.run(&["status"])
            .await
            .stdout
            .ends_with("4 of 4 nodes up.\n")
    })
    .await;
}

#[tokio::test]
async fn commands_on_another_file_with_the_same_addresses_leave_the_running_nodes_alone() {
    let origin = Origin::serving("/a", Reply::ok("a")).await;
    let mut cdn = Setup::new(&origin).one_node().write();
    let _up = up(&cdn, &[]).await;
    cdn.rewrite(|text| text.replace("a-secret-for-the-tests", "the-secret-of-another-file"));
    for command in [&["kill", "eu-1"][..], &["status"], &["crowd", "/a"]] {
        let run = cdn.run(command).await;
        assert!(
            run.code == 1 && run.stderr.contains("another topology has these addresses"),
            "{run:?}"
        );
    }
    cdn.get("/a").await.is(200, "a");
}

#[tokio::test]
async fn up_delays_by_distance_and_says_so() {
    let origin = Origin::serving("/a", Reply::ok("a")).await;
    let cdn = Setup::new(&origin)
        .with("eu", "location = [50, 9]")
        .with("core", "location = [-34, 151]")
        .write();
    let (_child, said) = up(&cdn, &[]).await;
    assert!(
        said.contains("delayed by distance") && said.contains("eu to core 214 ms"),
        "{said}"
    );
    let began = std::time::Instant::now();
    cdn.get("/a").await.is(200, "a");
    assert!(began.elapsed().as_millis() >= 214);
}

#[tokio::test]
async fn a_port_in_use_is_named_and_nothing_is_left_running() {
    let cdn = Setup::new(&Origin::start().await).write();
    let _taken = TcpListener::bind(cdn.http("eu-2")).unwrap();
    for command in [&["up"][..], &["node", "eu-2"]] {
        let refused = cdn.run(command).await;
        assert!(
            refused.code == 1
                && refused.stderr.contains(&format!(
                    "{}: port 17080 is already in use",
                    cdn.http("eu-2")
                )),
            "{refused:?}"
        );
    }
    until_no_node_listens(&cdn).await;
    assert_eq!(cdn.run(&["node", "eu-9"]).await.code, 2);
}
