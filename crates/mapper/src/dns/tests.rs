use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use hickory_proto::op::{Message, ResponseCode};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use ringcdn_cluster::State;

use super::full::Transport;
use super::limiter::Verdict;
use super::*;
use crate::measure::Measurements;
use crate::testing::*;

const SOURCE: SocketAddr = SocketAddr::new(IpAddr::V4(std::net::Ipv4Addr::new(10, 1, 0, 1)), 5353);

/// With a region down, a network that is being explored, and a record of each type.
static REGION_MAP: LazyLock<RegionMap> = LazyLock::new(|| {
    let record = |name, kind, value: &str| {
        format!("[[dns.record]]\nname = '{name}'\ntype = '{kind}'\nvalue = {value}\n")
    };
    let records = [
        record("@", "MX", "'10 mail.example.com'"),
        record("@", "CAA", "'0 issue \"ca.example\"'"),
        record("www", "TXT", "['one', '\"tw\" \"o\"']"),
        record("long", "TXT", &format!("'{}'", "x".repeat(900))),
        record("alias", "CNAME", "'www'"),
        record("away", "CNAME", "'elsewhere.example'"),
        record("ping", "CNAME", "'pong'"),
        record("pong", "CNAME", "'away'"),
    ];
    let clients = "us:clients = ['10.0.0.0/9', '2001:db8::/33']\nap:clients = '0.0.0.0/5'\n";
    let mut sources = sources(&config(&(records.concat() + clients)));
    let mut measurements = Measurements::default();
    measurements.learn(
        0,
        "eu",
        (
            "10.200.0.0/24".parse().unwrap(),
            vec![(1, 50_000), (2, 50_000)],
        ),
    );
    sources.measured = measurements.review(0, &sources).into();
    region_map_without(sources, &["ap"], State::Down)
});

fn with_ctx<T>(seed: u64, work: impl FnOnce(&mut QueryCtx<'_>) -> T) -> T {
    let counters = Counters::default();
    let mut rng = fastrand::Rng::with_seed(seed);
    work(&mut QueryCtx {
        region_map: &REGION_MAP,
        counters: &counters,
        challenges: &Default::default(),
        rng: &mut rng,
        now: Instant::now(),
    })
}

fn quickly(seed: u64, query: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    with_ctx(seed, |ctx| quick::answer(ctx, query, SOURCE.ip(), &mut out)).map(|()| out)
}

fn fully(seed: u64, query: &[u8], transport: Transport) -> Option<Vec<u8>> {
    with_ctx(seed, |ctx| full::answer(ctx, query, SOURCE, transport))
}

/// `options` are those of an OPT record, if there is to be one.
fn query(name: &str, kind: u16, options: Option<&[u8]>) -> Vec<u8> {
    let mut bytes = vec![
        0x12,
        0x34,
        1,
        0,
        0,
        1,
        0,
        0,
        0,
        0,
        0,
        options.is_some().into(),
    ];
    name.split('.')
        .for_each(|label| bytes.extend([&[label.len() as u8], label.as_bytes()].concat()));
    bytes.extend([&[0][..], &kind.to_be_bytes(), &[0, 1]].concat());
    if let Some(options) = options {
        bytes.extend(
            [
                &[0, 0, 41, 4, 208, 0, 0, 0, 0, 0, options.len() as u8],
                options,
            ]
            .concat(),
        );
    }
    bytes
}

fn subnet(address: &str, length: u8) -> Vec<u8> {
    let (family, octets) = match ipnet::IpNet::new(ip(address), length).unwrap().network() {
        IpAddr::V4(v4) => (1, v4.octets().to_vec()),
        IpAddr::V6(v6) => (2, v6.octets().to_vec()),
    };
    let prefix = &octets[..length.div_ceil(8).into()];
    [
        &[0, 8, 0, 4 + prefix.len() as u8, 0, family, length, 0],
        prefix,
    ]
    .concat()
}

fn ask(query: &[u8], transport: Transport) -> Message {
    Message::from_vec(&fully(1, query, transport).unwrap()).unwrap()
}

/// Those that the quick path has to take.
fn common_query() -> impl Strategy<Value = Vec<u8>> {
    let names = select(vec![
        "www.cdn.test",
        "WwW.cDn.TEST",
        "cdn.test",
        "video.cdn.test",
        "a.b.cdn.test",
    ]);
    let v4 = (
        select(vec!["10.1.2.3", "10.200.0.9", "1.2.3.4", "200.1.1.1"]),
        0..=32u8,
    );
    let v6 = (
        select(vec!["2001:db8::1", "2001:db8:8000::", "2a00::"]),
        0..=128u8,
    );
    let cookie = select(vec![vec![], vec![0, 10, 0, 8, 1, 2, 3, 4, 5, 6, 7, 8]]);
    let options =
        (prop::option::weighted(0.8, prop_oneof![v4, v6]), cookie).prop_map(|(network, cookie)| {
            [
                network
                    .map(|(address, length)| subnet(address, length))
                    .unwrap_or_default(),
                cookie,
            ]
            .concat()
        });
    (
        names,
        select(vec![1, 1, 28, 65]),
        prop::option::weighted(0.8, options),
        0..2u8,
        0..4u8,
    )
        .prop_map(|(name, kind, options, recursion, checking)| {
            let mut query = query(name, kind, options.as_deref());
            query[2] = recursion;
            query[3] = checking << 4;
            query
        })
}

/// As text, since records compare equal whatever their lifetimes and letter case. Compression may
/// give the SOA the letter case of the question.
fn said(answer: &[u8]) -> String {
    let mut message = Message::from_vec(answer).unwrap();
    let authorities = format!("{:?}", std::mem::take(&mut message.authorities)).to_lowercase();
    format!("{message:?} {authorities}")
}

proptest! {
    #![proptest_config(cases(3000))]

    #[test]
    fn both_paths_give_the_same_answer(query in common_query(), seed: u64) {
        prop_assert_eq!(said(&quickly(seed, &query).unwrap()), said(&fully(seed, &query, Transport::Udp).unwrap()));
    }

    #[test]
    fn a_damaged_query_gets_the_same_from_both_or_an_error_or_silence(
        mut query in common_query(),
        changes in prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), 0..3u8, Just(0x80), Just(0xc0)]), 1..3),
        cut in prop::option::weighted(0.2, any::<Index>()),
    ) {
        for (place, byte) in changes {
            *place.get_mut(&mut query) = byte;
        }
        query.truncate(cut.map_or(usize::MAX, |cut| cut.index(query.len())));
        let full = fully(1, &query, Transport::Udp);
        prop_assert_eq!(full.is_none(), query.len() < 12 || query[2] >= 0x80);
        prop_assert!(full.iter().all(|answer| answer[..2] == query[..2] && answer[2] >= 0x80));
        if let Some(quick) = quickly(1, &query) {
            prop_assert_eq!(said(&quick), said(&full.unwrap()));
        }
    }
}

