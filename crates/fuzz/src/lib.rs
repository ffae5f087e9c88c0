//! A fuzz target for each parser of network or disk bytes that was written here. `run` fuzzes them,
//! and the test replays `inputs/`: the seeds, and all that has ever failed.

mod message;

use std::sync::{Arc, LazyLock};

use ringcdn_config::Config;

/// Feeds one input to a parser, and panics if that misbehaves.
pub type Target = fn(&[u8]);

/// Each target, with its name.
pub const TARGETS: [(&str, Target); 9] = [
    ("http", message::exchange),
    ("answer", ringcdn_proxy::fuzz::answer),
    ("connection", ringcdn_net::fuzz::connection),
    ("http3", ringcdn_net::fuzz_http3_head),
    ("dns", dns),
    ("hello", |bytes| {
        ringcdn_cluster::fuzz::hello(&CONFIG, bytes)
    }),
    ("record", |bytes| {
        ringcdn_store::fuzz::record("www http://a.test/sample", bytes)
    }),
    ("purges", ringcdn_purge::fuzz::log),
    ("text", text),
];

static CONFIG: LazyLock<Arc<Config>> = LazyLock::new(|| {
    let text = include_str!("../inputs/text/topology");
    ringcdn_config::parse(text, "cdn.toml".as_ref())
        .expect("the seed is valid")
        .config
        .into()
});

fn dns(bytes: &[u8]) {
    type Server = Box<dyn Fn(&[u8]) + Send + Sync>;
    static SERVER: LazyLock<Server> =
        LazyLock::new(|| Box::new(ringcdn_mapper::fuzz::dns(&CONFIG)));
    SERVER(bytes);
}

/// As a topology file, an access log to replay, and the mapper's round trips.
fn text(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    // Some keys name files to read, and an escape could spell them.
    if !["_file", "_ca", "\\u", "\\U", "\\x"]
        .iter()
        .any(|word| text.contains(word))
    {
        let _ = ringcdn_config::parse(&text, "cdn.toml".as_ref())
            .map_err(|mistakes| mistakes.to_string());
    }
    let _ = ringcdn_crowd::Replay::read(&text, None, &CONFIG).map(|replay| replay.at_speed(1.0));
    ringcdn_mapper::fuzz::round_trips(&CONFIG, bytes);
}

#[test]
fn no_input_that_was_kept_fails() {
    for (name, target) in TARGETS {
        let inputs =
            std::fs::read_dir(format!("{}/inputs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let replayed = inputs
            .map(|input| input.unwrap().path())
            .inspect(|path| println!("{}", path.display()));
        assert!(
            replayed
                .map(|path| target(&std::fs::read(path).unwrap()))
                .count()
                > 0
        );
    }
}
