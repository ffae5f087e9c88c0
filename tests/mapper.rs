//! DNS and the redirector.

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;
use mmdb_writer::ipnet::IpNet;
use mmdb_writer::{Value, Writer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::dns::*;
use crate::harness::*;

fn setup(origin: &Origin) -> Setup {
    let setup = Setup::new(origin)
        .regions(&[("eu", 3), ("us", 2)])
        .with_mapper();
    setup
        .with("eu", "clients = [\"203.0.113.128/25\"]")
        .with("us", "clients = [\"203.0.113.0/24\", \"127.2.0.0/16\"]")
}

async fn mapper_alone() -> Cdn {
    let mut cdn = setup(&Origin::start().await).write();
    cdn.start("map-1").await;
    cdn
}

#[tokio::test]
async fn the_region_comes_from_the_subnet_then_the_source_then_the_default() {
    let cdn = mapper_alone().await;
    for (from, subnet, expected, echoed) in [
        ("127.0.0.1", Some(("203.0.113.0", 25)), "us", Some(25)),
        ("127.2.0.9", Some(("203.0.113.200", 32)), "eu", Some(25)),
        ("127.2.0.9", Some(("8.8.8.0", 24)), "eu", Some(2)),
        ("127.2.0.9", Some(("0.0.0.0", 0)), "us", Some(0)),
        ("127.2.0.9", None, "us", None),
        ("127.0.0.1", None, "eu", None),
    ] {
        let answer = ask(&cdn, from, &question("www.cdn.test", RecordType::A, subnet)).await;
        assert_eq!(
            addresses(&answer),
            region(&cdn, expected),
            "{from} {subnet:?}"
        );
        assert!(answer.metadata.authoritative && answer.answers[0].ttl == 20);
        assert_eq!(scope(&answer), echoed, "{subnet:?}");
    }
}

#[tokio::test]
async fn pipelined_tcp_gives_the_same_answers_with_the_name_as_it_was_sent() {
    let cdn = mapper_alone().await;
    let framed = |subnet| {
        let question = question("wWw.CDN.test", RecordType::A, Some((subnet, 25)));
        [&(question.len() as u16).to_be_bytes()[..], &question].concat()
    };
    let mut stream = TcpStream::connect(cdn.address("map-1", cdn.config().ports.dns))
        .await
        .unwrap();
    stream
        .write_all(
            &[framed("203.0.113.0"), framed("203.0.113.128")]
                .concat()
                .repeat(50),
        )
        .await
        .unwrap();
    for expected in ["us", "eu"].repeat(50) {
        let answer = read_answer(&mut stream).await;
        assert_eq!(addresses(&answer), region(&cdn, expected));
        assert_eq!(answer.answers[0].name.to_ascii(), "wWw.CDN.test.");
    }
}

#[tokio::test]
async fn names_without_data_are_told_from_names_that_do_not_exist() {
    let cdn = mapper_alone().await;
    for (name, kind, code, answers, authorities) in [
        ("cdn.test", RecordType::SOA, ResponseCode::NoError, 1, 0),
        ("cdn.test", RecordType::NS, ResponseCode::NoError, 1, 0),
        ("map-1.cdn.test", RecordType::A, ResponseCode::NoError, 1, 0),
        (
            "www.cdn.test",
            RecordType::AAAA,
            ResponseCode::NoError,
            0,
            1,
        ),
        (
            "www.cdn.test",
            RecordType::HTTPS,
            ResponseCode::NoError,
            0,
            1,
        ),
        ("www.cdn.test", RecordType::CAA, ResponseCode::NoError, 0, 1),
        (
            "www.cdn.test",
            RecordType::Unknown(4000),
            ResponseCode::NoError,
            0,
            1,
        ),
        ("cdn.test", RecordType::A, ResponseCode::NoError, 0, 1),
        (
            "nothing.cdn.test",
            RecordType::A,
            ResponseCode::NXDomain,
            0,
            1,
        ),
        ("notcdn.test", RecordType::A, ResponseCode::Refused, 0, 0),
    ] {
        let answer = ask(&cdn, "127.0.0.1", &question(name, kind, None)).await;
        assert_eq!(
            (
                answer.metadata.response_code,
                answer.answers.len(),
                answer.authorities.len()
            ),
            (code, answers, authorities),
            "{name} {kind}"
        );
    }
}

#[tokio::test]
async fn the_redirector_sends_a_client_to_the_owner_in_its_region() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let cdn = setup(&origin).start().await;
    let url = "/a%20b/c?q=1&r=%2F";
    let redirector = || Call::new(cdn.address("map-1", 17081), url);

    let by_address = redirector()
        .header("host", "127.0.0.1:17081")
        .from("127.2.0.9")
        .await;
    assert_eq!(by_address.status, 302);
    assert_eq!(
        by_address.header("location").unwrap(),
        format!("http://{}{url}", cdn.http(&cdn.owner("us", url)))
    );

    let owner = cdn.owner("eu", url);
    let by_name = redirector().await;
    let name = format!("{owner}.www.cdn.test");
    assert_eq!(
        by_name.header("location").unwrap(),
        format!("http://{name}:17080{url}")
    );
    assert_eq!(
        addresses(&ask(&cdn, "127.2.0.9", &question(&name, RecordType::A, None)).await),
        [cdn.http(&owner).ip()].into()
    );
    assert_eq!(
        cdn.get_at(&owner, url).header("host", &name).await.steps(),
        ["fwd=uri-miss; stored"]
    );
    assert_eq!(cdn.get_at(&owner, url).await.steps(), ["hit"]);

    assert_eq!(redirector().method("POST").await.status, 307);
    assert_eq!(redirector().header("host", "other.test").await.status, 404);
}

