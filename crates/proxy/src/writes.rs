//! Drops a URL that a PUT, POST or DELETE has written to.

use futures_util::future::join_all;
use http::{HeaderMap, StatusCode};
use ringcdn_cache::Cache;
use ringcdn_config::{SiteHost, split_port};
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
/// `id`.
pub(crate) fn invalidate(
    cache: &Cache,
    purges: &Purges,
    at: SiteHost<'_>,
    url: &str,
    id: WriteId,
) -> Invalidated {
    let key_at = |host, scheme| {
        Target::new(
            SiteHost {
                site: at.site,
                host,
            },
            scheme,
            url,
        )
        .key()
    };
    let key = key_at(at.host, Scheme::Http);
    let mut was_stored = false;
    purges.apply_write(&key, id, || {
        let other_hosts = at
            .site
            .hosts
            .iter()
            .map(String::as_str)
            .filter(|host| *host != at.host);
        for host in other_hosts.take(MAX_OTHER_HOSTS).chain([at.host]) {
            for scheme in [Scheme::Http, Scheme::Https] {
                was_stored |= cache.invalidate(&key_at(host, scheme));
            }
        }
    });
    Invalidated { key, was_stored }
}

/// Drops what the response to an unsafe `request` has made out of date. The node next to the origin
/// tells all others.
pub(crate) async fn invalidate_after(
    cache: &Cache,
    purges: &Purges,
    request: &FetchRequest,
    status: StatusCode,
    headers: &mut HeaderMap,
) {
    let is_own_host = |authority: &str| split_port(authority).0.eq_ignore_ascii_case(&request.host);
    let Some(other_urls) = invalidated_with(&request.url, status, headers, is_own_host) else {
        return;
    };
    let id_from_above = take_write_id(headers);
    let first_id = id_from_above.unwrap_or_else(|| WriteId(fastrand::u64(1..)));

    let mut spreading = Vec::new();
    for (url, place) in [&request.url].into_iter().chain(&other_urls).zip(0..) {
        let id = WriteId(first_id.0.wrapping_add(place));
        let Invalidated { key, was_stored } =
            invalidate(cache, purges, request.site_host(), url, id);
        if id_from_above.is_none() {
            let write = Write {
                id,
                host: request.host.clone(),
                path_and_query: key.path_and_query().to_owned(),
            };
            spreading.push(async move { purges.spread_write(&key, write, was_stored).await });
        }
    }
    join_all(spreading).await;
    if request.peer.is_some() {
        write_write_id(headers, first_id);
    }
}
