//! A file is put in force from one place, rolled back, and fetched by nodes that were away.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::harness::{Authority, BINARY, Cdn, H1, Origin, Reply, Run, Setup, run, until};

/// The operator's machine: a folder that no node reads.
struct Laptop {
    folder: tempfile::TempDir,
    base: String,
}

impl Laptop {
    fn of(cdn: &Cdn) -> Self {
        let laptop = Self {
            folder: tempfile::tempdir().unwrap(),
            base: fs::read_to_string(&cdn.file).unwrap(),
        };
        laptop.write("cdn.toml", &laptop.base);
        laptop
    }

    fn write(&self, name: &str, text: &str) -> PathBuf {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        path
    }

    /// The file with more keys for its site.
    fn with_site(&self, keys: &str) -> String {
        self.base
            .replace("default = true\n", &format!("default = true\n{keys}\n"))
    }

    /// A file under which every response says `word`.
    fn saying(&self, word: &str) -> String {
        self.with_site(&format!("set_response_headers = {{ x-file = \"{word}\" }}"))
    }

    async fn run(&self, args: &[&str]) -> Run {
        run(
            self.folder.path(),
            &[args, &["--config", "cdn.toml"]].concat(),
        )
        .await
    }

    async fn try_apply(&self, text: &str) -> Run {
        self.write("cdn.toml", text);
        self.run(&["apply", "--json"]).await
    }

    async fn apply(&self, text: &str) -> Value {
        let run = self.try_apply(text).await;
        assert_eq!(run.code, 0, "{run:?}");
        run.json()
    }

    /// Each version's number and state.
    async fn history(&self) -> Vec<String> {
        let versions = self.run(&["history", "--json"]).await.json()["versions"].take();
        let line = |it: &Value| format!("{} {}", it["version"], it["state"].as_str().unwrap());
        versions.as_array().unwrap().iter().map(line).collect()
    }
}

async fn word_at(cdn: &Cdn, node: &str) -> String {
    let got = cdn.get_at(node, "/a").await;
    got.header("x-file").unwrap_or("own").to_owned()
}

async fn until_all_say(cdn: &Cdn, word: &str) {
    for node in cdn.edges() {
        until("a node runs the file", async || {
            word_at(cdn, node).await == word
        })
        .await;
    }
}

async fn cluster() -> (Origin, Cdn, Laptop) {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let laptop = Laptop::of(&cdn);
    (origin, cdn, laptop)
}

#[tokio::test]
async fn an_apply_shows_the_change_reaches_every_node_and_can_be_rolled_back() {
    let (origin, cdn, laptop) = cluster().await;
    laptop.write("cdn.toml", &laptop.saying("one"));
    let dry = laptop.run(&["apply", "--dry-run"]).await;
    assert!(
        dry.stdout
            .contains("~ [[site]] \"www\"\n    + set_response_headers = { x-file = \"one\" }"),
        "{dry:?}"
    );
    assert_eq!(word_at(&cdn, "eu-1").await, "own");

    let first = laptop.apply(&laptop.saying("one")).await;
    assert_eq!(
        [&first["version"], &first["confirmed"], &first["down"]],
        [&json!(1), &json!(["core-1", "eu-1", "eu-2"]), &json!([])]
    );
    assert_eq!(
        [word_at(&cdn, "eu-1").await, word_at(&cdn, "eu-2").await],
        ["one", "one"]
    );
    assert_eq!(laptop.apply(&laptop.saying("one")).await["unchanged"], true);
    assert_eq!(laptop.apply(&laptop.saying("two")).await["version"], 2);
    assert!(laptop.run(&["status"]).await.stdout.contains("version 2"));

    assert_eq!(laptop.run(&["rollback"]).await.code, 0);
    assert_eq!(word_at(&cdn, "eu-2").await, "one");
    assert_eq!(laptop.run(&["rollback", "0"]).await.code, 0);
    assert_eq!(word_at(&cdn, "eu-2").await, "own");
    assert_eq!(laptop.run(&["rollback", "9"]).await.code, 1);
    assert_eq!(
        laptop.history().await,
        [
            "4 current",
            "3 replaced",
            "2 replaced",
            "1 replaced",
            "0 replaced"
        ]
    );
    assert_eq!(origin.requests("/a"), 1);
    assert!(cdn.log("eu-1").contains("cdn.toml\" as version 2"));
}