#[tokio::test]
async fn the_redirector_spreads_a_url_that_overloads_its_owner() {
    let cdn = mapper_alone().await;
    let mut client = Raw::sending(
        cdn.address("map-1", 17081),
        &"GET /hot HTTP/1.1\nHost: www.cdn.test\n\n".repeat(900),
    )
    .await;
    let mut heads = String::new();
    for _ in 0..900 {
        heads += &client.read_head().await;
    }
    let counts: Vec<usize> = cdn
        .owners("eu", "/hot")
        .iter()
        .map(|node| heads.matches(&format!("//{node}.")).count())
        .collect();
    assert!(
        counts.iter().all(|count| (1..600).contains(count)),
        "{counts:?}"
    );
}

async fn read_answer(stream: &mut TcpStream) -> Message {
    let mut answer = vec![
        0;
        in_time("a DNS answer", stream.read_u16())
            .await
            .unwrap()
            .into()
    ];
    stream.read_exact(&mut answer).await.unwrap();
    Message::from_vec(&answer).unwrap()
}

async fn region_of(cdn: &Cdn, name: &str, subnet: &str) -> &'static str {
    let given = addresses(
        &ask(
            cdn,
            "127.0.0.1",
            &question(name, RecordType::A, Some((subnet, 24))),
        )
        .await,
    );
    ["eu", "us"]
        .into_iter()
        .find(|name| region(cdn, name) == given)
        .unwrap()
}

#[tokio::test]
async fn idle_tcp_clients_are_timed_out_and_hold_up_nobody() {
    let cdn = mapper_alone().await;
    let connect = || TcpStream::connect(cdn.address("map-1", cdn.config().ports.dns));
    let mut idle = futures_util::future::try_join_all((0..200).map(|_| connect()))
        .await
        .unwrap();
    idle[0].write_all(&[0, 30, 1]).await.unwrap();
    assert_eq!(region_of(&cdn, "www.cdn.test", "8.8.8.0").await, "eu");
    for stream in &mut idle {
        assert_eq!(
            in_time("the mapper to close", stream.read(&mut [0]))
                .await
                .unwrap(),
            0
        );
    }
}

#[tokio::test]
async fn a_site_at_the_apex_has_addresses_beside_its_other_records_and_only_in_its_regions() {
    let mut cdn = setup(&Origin::start().await).write();
    cdn.rewrite(|text| {
        text + "[[site]]\nname = 'video'\nhosts = 'cdn.test'\norigin = '127.0.0.1:9'\nregions = 'us'\n\
                [[dns.record]]\nname = '@'\ntype = 'TXT'\nvalue = 'v=spf1 -all'\n"
    });
    cdn.start("map-1").await;
    assert_eq!(region_of(&cdn, "cdn.test", "8.8.8.0").await, "us");
    assert_eq!(region_of(&cdn, "www.cdn.test", "8.8.8.0").await, "eu");
    for kind in [RecordType::SOA, RecordType::NS, RecordType::TXT] {
        let answer = ask(
            &cdn,
            "127.0.0.1",
            &question("cdn.test", kind, Some(("203.0.113.0", 24))),
        )
        .await;
        assert_eq!(
            (answer.answers[0].record_type(), scope(&answer)),
            (kind, Some(0))
        );
    }
}

#[tokio::test]
async fn with_every_node_down_a_client_still_gets_its_own_region() {
    let mut cdn = setup(&Origin::start().await)
        .noticing_failures()
        .start()
        .await;
    for node in ["eu-1", "eu-2", "eu-3", "us-1", "us-2"] {
        cdn.kill(node).await;
    }
    until("the mapper has given all up", async || {
        cdn.report("map-1").await.sees_down.len() == 5
    })
    .await;
    assert_eq!(region_of(&cdn, "www.cdn.test", "127.2.0.0").await, "us");
    assert_eq!(region_of(&cdn, "www.cdn.test", "8.8.8.0").await, "eu");
}

