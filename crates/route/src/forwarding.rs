//! The headers by which proxies tell each other who asked: `Forwarded`, `X-Forwarded-*` and
//! `X-Real-IP`.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use ringcdn_config::Config;
use ringcdn_rules::{Handling, Scheme, list};

use crate::headers::{
    describes_the_client, is_for_proxies, move_url, overrides_method, remove_all,
};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// WebDAV's header for the URL that a COPY or a MOVE goes to.
const DESTINATION: HeaderName = HeaderName::from_static("destination");

/// The most proxies in front of the CDN whose addresses are passed on.
const MAX_CHAIN_LENGTH: usize = 16;
/// The fields that a request gains at its entry node, so that its table has to grow only once.
const ADDED_TO_A_REQUEST: usize = 6;

/// The values of one parameter of `Forwarded`, from the client's end.
fn forwarded<'a>(request: &'a HeaderMap, parameter: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = list(request, header::FORWARDED).flat_map(|element| element.split(';'));
    let pairs = pairs.filter_map(|pair| pair.trim().split_once('='));
    pairs
        .filter(move |(name, _)| name.eq_ignore_ascii_case(parameter))
        .map(|(_, value)| value.trim_matches('"'))
}

/// The scheme by which the client reached a trusted proxy. Only the last value is that proxy's own.
pub(crate) fn stated_scheme(request: &HeaderMap) -> Option<Scheme> {
    Scheme::parse(
        list(request, X_FORWARDED_PROTO)
            .last()
            .or_else(|| forwarded(request, "proto").last())?,
    )
}

/// The addresses that a trusted proxy lists, from the client's end.
fn stated_chain(request: &HeaderMap) -> Vec<IpAddr> {
    let mut chain: Vec<IpAddr> = if request.contains_key(X_FORWARDED_FOR) {
        list(request, X_FORWARDED_FOR)
            .filter_map(parse_address)
            .collect()
    } else {
        forwarded(request, "for")
            .filter_map(parse_address)
            .collect()
    };
    chain.split_off(chain.len().saturating_sub(MAX_CHAIN_LENGTH))
}

/// An address with or without brackets, and with or without a port.
fn parse_address(text: &str) -> Option<IpAddr> {
    let without_port = text.trim_matches(['[', ']']).parse().ok();
    without_port.or_else(|| Some(text.parse::<SocketAddr>().ok()?.ip()))
}

/// The client behind the trusted `proxy`: the last address in the chain that is not itself a
/// trusted proxy.
fn last_untrusted(config: &Config, chain: &[IpAddr], proxy: IpAddr) -> IpAddr {
    let untrusted = chain.iter().rev().find(|ip| !config.is_trusted_proxy(**ip));
    untrusted.or(chain.first()).copied().unwrap_or(proxy)
}

pub(crate) fn client_behind_proxy(config: &Config, request: &HeaderMap, proxy: IpAddr) -> IpAddr {
    last_untrusted(config, &stated_chain(request), proxy)
}

/// The client that the entry node has named.
pub(crate) fn client_behind_peer(request: &HeaderMap) -> Option<IpAddr> {
    request.get(X_REAL_IP)?.to_str().ok()?.parse().ok()
}

/// What the entry node tells the origin about a request.
pub struct Forwarding<'a> {
    /// It names the trusted proxies.
    pub config: &'a Config,
    /// The other end of the connection.
    pub caller: IpAddr,
    /// The scheme that the client used.
    pub scheme: Scheme,
    /// The host as it stands in the cache key.
    pub host: &'a str,
}