#[tokio::test]
async fn certificates_pages_and_secrets_go_with_the_file() {
    let (_origin, cdn, laptop) = cluster().await;
    let authority = Authority::new();
    laptop.write("gone.html", "Gone fishing.");
    laptop.write("token", "a-token-from-a-file");
    let keys = format!(
        "{}\nerror_pages = {{ 404 = \"gone.html\" }}",
        authority.issue_for_www()
    );
    let text = laptop
        .with_site(&keys)
        .replace("[cluster]", "[cluster]\nadmin_token_file = \"token\"");
    laptop.apply(&text).await;
    let browser = authority.browser(H1);
    browser
        .get(&cdn, "eu-2", "/missing")
        .await
        .is(404, "Gone fishing.");

    laptop.write("gone.html", "Back soon.");
    assert_eq!(
        laptop.apply(&text).await["changes"],
        json!(["~ the content of \"gone.html\""])
    );
    drop(authority);
    browser
        .get(&cdn, "eu-1", "/missing")
        .await
        .is(404, "Back soon.");
    let shown = cdn
        .api("eu-1", "/v1/config")
        .header("authorization", "Bearer a-token-from-a-file")
        .await;
    shown.says(200, "gone.html");
    assert!(!shown.text().contains("a-secret-for-the-tests"));
}

#[tokio::test]
async fn if_one_node_refuses_none_changes() {
    let (_origin, cdn, laptop) = cluster().await;
    let _taken = std::net::TcpListener::bind(cdn.https("eu-2")).unwrap();
    let run = laptop
        .try_apply(
            &laptop
                .saying("one")
                .replace("default = true", "default = true\ntls = \"self-signed\""),
        )
        .await;
    assert!(
        run.code == 1
            && run
                .stderr
                .contains("Refused by eu-2: cannot open the https port"),
        "{run:?}"
    );
    assert_eq!(word_at(&cdn, "eu-1").await, "own");
    assert!(std::net::TcpStream::connect(cdn.https("eu-1")).is_err());
    assert!(laptop.history().await.is_empty());
}

#[tokio::test]
async fn a_file_that_reaches_into_a_host_or_cuts_the_command_off_is_refused() {
    let (_origin, cdn, laptop) = cluster().await;
    let trace = cdn.folder.path().join("trace");
    let log = format!("[log]\naccess = {trace:?}");
    for (old, new, words) in [
        (
            "[cluster]",
            "[cluster]\ndata_dir = \"elsewhere\"",
            "changes data_dir",
        ),
        ("[log]", &*log, "changes [log] access"),
        ("[dns]", "[dns]\ngeoip = \"/etc/passwd\"", "changes geoip"),
        (
            "[[region]]",
            "[[region]]\nname = \"new\"\ntakeover_command = [\"true\"]\n[[region]]",
            "changes takeover_command",
        ),
        (
            "http = 17080",
            "http = 17088",
            "[ports], which takes a restart",
        ),
        (
            "peer = 17400",
            "peer = 17410",
            "cut them off from this command",
        ),
        (
            "a-secret-for-the-tests",
            "another-secret-for-them",
            "cut the cluster off",
        ),
    ] {
        let run = laptop.try_apply(&laptop.base.replacen(old, new, 1)).await;
        assert!(
            run.code == 1 && run.stderr.contains(words),
            "{new}: {run:?}"
        );
    }
    assert!(!trace.exists());
    let larger = laptop
        .apply(
            &laptop
                .base
                .replace("[cache]", "[cache]\nmemory = \"300MiB\""),
        )
        .await;
    assert_eq!(larger["needs_restart"]["eu-1"], json!(["memory"]));
}