#[tokio::test]
async fn the_geoip_file_is_followed_as_it_changes_and_locate_reads_it_with_nothing_running() {
    let setup = setup(&Origin::start().await)
        .with("eu", "location = [50, 9]")
        .with("us", "location = [39, -77]");
    let mut cdn = setup.with("dns", "geoip = 'city.mmdb'").write();
    let path = cdn.folder.path().join("city.mmdb");
    let place_at = |longitude: f64| {
        let place = Value::map([
            ("latitude", Value::from(45.0)),
            ("longitude", Value::from(longitude)),
        ]);
        let mut writer = Writer::new("Test-City");
        writer
            .insert_value(
                "8.8.0.0/16".parse::<IpNet>().unwrap(),
                Value::map([("location", place)]),
            )
            .unwrap();
        std::fs::write(&path, writer.to_bytes().unwrap()).unwrap();
    };
    place_at(-73.0);
    let located = cdn
        .run(&["locate", "--client", "8.8.8.8", "--json"])
        .await
        .json();
    assert_eq!(
        (&located["region"], &located["basis"]),
        (&"us".into(), &"geoip".into())
    );
    assert!(
        located["ranking"][0]["distance_km"].as_u64()
            < located["ranking"][1]["distance_km"].as_u64()
    );

    std::fs::write(&path, "cut off").unwrap();
    cdn.start("map-1").await;
    assert_eq!(region_of(&cdn, "www.cdn.test", "8.8.8.0").await, "eu");
    assert!(
        cdn.run(&["status"])
            .await
            .stdout
            .contains("map-1 maps without GeoIP")
    );
    place_at(-73.0);
    until("the mapper has read it", async || {
        region_of(&cdn, "www.cdn.test", "8.8.8.0").await == "us"
    })
    .await;

    std::fs::write(&path, "half a download").unwrap();
    until("the mapper has refused it", async || {
        cdn.log("map-1").contains("keeping the former")
    })
    .await;
    assert_eq!(cdn.run(&["reload", "map-1"]).await.code, 0);
    assert_eq!(region_of(&cdn, "www.cdn.test", "8.8.8.0").await, "us");
    place_at(2.0);
    until("the client has moved", async || {
        region_of(&cdn, "www.cdn.test", "8.8.8.0").await == "eu"
    })
    .await;
}

#[tokio::test]
async fn a_mapper_that_starts_does_not_hand_out_a_silent_node() {
    let mut cdn = Setup::new(&Origin::start().await)
        .regions(&[("eu", 1), ("us", 1)])
        .with_mapper()
        .write();
    cdn.start("eu-1").await;
    cdn.start("us-1").await;
    cdn.signal("eu-1", rustix::process::Signal::STOP);
    cdn.start("map-1").await;
    assert_eq!(handed_out(&cdn).await, ["us-1"]);
}

#[tokio::test]
#[cfg_attr(
    feature = "portable",
    ignore = "only Linux tells the round trip of a connection"
)]
async fn round_trips_reach_the_mapper_and_outlive_its_restart() {
    let mut cdn = setup(&Origin::serving("*", Reply::ok("x").fresh()).await)
        .start()
        .await;
    let measured = async |cdn: &Cdn| {
        let located = cdn
            .run(&["locate", "--client", "127.9.9.200", "--json"])
            .await
            .json();
        located["ranking"][0]["measured_clients"] == 2
            && located["ranking"][0]["round_trip_ms"].is_f64()
    };
    until("the mapper has heard of both clients", async || {
        cdn.get_at("eu-1", "/").from("127.9.9.1").await;
        cdn.get_at("eu-2", "/").from("127.9.9.2").await;
        measured(&cdn).await
    })
    .await;
    cdn.stop("map-1").await;
    cdn.start("map-1").await;
    assert!(measured(&cdn).await);
}

#[tokio::test]
async fn a_region_over_its_capacity_sheds_clients_and_takes_them_back() {
    let origin = Origin::serving("*", Reply::ok("x").fresh()).await;
    let cdn = setup(&origin)
        .with("dns", "ttl = 1")
        .with("cache", "capacity = 1")
        .start()
        .await;
    until("a client is sent elsewhere", async || {
        cdn.get("/").await;
        region_of(&cdn, "www.cdn.test", "8.8.8.0").await == "us"
    })
    .await;
    until("it sheds no more", async || {
        cdn.report("map-1").await.mapping.unwrap().regions[0].shed == 0.0
    })
    .await;
}
