//! The headers by which proxies tell each other who asked, and through whom.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use ringcdn_config::Config;
use ringcdn_rules::{Scheme, list};

use crate::protocol;

pub(crate) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// The most proxies in front of the CDN whose addresses are passed on.
const LONGEST_CHAIN: usize = 16;
/// The fields that a request gains at its entry node, so that its table has to grow only once.
const ADDED_TO_A_REQUEST: usize = 6;

/// How a node and its cluster name themselves in headers.
pub(crate) struct Identity {
    /// The node's name as a member of `Cache-Status`.
    pub(crate) member: String,
    /// The whole member for a hit.
    pub(crate) hit: HeaderValue,
    via: HeaderValue,
    cdn: HeaderValue,
}

impl Identity {
    pub(crate) fn new(config: &Config, node: &str) -> Self {
        // A structured token has to begin with a letter.
        let member = if node.starts_with(|c: char| c.is_ascii_alphabetic()) {
            node.to_owned()
        } else {
            format!("\"{node}\"")
        };
        // The zone tells apart two clusters of one name, of which one is the other's origin.
        let cluster = config.cluster.name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        let cdn = format!("{cluster}.{}", config.dns.zone.as_deref().unwrap_or("ringcdn"));
        // These live as long as the process. A static value is cloned without touching a shared counter.
        let fixed = |text: String| HeaderValue::from_static(text.leak());
        Self {
            hit: fixed(format!("{member}; hit")),
            via: fixed(format!("1.1 {node}")),
            cdn: fixed(cdn),
            member,
        }
    }

    /// Whether this CDN has sent the request to an origin before (RFC 8586).
    pub(crate) fn has_forwarded(&self, request: &HeaderMap) -> bool {
        list(request, CDN_LOOP).any(|cdn| cdn.split(';').next().is_some_and(|id| self.cdn == id.trim_end()))
    }

    pub(crate) fn add_cdn_loop(&self, request: &mut HeaderMap) {
        extend_list(request, CDN_LOOP, self.cdn.clone());
    }

    pub(crate) fn add_via(&self, headers: &mut HeaderMap) {
        extend_list(headers, header::VIA, self.via.clone());
    }
}

/// Adds a member to a list field, leaving it on one line.
pub(crate) fn extend_list(headers: &mut HeaderMap, name: HeaderName, member: HeaderValue) {
    match headers.entry(name) {
        header::Entry::Vacant(field) => _ = field.insert(member),
        header::Entry::Occupied(mut field) => {
            let earlier = || field.iter().filter(|earlier| !earlier.is_empty());
            let mut line = Vec::with_capacity(earlier().map(|it| it.len() + 2).sum::<usize>() + member.len());
            for part in earlier().flat_map(|it| [it.as_bytes(), b", "]).chain([member.as_bytes()]) {
                line.extend_from_slice(part);
            }
            field.insert(HeaderValue::try_from(line).unwrap_or(member));
        }
    }
}

/// Whether `name` passes `test` in a spelling that an application may see. CGI turns `-`, `_` and `.` all into `_`.
fn is_read_as(name: &HeaderName, test: impl Fn(&str) -> bool) -> bool {
    let name = name.as_str();
    test(name)
        || name.bytes().any(|byte| byte == b'_' || byte == b'.') && test(&name.replace(['_', '.'], "-"))
}

/// Whether only a proxy may set this header. Applications believe these, so a client's own could put another host,
/// path or method into an answer that is stored for everyone.
pub(crate) fn is_for_proxies(name: &HeaderName) -> bool {
    let is_listed = |name: &str| {
        name.starts_with("x-forwarded")
            || matches!(
                name,
                "forwarded"
                    | "x-real-ip"
                    | "x-host"
                    | "x-original-host"
                    | "x-original-url"
                    | "x-rewrite-url"
                    | "x-url-scheme"
                    | "surrogate-capability"
                    | "proxy"
            )
    };
    protocol::is_internal(name) || is_read_as(name, is_listed)
}

/// Whether other CDNs and load balancers state the client's address or scheme in this header, and origins believe
/// them. Only a trusted proxy's are passed on.
pub(crate) fn describes_the_client(name: &HeaderName) -> bool {
    const ENDINGS: [&str; 16] = [
        "client-ip",
        "clientip",
        "connecting-ip",
        "connecting-ipv6",
        "connection-ip",
        "external-address",
        "forwarded-for",
        "originating-ip",
        "real-ip",
        "remote-addr",
        "remote-address",
        "remote-ip",
        "source-ip",
        "src-ip",
        "user-ip",
        "viewer-address",
    ];
    let is_listed = |name: &str| {
        ENDINGS.iter().any(|ending| name.ends_with(ending))
            || matches!(
                name,
                "cf-pseudo-ipv4"
                    | "cf-visitor"
                    | "front-end-https"
                    | "x-arr-ssl"
                    | "x-azure-socketip"
                    | "x-envoy-internal"
                    | "x-scheme"
                    | "x-true-ip"
            )
    };
    is_read_as(name, is_listed)
}

/// Whether applications take this header for the method, and so would answer a GET as something else.
pub(crate) fn overrides_method(name: &HeaderName) -> bool {
    is_read_as(name, |name| matches!(name, "x-http-method-override" | "x-http-method" | "x-method-override"))
}

pub(crate) fn remove_all(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<HeaderName> = headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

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
    Scheme::parse(list(request, X_FORWARDED_PROTO).last().or_else(|| forwarded(request, "proto").last())?)
}