#[tokio::test]
async fn nodes_that_were_down_or_frozen_catch_up_and_a_restart_keeps_the_version() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 3)])
        .noticing_failures()
        .start()
        .await;
    let laptop = Laptop::of(&cdn);
    cdn.kill("eu-2").await;
    cdn.signal("eu-3", Signal::STOP);
    until("the frozen node is missed", async || {
        cdn.report("eu-1").await.sees_down.len() == 2
    })
    .await;
    assert_eq!(
        laptop.apply(&laptop.saying("one")).await["down"],
        json!(["eu-2", "eu-3"])
    );
    cdn.signal("eu-3", Signal::CONT);
    cdn.start("eu-2").await;
    until_all_say(&cdn, "one").await;

    for node in ["eu-1", "eu-2", "eu-3"] {
        let documents = cdn.data_folder(node).join("documents");
        let is_stored = |file: fs::DirEntry| file.file_name().to_string_lossy().ends_with(".json");
        until("it is on disk", async || {
            fs::read_dir(&documents)
                .into_iter()
                .flatten()
                .flatten()
                .map(is_stored)
                .filter(|it| *it)
                .count()
                == 2
        })
        .await;
        cdn.kill(node).await;
    }
    cdn.start("eu-3").await;
    assert_eq!(word_at(&cdn, "eu-3").await, "one");
}

#[tokio::test]
async fn applies_on_both_sides_of_a_partition_end_with_one_version() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = Setup::new(&origin).regions(&[("eu", 2)]).write();
    let laptop = Laptop::of(&cdn);
    cdn.start("eu-1").await;
    laptop.apply(&laptop.saying("left")).await;
    cdn.kill("eu-1").await;
    cdn.start("eu-2").await;
    laptop.apply(&laptop.saying("right")).await;
    cdn.start("eu-1").await;
    until_all_say(&cdn, "right").await;
    let whole = ["1 current", "1 lost", "0 replaced"];
    until("both are in the history", async || {
        let mut history = laptop.history().await;
        history.sort_by_key(|line| line.starts_with('0'));
        history == whole
    })
    .await;
}

#[tokio::test]
async fn two_applies_at_once_end_with_one_version() {
    let (_origin, cdn, left) = cluster().await;
    let right = Laptop::of(&cdn);
    let (left_file, right_file) = (left.saying("left"), right.saying("right"));
    let (a, b) = tokio::join!(left.try_apply(&left_file), right.try_apply(&right_file));
    let versions = left.run(&["history", "--json"]).await.json()["versions"].take();
    let (winner, word) = if versions[0]["id"] == a.json()["id"] {
        (&a, "left")
    } else {
        (&b, "right")
    };
    assert_eq!(
        (winner.code, versions.as_array().unwrap().len()),
        (0, 3),
        "{a:?} {b:?}"
    );
    until_all_say(&cdn, word).await;
}

#[tokio::test]
async fn an_edited_own_file_wins_until_the_next_apply() {
    let (_origin, mut cdn, laptop) = cluster().await;
    laptop.apply(&laptop.saying("one")).await;
    cdn.reload("eu-1").await;
    assert_eq!(word_at(&cdn, "eu-1").await, "one");

    cdn.rewrite(|_| laptop.saying("by hand"));
    cdn.reload("eu-1").await;
    assert_eq!(
        [word_at(&cdn, "eu-1").await, word_at(&cdn, "eu-2").await],
        ["by hand", "one"]
    );
    let status = laptop.run(&["status"]).await.stdout;
    assert!(
        status.contains("eu-1 runs its own file in place of version 1"),
        "{status}"
    );
    let warning = laptop.run(&["apply", "--dry-run"]).await.stderr;
    assert!(
        warning.contains("differs from the other nodes', on eu-1."),
        "{warning}"
    );
    for node in ["eu-1", "eu-2"] {
        cdn.kill(node).await;
        cdn.start(node).await;
        assert_eq!(word_at(&cdn, node).await, "by hand");
    }
    assert_eq!(laptop.apply(&laptop.saying("one")).await["version"], 2);
    assert_eq!(word_at(&cdn, "eu-1").await, "one");
}

