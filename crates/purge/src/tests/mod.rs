mod log;
mod rollouts;
mod simulation;

use ringcdn_rules::{CacheKey, Url};

use crate::log::Start;

fn key(url: &str) -> CacheKey {
    static FILE: std::sync::LazyLock<ringcdn_config::Config> = std::sync::LazyLock::new(|| {
        let text = "cluster.secret = 'sixteen-characters-or-more'\nregion.name = 'eu'\n\
            node = { name = 'n', ip = '::1', region = 'eu' }\n\
            site = [{ name = 'www', hosts = ['a', 'b'], origin = 'o' }, { name = 'other', hosts = 'c', origin = 'o' }]";
        ringcdn_config::parse(text, "cdn.toml".as_ref())
            .unwrap()
            .config
    });
    Url::parse(url).unwrap().target(&FILE).unwrap().key()
}

fn start(name: &str, peers: &[&str], seed: u64) -> Start {
    Start {
        name: name.into(),
        peers: peers.iter().map(|peer| (*peer).into()).collect(),
        history: 4,
        seed,
        position: 0,
    }
}
