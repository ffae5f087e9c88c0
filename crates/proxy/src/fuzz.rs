//! The headers of peers and of proxies, and the answers of servers, for the fuzzer.

use bytes::BytesMut;
use http::HeaderMap;
use ringcdn_config::Config;
use ringcdn_rules::Scheme;

use crate::forwarding::{self, Entry};
use crate::protocol::{self, Ask, Description, Signal};
use crate::upstream::http1::{Opening, Step};

pub fn headers(config: &Config, mut headers: HeaderMap) {
    let mut again = HeaderMap::new();
    if let Some(ask) = Ask::take(&mut headers) {
        ask.write(&mut again);
        assert_eq!(
            Ask::take(&mut again).map(|it| (it.stage, it.hops, it.purges)),
            Some((ask.stage, ask.hops, ask.purges))
        );
    }
    if let Some(description) = Description::take(&mut headers) {
        description.write(&mut again);
        assert_eq!(Description::take(&mut again), Some(description));
    }
    Signal::take(&mut headers);
    protocol::take_write(&mut headers);

    let (client, host) = ([10, 0, 0, 1].into(), "www.test");
    assert!(config.is_trusted_proxy(client));
    forwarding::real_client(config, &headers, client, false);
    forwarding::move_url(&mut headers, &http::header::LOCATION, "http://www.test", "");
    let scheme = forwarding::stated_scheme(&headers).unwrap_or(Scheme::Http);
    Entry { config, client, is_trusted: true, scheme, host }.describe_in(&mut headers);
    assert!(!headers.keys().any(protocol::is_internal));
}

/// It has to mean the same in one read as in many.
pub fn answer(bytes: &[u8]) {
    assert_eq!(read_answer(bytes, bytes.len().max(1)), read_answer(bytes, 1 + bytes.len() / 50));
}

/// Its fields, its body and what follows that, if it is valid and whole.
fn read_answer(bytes: &[u8], part: usize) -> Option<(HeaderMap, Vec<u8>, Vec<u8>)> {
    let (mut parts, mut input, mut body) = (bytes.chunks(part), BytesMut::new(), Vec::new());
    let (head, mut framing) = loop {
        match Opening::take(&mut input, false).ok()? {
            Some(Opening::Final { head, framing, .. }) => break (head, framing),
            Some(Opening::Interim(_)) => {}
            None => input.extend(parts.next()?),
        }
    };
    loop {
        match framing.step(&mut input) {
            Step::Bytes(bytes) => body.extend(bytes),
            Step::More => match parts.next() {
                Some(part) => input.extend(part),
                None => framing.close().then_some(())?,
            },
            Step::End => {
                return Some((head.headers, body, input.iter().chain(parts.flatten()).copied().collect()));
            }
            Step::Malformed => return None,
        }
    }
}