#[tokio::test]
async fn a_node_joins_with_an_address_and_the_secret_and_leaves_by_an_apply() {
    let (_origin, mut cdn, laptop) = cluster().await;
    let ip = cdn
        .http("eu-1")
        .ip()
        .to_string()
        .rsplit_once('.')
        .unwrap()
        .0
        .to_owned()
        + ".99";
    let larger = format!(
        "{}[[node]]\nname = \"new\"\nip = \"{ip}\"\nregion = \"eu\"\n",
        laptop.saying("one")
    );
    let server = tempfile::tempdir().unwrap();
    let peer = cdn.address("core-1", 17400).to_string();
    let join = |secret: &str| {
        let mut command = Command::new(BINARY);
        command
            .args(["node", "new", "--join", &peer])
            .env("RINGCDN_SECRET", secret)
            .current_dir(server.path());
        command
    };
    let complaint =
        async |secret| String::from_utf8(join(secret).output().await.unwrap().stderr).unwrap();
    assert!(
        complaint("a-secret-for-the-tests")
            .await
            .contains("run `ringcdn apply` first")
    );
    assert_eq!(laptop.apply(&larger).await["down"], json!(["new"]));
    assert!(
        complaint("not-the-secret-of-the-tests")
            .await
            .contains("different secret")
    );

    cdn.start_by("new", join("a-secret-for-the-tests")).await;
    let ask = || crate::harness::Call::new(format!("{ip}:17080").parse().unwrap(), "/a");
    assert_eq!(ask().await.header("x-file"), Some("one"));
    cdn.kill("new").await;
    cdn.kill("core-1").await;
    cdn.start_by("new", join("a-secret-for-the-tests")).await;
    assert_eq!(ask().await.header("x-file"), Some("one"));

    assert_eq!(
        laptop.apply(&laptop.saying("two")).await["removed"],
        json!(["new"])
    );
    cdn.until_ended("new").await;
    assert!(
        complaint("a-secret-for-the-tests")
            .await
            .contains("version 2 has removed new")
    );
}

#[tokio::test]
async fn the_secret_is_rotated_by_two_applies_and_holds_over_a_restart() {
    let (_origin, mut cdn, laptop) = cluster().await;
    laptop.apply(&laptop.saying("old")).await;
    cdn.kill("eu-2").await;
    let new = laptop
        .saying("new")
        .replace("a-secret-for-the-tests", "the-next-secret-of-all");
    let both = new.replace(
        "[cluster]",
        "[cluster]\nprevious_secret = \"a-secret-for-the-tests\"",
    );
    let shown = laptop.apply(&both).await.to_string();
    assert!(!shown.contains("-secret-"), "{shown}");
    let warnings = laptop.apply(&new).await["warnings"].to_string();
    assert!(warnings.contains("the own file of eu-2"), "{warnings}");
    let mut joining = Command::new(BINARY);
    joining
        .args([
            "node",
            "eu-2",
            "--join",
            &cdn.address("core-1", 17400).to_string(),
        ])
        .env("RINGCDN_SECRET", "the-next-secret-of-all")
        .current_dir(cdn.folder.path());
    cdn.start_by("eu-2", joining).await;
    assert_eq!(word_at(&cdn, "eu-2").await, "new");
    cdn.kill("eu-1").await;
    cdn.start("eu-1").await;
    assert_eq!(laptop.run(&["status", "--json"]).await.json()["up"], 3);
    assert!(
        laptop
            .run(&["rollback", "0"])
            .await
            .stderr
            .contains("has another secret")
    );
}