/// The addresses that a trusted proxy lists, from the client's end.
fn stated_chain(request: &HeaderMap) -> Vec<IpAddr> {
    let address = |text: &str| {
        text.trim_matches(['[', ']']).parse().or_else(|_| text.parse().map(|a: SocketAddr| a.ip())).ok()
    };
    let mut chain: Vec<IpAddr> = match request.contains_key(X_FORWARDED_FOR) {
        true => list(request, X_FORWARDED_FOR).filter_map(address).collect(),
        false => forwarded(request, "for").filter_map(address).collect(),
    };
    chain.split_off(chain.len().saturating_sub(LONGEST_CHAIN))
}

/// The last of a chain, which is not empty, that is not a trusted proxy.
fn real_in(config: &Config, chain: &[IpAddr]) -> IpAddr {
    *chain.iter().rev().find(|ip| !config.is_trusted_proxy(**ip)).unwrap_or(&chain[0])
}

/// Who is behind a request that came from `caller`, as far as that is believed.
pub(crate) fn real_client(config: &Config, request: &HeaderMap, caller: IpAddr, is_peer: bool) -> IpAddr {
    match is_peer {
        true => request.get(X_REAL_IP).and_then(|ip| ip.to_str().ok()?.parse().ok()).unwrap_or(caller),
        false if !config.is_trusted_proxy(caller) => caller,
        false => real_in(config, &[stated_chain(request), vec![caller]].concat()),
    }
}

/// Where a request entered the CDN.
pub(crate) struct Entry<'a> {
    pub(crate) config: &'a Config,
    pub(crate) client: IpAddr,
    pub(crate) is_trusted: bool,
    pub(crate) scheme: Scheme,
    /// As it stands in the key.
    pub(crate) host: &'a str,
}

impl Entry<'_> {
    /// Replaces whatever forwarding headers the request came with.
    pub(crate) fn describe_in(&self, request: &mut HeaderMap) {
        let stated = if self.is_trusted { stated_chain(request) } else { Vec::new() };
        remove_all(request, |name| is_for_proxies(name) || !self.is_trusted && describes_the_client(name));
        request.reserve(ADDED_TO_A_REQUEST);

        // All values are parts of one text: the addresses, and then the elements of `Forwarded`.
        let (mut text, chain) = (String::with_capacity(128), || stated.iter().chain([&self.client]));
        for (ip, place) in chain().zip(0..) {
            text.push_str(if place == 0 { "" } else { ", " });
            push_address(&mut text, *ip);
        }
        let (addresses_end, mut at) = (text.len(), 0);
        for ip in chain() {
            let end = text[at..addresses_end].find(',').map_or(addresses_end, |comma| at + comma);
            text.extend([if at == 0 { "for=" } else { ", for=" }, if ip.is_ipv4() { "" } else { "\"[" }]);
            text.extend_from_within(at..end);
            text.push_str(if ip.is_ipv4() { "" } else { "]\"" });
            at = end + ", ".len();
        }
        let host_at = text.len() + ";host=".len();
        text.extend([";host=", self.host, ";proto=", self.scheme.as_str()]);

        let value =
            |bytes| HeaderValue::from_maybe_shared::<Bytes>(bytes).expect("hosts and addresses are ASCII");
        let text = Bytes::from(text);
        let host = value(text.slice(host_at..host_at + self.host.len()));
        let addresses = value(text.slice(..addresses_end));
        let real = match stated.is_empty() {
            true => addresses.clone(),
            false => value(real_in(self.config, &[stated, vec![self.client]].concat()).to_string().into()),
        };
        request.insert(header::HOST, host.clone());
        request.insert(header::FORWARDED, value(text.slice(addresses_end..)));
        request.insert(X_FORWARDED_FOR, addresses);
        request.insert(X_FORWARDED_HOST, host);
        request.insert(X_FORWARDED_PROTO, HeaderValue::from_static(self.scheme.as_str()));
        request.insert(X_REAL_IP, real);
    }
}

/// As `Display` does, which takes several times as long for an IPv4 address.
fn push_address(text: &mut String, ip: IpAddr) {
    let IpAddr::V4(ip) = ip else { return text.push_str(&ip.to_string()) };
    for octet in ip.octets() {
        let powers = [100, 10, 1].into_iter().filter(|power| *power <= octet.max(1));
        text.extend(powers.map(|power| char::from(b'0' + octet / power % 10)));
        text.push('.');
    }
    text.pop();
}

/// If header `name` is a URL at `from`, moves it to `to`. Both are a scheme, an authority and perhaps
/// the start of a path, or are empty for a URL that has only a path.
pub(crate) fn move_url(headers: &mut HeaderMap, name: &HeaderName, from: &str, to: &str) -> bool {
    let moved = headers.get(name).and_then(|url| {
        let (start, rest) = url.as_bytes().split_at_checked(from.len())?;
        let fits = start.eq_ignore_ascii_case(from.as_bytes())
            && matches!(rest.first(), None | Some(b'/' | b'?' | b'#'));
        // With no authority before it, a path has to begin with exactly one slash.
        let rest = match to {
            "" => {
                [b"/", &rest[rest.iter().take_while(|byte| matches!(byte, b'/' | b'\\')).count()..]].concat()
            }
            _ => rest.to_vec(),
        };
        HeaderValue::try_from([to.as_bytes(), &rest].concat()).ok().filter(|_| fits)
    });
    moved.map(|url| headers.insert(name, url)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_written_as_they_are_displayed() {
        for ip in (0..=255).map(|n| IpAddr::from([n, 0, 255 - n, n])).chain([IpAddr::from([1; 16])]) {
            let mut text = String::from("for=");
            push_address(&mut text, ip);
            assert_eq!(text, format!("for={ip}"));
        }
    }
}
