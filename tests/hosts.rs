//! Nodes that have a name in place of an address, and a file that is replaced under a running node.
//! The interop tests move such nodes between addresses, which takes a resolver of their own.

use std::fs;
use std::os::unix::fs::symlink;

use tokio::process::Command;

use crate::harness::{BINARY, Origin, Reply, Setup, until};

#[tokio::test]
async fn watch_follows_a_file_that_is_replaced_as_a_config_map_is() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let site = "set_response_headers = { x-file = \"first\" }";
    let mut cdn = Setup::new(&origin).one_node().with("site", site).write();
    let (folder, first) = (
        cdn.folder.path().to_owned(),
        fs::read_to_string(&cdn.file).unwrap(),
    );
    let publish = |version: &str, text: &str| {
        fs::create_dir(folder.join(version)).unwrap();
        fs::write(folder.join(version).join("cdn.toml"), text).unwrap();
        symlink(version, folder.join("..next")).unwrap();
        fs::rename(folder.join("..next"), folder.join("..data")).unwrap();
    };
    publish("..1", &first);
    symlink("..data/cdn.toml", folder.join("mounted.toml")).unwrap();
    let mut command = Command::new(BINARY);
    command
        .args(["node", "eu-1", "--watch", "--config"])
        .arg(folder.join("mounted.toml"));
    cdn.start_by("eu-1", command).await;
    let says = async |word| cdn.get("/a").await.header("x-file") == Some(word);
    assert!(says("first").await);

    publish("..2", "[broken");
    until("it has refused the file", async || {
        cdn.log("eu-1").contains("refuses the new file")
    })
    .await;
    assert!(says("first").await);
    publish("..3", &first.replace("first", "third"));
    until("it has reloaded", async || says("third").await).await;
    assert_eq!(origin.requests("/a"), 1);
    assert!(cdn.report("eu-1").await.reload.needs_restart.is_empty());
}

#[tokio::test]
async fn a_node_with_a_host_is_refused_the_keys_that_would_contradict_it() {
    let origin = Origin::start().await;
    let cdn = Setup::new(&origin).one_node().write();
    let text = fs::read_to_string(&cdn.file).unwrap();
    let node = "[[node]]\nname = \"named\"\nregion = \"pods\"\n";
    for (region, keys, complaint) in [
        ("", "host = \"a.test\"", ""),
        ("", "host = \"a.test.\"\nip = \"192.0.2.1\"", ""),
        ("", "host = \"192.0.2.1\"", "is an address"),
        ("", "host = \"a.test:7400\"", "is not a host name"),
        (
            "",
            "host = \"a.test\"\npeer_ip = \"192.0.2.1\"",
            "is given beside host",
        ),
        (
            "takeover = \"bind\"",
            "host = \"a.test\"",
            "cannot move the address",
        ),
        (
            "",
            "host = \"a.test\"\n[[node]]\nname = \"b\"\nmapper = true\nhost = \"A.test\"",
            "host a.test is used twice",
        ),
    ] {
        let more = format!("[[region]]\nname = \"pods\"\n{region}\n{node}{keys}");
        fs::write(&cdn.file, format!("{text}{more}")).unwrap();
        let run = cdn.run(&["check"]).await;
        assert_eq!(run.code == 0, complaint.is_empty(), "{run:?}");
        assert!(run.stderr.contains(complaint), "{run:?}");
    }
}
