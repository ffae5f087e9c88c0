//! A node's address outlives the node. How fast is for the simulations and `bench/`.

use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::dns::handed_out;
use crate::harness::*;

async fn cluster(origin: &Origin) -> Cdn {
    Setup::new(origin)
        .regions(&[("eu", 3), ("us", 1)])
        .with_mapper()
        .noticing_failures()
        .start()
        .await
}

async fn until_answering(cdn: &Cdn, node: &str, address_of: &str) {
    let answers = async || cdn.get_at(address_of, "/a").entry_node().await.as_deref() == Some(node);
    until(
        &format!("{node} answers at the address of {address_of}"),
        answers,
    )
    .await;
}

#[tokio::test]
async fn a_buddy_answers_for_the_dead_until_they_return() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = cluster(&origin).await;
    cdn.kill("eu-3").await;
    until_answering(&cdn, "eu-1", "eu-3").await;
    until("the dead node has left DNS", async || {
        handed_out(&cdn).await == ["eu-1", "eu-2"]
    })
    .await;
    assert!(std::net::TcpStream::connect(cdn.address("eu-3", cdn.config().ports.admin)).is_err());
    let status = cdn.run(&["status", "--json"]).await.json();
    assert_eq!(
        [
            &status["nodes"][2]["state"],
            &status["nodes"][2]["answered_by"]
        ],
        ["down", "eu-1"]
    );

    cdn.kill("eu-1").await;
    until_answering(&cdn, "eu-2", "eu-1").await;
    until_answering(&cdn, "eu-2", "eu-3").await;

    let call = cdn.get_at("eu-3", "/a");
    let steady_client = tokio::spawn(async move {
        while call.clone().await.is(200, "a").touched().pop() != Some("eu-3") {}
    });
    cdn.start("eu-3").await;
    in_time("the address to go back", steady_client)
        .await
        .unwrap();
    until("it is in DNS again", async || {
        handed_out(&cdn).await == ["eu-2", "eu-3"]
    })
    .await;
}

#[tokio::test]
#[cfg_attr(
    feature = "portable",
    ignore = "only Linux can prefer one of two listeners"
)]
async fn a_frozen_node_loses_its_address_and_gets_it_back() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = cluster(&origin).await;
    cdn.signal("eu-1", Signal::STOP);
    until("its buddy has taken over", async || {
        cdn.report("eu-2").await.answers_for == ["eu-1"]
    })
    .await;
    for _ in 0..20 {
        assert_eq!(
            cdn.get_at("eu-1", "/a").await.is(200, "a").touched().pop(),
            Some("eu-2")
        );
    }
    cdn.signal("eu-1", Signal::CONT);
    until_answering(&cdn, "eu-1", "eu-1").await;
}

#[tokio::test]
async fn the_clients_of_a_dead_region_go_to_another() {
    let mut cdn = cluster(&Origin::start().await).await;
    for node in ["eu-1", "eu-2", "eu-3"] {
        cdn.kill(node).await;
    }
    until("DNS names the other region", async || {
        handed_out(&cdn).await == ["us-1"]
    })
    .await;
    let redirect = Call::new(cdn.address("map-1", 17081), "/a").await;
    assert!(redirect.header("location").unwrap().contains("us-1"));
    assert_eq!(
        cdn.run(&["locate", "/a", "--json"]).await.json()["region"],
        "us"
    );

    cdn.kill("us-1").await;
    until("DNS falls back on the client's own region", async || {
        handed_out(&cdn).await.len() == 3
    })
    .await;
}

#[tokio::test]
async fn a_node_that_is_started_twice_says_so_and_disturbs_nothing() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let cdn = Cdn::three_tiers(&origin).await;
    let twice = cdn.run(&["node", "eu-1"]).await;
    assert!(
        twice.code == 1
            && twice.stderr.contains("running already")
            && twice.stderr.contains("in use"),
        "{twice:?}"
    );
    assert_eq!(cdn.get_at("eu-1", "/a").entry_node().await.unwrap(), "eu-1");
}

/// A cluster whose `takeover_command` writes down each call. It is not started.
fn with_command(origin: &Origin) -> Cdn {
    let setup = Setup::new(origin)
        .regions(&[("eu", 3), ("core", 1)])
        .noticing_failures()
        .with_peer_ips();
    let cdn = setup
        .with("eu", "takeover_command = ['./move', 'a b']")
        .write();
    let script = cdn.folder.path().join("move");
    let log = cdn.folder.path().join("moves");
    let text = format!(
        "#!/bin/sh\necho \"$RINGCDN_NODE,$1,$2,$3,$RINGCDN_OWNER\" >> {}\n",
        log.display()
    );
    std::fs::write(&script, text).unwrap();
    std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
    cdn
}

fn moves_of(cdn: &Cdn, ip: IpAddr) -> Vec<String> {
    let log = std::fs::read_to_string(cdn.folder.path().join("moves")).unwrap_or_default();
    log.lines()
        .filter(|line| line.contains(&format!(",{ip},")))
        .map(str::to_owned)
        .collect()
}

async fn until_last_taken(cdn: &Cdn, ip: IpAddr, by: &str, owner: &str) {
    let line = format!("{by},a b,take,{ip},{owner}");
    until(&line, async || moves_of(cdn, ip).last() == Some(&line)).await;
}

#[tokio::test]
async fn the_operators_command_moves_an_address_there_and_back() {
    let origin = Origin::serving("/a", Reply::ok("a").fresh()).await;
    let mut cdn = with_command(&origin);
    let ip = cdn.http("eu-1").ip();
    cdn.start_all().await;
    until_last_taken(&cdn, ip, "eu-1", "eu-1").await;
    cdn.kill("eu-1").await;
    until_last_taken(&cdn, ip, "eu-2", "eu-1").await;
    until_answering(&cdn, "eu-2", "eu-1").await;

    cdn.start("eu-1").await;
    let release = format!("eu-2,a b,release,{ip},eu-1");
    until("the buddy has let go", async || {
        moves_of(&cdn, ip).contains(&release)
    })
    .await;
    until_last_taken(&cdn, ip, "eu-1", "eu-1").await;
    until_answering(&cdn, "eu-1", "eu-1").await;
}

#[tokio::test]
async fn a_node_that_thaws_takes_its_address_from_a_buddy_that_has_died_with_it() {
    let mut cdn = with_command(&Origin::start().await);
    let ip = cdn.http("eu-1").ip();
    cdn.start_all().await;
    cdn.signal("eu-1", Signal::STOP);
    until_last_taken(&cdn, ip, "eu-2", "eu-1").await;
    cdn.kill("eu-2").await;
    cdn.signal("eu-1", Signal::CONT);
    until_last_taken(&cdn, ip, "eu-1", "eu-1").await;
}

#[tokio::test]
async fn a_new_node_keeps_the_address_of_the_dead_one_that_it_replaces() {
    let mut cdn = with_command(&Origin::start().await);
    let ip = cdn.http("eu-2").ip();
    cdn.start_all().await;
    cdn.kill("eu-2").await;
    until_last_taken(&cdn, ip, "eu-3", "eu-2").await;

    cdn.rewrite(|text| text.replace("eu-2", "eu-4").replace(".112\"", ".114\""));
    cdn.start("eu-4").await;
    cdn.reload_all().await;
    let release = format!("eu-3,a b,release,{ip},eu-2");
    until("the buddy has let go", async || {
        moves_of(&cdn, ip).contains(&release)
    })
    .await;
    until_last_taken(&cdn, ip, "eu-4", "eu-4").await;
}
