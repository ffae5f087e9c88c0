//! Drops a URL that a PUT, POST or DELETE has written to.

use std::sync::Arc;

use futures_util::future::join_all;
use http::{HeaderMap, StatusCode};
use ringcdn_cache::Cache;
use ringcdn_config::{Site, SiteHost, split_port};
use ringcdn_fetch::{FetchRequest, take_write_id, write_write_id};
use ringcdn_purge::{Purges, Write, WriteId};
use ringcdn_rules::{CacheKey, Scheme, Target, invalidated_with};

/// Besides its own, a write covers this many hosts of its site, so that it stays cheap.
const MAX_OTHER_HOSTS: usize = 16;

pub(crate) struct Invalidated {
    key: CacheKey,
    was_stored: bool,
}

/// Drops a URL on this node, with its fills in flight, unless that has been done for the write
/// `id`. `authority` is that of the writer's own key. Where headers count in the key, the copies
/// for other values than the writer's stay.
pub(crate) fn invalidate(
    cache: &Cache,
    purges: &Purges,
    site: &Arc<Site>,
    authority: &str,
    url: &str,
    id: WriteId,
) -> Invalidated {
    let key_at = |authority: &str, scheme| {
        let host = host_in(authority);
        let mut target = Target::new(SiteHost { site, host }, scheme, url);
        target.host = authority;
        target.key()
    };
    let key = key_at(authority, Scheme::Http);
    let mut was_stored = false;
    purges.apply_write(&key, id, || {
        let hosts = site.hosts.iter().map(String::as_str);
        let others = hosts.filter(|host| *host != authority && !host.starts_with('*'));
        for host in others.take(MAX_OTHER_HOSTS).chain([authority]) {
            for scheme in [Scheme::Http, Scheme::Https] {
                was_stored |= cache.invalidate(&key_at(host, scheme));
            }
        }
    });
    Invalidated { key, was_stored }
}

/// The authority of a key, without a digest and a port.
pub(crate) fn host_in(authority: &str) -> &str {
    split_port(authority.rsplit('@').next().unwrap_or_default()).0
}

/// The URLs that one request has made out of date.
#[derive(Default)]
pub(crate) struct Written {
    pub(crate) writes: Vec<Write>,
    /// Whether this node has to tell all others, which the one next to the origin does.
    pub(crate) is_news: bool,
}

/// Reads that from the response to an unsafe `request`, and leaves in it what the node below needs.
pub(crate) fn written_by(
    request: &FetchRequest,
    status: StatusCode,
    headers: &mut HeaderMap,
) -> Written {
    let is_own_host =
        |authority: &str| host_in(authority).eq_ignore_ascii_case(host_in(&request.host));
    let Some(other_urls) = invalidated_with(&request.url, status, headers, is_own_host) else {
        return Written::default();
    };
    let id_from_above = take_write_id(headers);
    let first_id = id_from_above.unwrap_or_else(|| WriteId(fastrand::u64(1..)));
    if request.peer.is_some() {
        write_write_id(headers, first_id);
    }
    let urls = [request.url.clone()].into_iter().chain(other_urls);
    let write = |(path_and_query, place)| Write {
        id: WriteId(first_id.0.wrapping_add(place)),
        host: request.key.authority().to_owned(),
        path_and_query,
    };
    Written {
        writes: urls.zip(0..).map(write).collect(),
        is_news: id_from_above.is_none(),
    }
}

/// Drops the URLs here, and returns once the nodes that are likely to have them have done so too.
pub(crate) async fn carry_out(cache: &Cache, purges: &Purges, site: &Arc<Site>, written: Written) {
    let mut spreading = Vec::new();
    for mut write in written.writes {
        let Invalidated { key, was_stored } = invalidate(
            cache,
            purges,
            site,
            &write.host,
            &write.path_and_query,
            write.id,
        );
        if written.is_news {
            write.path_and_query = key.path_and_query().to_owned();
            spreading.push(async move { purges.spread_write(&key, write, was_stored).await });
        }
    }
    join_all(spreading).await;
}