impl Forwarding<'_> {
    /// Makes a client's headers fit to go upstream. Nothing of how the client named the site is
    /// left in them, so nothing outside the cache key can reach a shared response.
    pub fn apply(&self, headers: &mut HeaderMap, handling: Handling, alias: Option<&str>) {
        // What was same-origin for the browser has to be so for the application's CSRF check.
        for name in [header::ORIGIN, header::REFERER, DESTINATION] {
            if let Some(alias) = alias
                && headers.contains_key(&name)
            {
                let scheme = self.scheme.as_str();
                move_url(
                    headers,
                    &name,
                    &format!("{scheme}://{alias}"),
                    &format!("{scheme}://{}", self.host),
                );
            }
        }
        if handling == Handling::Lookup {
            remove_all(headers, overrides_method);
        }
        self.write(headers);
    }

    /// Replaces whatever forwarding headers the request came with.
    fn write(&self, request: &mut HeaderMap) {
        let is_trusted = self.config.is_trusted_proxy(self.caller);
        let stated = if is_trusted {
            stated_chain(request)
        } else {
            Vec::new()
        };
        remove_all(request, |name| {
            is_for_proxies(name) || (!is_trusted && describes_the_client(name))
        });
        request.reserve(ADDED_TO_A_REQUEST);

        // To save allocations, all values are slices of one text: `X-Forwarded-For`, and then
        // `Forwarded`.
        let mut text = String::with_capacity(128);
        for ip in &stated {
            push_address(&mut text, *ip);
            text.push_str(", ");
        }
        push_address(&mut text, self.caller);
        let forwarded_start = text.len();
        for ip in &stated {
            push_for_parameter(&mut text, *ip);
            text.push_str(", ");
        }
        push_for_parameter(&mut text, self.caller);
        // A colon cannot stand in a token.
        let quote = if self.host.contains(':') { "\"" } else { "" };
        text.extend([";host=", quote]);
        let host_start = text.len();
        text.extend([self.host, quote, ";proto=", self.scheme.as_str()]);

        let text = Bytes::from(text);
        let host = ascii_value(text.slice(host_start..host_start + self.host.len()));
        let addresses = ascii_value(text.slice(..forwarded_start));
        let real_ip = if stated.is_empty() {
            addresses.clone()
        } else {
            ascii_value(
                last_untrusted(self.config, &stated, self.caller)
                    .to_string()
                    .into(),
            )
        };
        request.insert(header::HOST, host.clone());
        request.insert(
            header::FORWARDED,
            ascii_value(text.slice(forwarded_start..)),
        );
        request.insert(X_FORWARDED_FOR, addresses);
        request.insert(X_FORWARDED_HOST, host);
        request.insert(
            X_FORWARDED_PROTO,
            HeaderValue::from_static(self.scheme.as_str()),
        );
        request.insert(X_REAL_IP, real_ip);
    }
}

fn ascii_value(bytes: Bytes) -> HeaderValue {
    HeaderValue::from_maybe_shared(bytes).expect("hosts and addresses are ASCII")
}

fn push_for_parameter(text: &mut String, ip: IpAddr) {
    text.push_str(if ip.is_ipv4() { "for=" } else { "for=\"[" });
    push_address(text, ip);
    text.push_str(if ip.is_ipv4() { "" } else { "]\"" });
}

/// Writes what `Display` would, which takes several times as long for an IPv4 address.
fn push_address(text: &mut String, ip: IpAddr) {
    let IpAddr::V4(ip) = ip else {
        return text.push_str(&ip.to_string());
    };
    for octet in ip.octets() {
        if octet >= 100 {
            text.push(char::from(b'0' + octet / 100));
        }
        if octet >= 10 {
            text.push(char::from(b'0' + octet / 10 % 10));
        }
        text.push(char::from(b'0' + octet % 10));
        text.push('.');
    }
    text.pop();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_written_as_they_are_displayed() {
        for ip in (0..=255)
            .map(|n| IpAddr::from([n, 0, 255 - n, n]))
            .chain([IpAddr::from([1; 16])])
        {
            let mut text = String::from("for=");
            push_address(&mut text, ip);
            assert_eq!(text, format!("for={ip}"));
        }
    }
}