#[test]
fn what_is_malformed_or_not_offered_gets_its_error() {
    let with = |place: usize, byte| {
        let mut query = query("cdn.test", 1, Some(&[]));
        query[place] = byte;
        query
    };
    for (what, query, code) in [
        ("two questions", with(5, 2), ResponseCode::FormErr),
        (
            "no question",
            vec![1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            ResponseCode::FormErr,
        ),
        (
            "a name that points at itself",
            [&with(11, 0)[..12], &[0xc0, 12, 0, 1, 0, 1]].concat(),
            ResponseCode::FormErr,
        ),
        (
            "bits past the prefix",
            query("cdn.test", 1, Some(&[0, 8, 0, 5, 0, 1, 4, 0, 0xff])),
            ResponseCode::FormErr,
        ),
        (
            "an unknown family",
            query("cdn.test", 1, Some(&[0, 8, 0, 4, 0, 9, 0, 0])),
            ResponseCode::FormErr,
        ),
        ("an update", with(2, 5 << 3), ResponseCode::NotImp),
        ("a later EDNS", with(32, 1), ResponseCode::BADVERS),
        ("class CHAOS", with(25, 3), ResponseCode::Refused),
        ("AXFR", query("cdn.test", 252, None), ResponseCode::Refused),
        ("IXFR", query("cdn.test", 251, None), ResponseCode::Refused),
        (
            "recursion",
            query("example.com", 1, None),
            ResponseCode::Refused,
        ),
    ] {
        let answer = ask(&query, Transport::Tcp);
        assert_eq!(
            u16::from(answer.metadata.response_code),
            u16::from(code),
            "{what}"
        );
        assert!(
            answer.answers.is_empty()
                && !answer.metadata.recursion_available
                && quickly(1, &query).is_none()
        );
    }
}

#[test]
fn a_malformed_subnet_gets_formerr_with_the_question_and_an_opt_record() {
    for (what, option) in [
        ("an unknown family", &[0, 8, 0, 4, 0, 9, 0, 0][..]),
        ("too short for its fields", &[0, 8, 0, 2, 0, 1]),
        ("too few bytes of address", &[0, 8, 0, 5, 0, 1, 24, 0, 10]),
        ("too many", &[0, 8, 0, 8, 0, 1, 8, 0, 10, 0, 0, 0]),
        (
            "a prefix of 33 bits",
            &[0, 8, 0, 9, 0, 1, 33, 0, 1, 2, 3, 4, 0],
        ),
        ("bits past the prefix", &[0, 8, 0, 5, 0, 1, 4, 0, 0xff]),
        ("empty", &[0, 8, 0, 0]),
        ("longer than the record", &[0, 8, 0, 9, 0, 1, 8, 0, 10]),
    ] {
        let answer = ask(&query("www.cdn.test", 1, Some(option)), Transport::Udp);
        let has_question = answer
            .queries
            .iter()
            .any(|it| it.name().to_ascii() == "www.cdn.test.");
        let expected = (ResponseCode::FormErr, true, true);
        assert_eq!(
            (
                answer.metadata.response_code,
                has_question,
                answer.edns.is_some()
            ),
            expected,
            "{what}"
        );
    }
}

#[test]
fn records_from_the_file_stand_beside_the_mapped_ones() {
    for (name, kind, expected) in [
        ("cdn.test", 15, &["10 mail.example.com."][..]),
        ("cdn.test", 257, &["0 issue \"ca.example\""]),
        ("cdn.test", 2, &["map-1.cdn.test.", "192.0.2.53"]),
        ("cdn.test", 255, &["192.0.2.21", "192.0.2.22"]),
        ("WWW.cdn.test", 16, &["one", "two"]),
        (
            "alias.cdn.test",
            28,
            &["www.cdn.test.", "2001:db8::21", "2001:db8::22"],
        ),
        ("alias.cdn.test", 5, &["www.cdn.test."]),
        ("away.cdn.test", 1, &["elsewhere.example."]),
        (
            "ping.cdn.test",
            1,
            &["pong.cdn.test.", "away.cdn.test.", "elsewhere.example."],
        ),
        ("b.cdn.test", 1, &[]),
        ("long.cdn.test", 1, &[]),
    ] {
        let answer = ask(&query(name, kind, None), Transport::Udp);
        let mut found: Vec<String> = answer
            .answers
            .iter()
            .chain(&answer.additionals)
            .map(|it| it.data.to_string())
            .collect();
        found.sort_by_key(|text| expected.iter().position(|it| it == text));
        assert_eq!(found, expected, "{name} {kind}");
        assert_eq!(
            (answer.metadata.response_code, answer.authorities.len()),
            (ResponseCode::NoError, expected.is_empty().into())
        );
    }
}

#[test]
fn an_answer_that_does_not_fit_is_truncated_whole() {
    for (options, transport, fits) in [
        (None, Transport::Udp, false),
        (Some(&[][..]), Transport::Udp, true),
        (None, Transport::Tcp, true),
        (Some(&[]), Transport::LimitedUdp, false),
    ] {
        let answer = ask(&query("long.cdn.test", 16, options), transport);
        assert_eq!(
            (answer.metadata.truncation, answer.answers.len()),
            (!fits, fits.into())
        );
        assert_eq!(
            (answer.queries.len(), answer.edns.is_some()),
            (1, options.is_some())
        );
    }
}

#[test]
fn a_network_that_asks_too_fast_is_limited_for_that_second_and_loopback_never() {
    let limiter = Limiter::default();
    let now = Instant::now();
    let verdicts = ["8.0.0.1", "8.0.0.2", "8.0.0.3", "8.0.0.4", "8.0.0.5"]
        .map(|source| limiter.judge(ip(source), now, 2));
    assert_eq!(
        verdicts,
        [
            Verdict::Answer,
            Verdict::Answer,
            Verdict::Drop,
            Verdict::Truncate,
            Verdict::Drop
        ]
    );
    assert_eq!(
        limiter.judge(ip("8.0.0.1"), now + Duration::from_secs(1), 2),
        Verdict::Answer
    );
    for (source, limit) in [("127.0.0.9", 1), ("::1", 1), ("8.0.0.1", 0)] {
        assert!((0..10).all(|_| limiter.judge(ip(source), now, limit) == Verdict::Answer));
    }
}
