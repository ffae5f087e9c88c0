//! `ringcdn serve`

use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::harness::*;

struct Server {
    process: Child,
    banner: String,
}

impl Server {
    async fn start(folder: &Path, origin: &Origin, listen: SocketAddr, flags: &[&str]) -> Self {
        let mut process = Command::new(BINARY)
            .args([
                "serve",
                "--data-dir",
                "data",
                "--origin",
                &origin.address.to_string(),
            ])
            .args(["--listen", &listen.to_string()])
            .args(flags)
            .current_dir(folder)
            .env("TMPDIR", folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut stdout = BufReader::new(process.stdout.take().unwrap());
        let mut banner = String::new();
        while !banner.contains("ready") {
            let length = in_time("the banner", stdout.read_line(&mut banner)).await;
            assert!(length.unwrap() > 0, "{banner}");
        }
        Self { process, banner }
    }

    async fn stop(mut self) {
        let pid = Pid::from_raw(self.process.id().unwrap() as i32).unwrap();
        kill_process(pid, Signal::TERM).unwrap();
        assert!(
            in_time("its end", self.process.wait())
                .await
                .unwrap()
                .success()
        );
    }
}

#[tokio::test]
async fn it_caches_for_any_host_is_found_by_the_other_commands_and_keeps_its_cache() {
    let origin =
        Origin::scripted("*", |seen| Reply::ok(seen.header("host").unwrap()).fresh()).await;
    // It is not started, and only keeps other tests off an address.
    let cdn = Setup::new(&origin).write();
    let (folder, listen) = (cdn.folder.path(), cdn.http("eu-1"));
    let server = Server::start(folder, &origin, listen, &[]).await;
    let hosts = ["a.example.com", "b.example.com:8080", &listen.to_string()];
    let ask_all = async || {
        for host in hosts {
            Call::new(listen, "/a")
                .header("host", host)
                .await
                .is(200, host);
        }
        origin.requests("/a")
    };

    assert_eq!([ask_all().await, ask_all().await], [3, 3]);
    assert_eq!(run(folder, &["status", "--json"]).await.json()["up"], 1);
    assert_eq!(
        run(folder, &["purge", "http://a.example.com/a"]).await.code,
        0
    );
    assert!(ask_all().await > 3);
    let before = ask_all().await;
    assert_eq!(run(folder, &["purge", "/a"]).await.code, 0);
    assert_eq!(ask_all().await, before + 3);

    let banner = server.banner.clone();
    server.stop().await;
    assert_eq!(run(folder, &["status"]).await.code, 2);
    let server = Server::start(folder, &origin, listen, &[]).await;
    assert_eq!(ask_all().await, before + 3);
    assert_eq!(server.banner, banner);
    server.stop().await;

    let another = Origin::serving("/a", Reply::ok("another")).await;
    let _server = Server::start(folder, &another, listen, &[]).await;
    Call::new(listen, "/a")
        .header("host", hosts[0])
        .await
        .is(200, "another");
}

#[tokio::test]
async fn with_a_host_that_is_not_public_it_speaks_plain_http_for_that_host_alone() {
    let origin = Origin::serving("/", Reply::ok("a")).await;
    let cdn = Setup::new(&origin).write();
    let listen = cdn.http("eu-1");
    let _server = Server::start(
        cdn.folder.path(),
        &origin,
        listen,
        &["--host", "www.cdn.test"],
    )
    .await;

    Call::new(listen, "/").await.is(200, "a");
    assert_eq!(
        Call::new(listen, "/")
            .header("host", "other.test")
            .await
            .status,
        404
    );
}

#[tokio::test]
async fn it_prints_a_valid_file_with_a_certificate_for_a_public_host_and_refuses_bad_flags() {
    let folder = tempfile::tempdir().unwrap();
    let print = async |flags: &str| {
        let words = format!("serve --print-config --data-dir data --origin localhost:3000 {flags}");
        run(folder.path(), &words.split_whitespace().collect::<Vec<_>>()).await
    };

    let file = print("--host www.ringcdn.net --email ops@ringcdn.net")
        .await
        .stdout;
    let config = ringcdn_config::parse(&file, Path::new("printed"))
        .unwrap()
        .config;
    let site = config.main_site();
    assert!(site.has_auto_tls && site.has_http3 && site.redirects_to_https);
    assert!(config.nodes[0].disk > 0 && config.nodes[0].private_bind().is_loopback());
    assert!(!folder.path().join("data").exists());

    for (flags, words) in [
        ("--host a_b!", "is not a host name"),
        ("--host *.ringcdn.net", "needs a mapper"),
        ("--listen 8080", "like 127.0.0.1:8080"),
        (
            "--host localhost --email ops@ringcdn.net",
            "need a public --host",
        ),
        (
            "--host www.ringcdn.net --email nobody",
            "is not one email address",
        ),
    ] {
        let run = print(flags).await;
        assert!(run.code == 2 && run.stderr.contains(words), "{run:?}");
    }
}
