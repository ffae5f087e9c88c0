//! Finds the site and the rule for a request, and how the cache is to handle it.

use http::request::Parts;
use http::{HeaderMap, Method, Uri, Version};
use ringcdn_config::Config;
use ringcdn_rules::{Bypass, Handling, RequestTraits, Scheme, Target};

use crate::coding::{Coding, forbids_transforms};
use crate::downstream::{Downstream, Ingress};
use crate::forwarding::stated_scheme;
use crate::headers::{is_grpc, overrides_method};
use crate::rejection::Rejection;

/// What an earlier node has already decided about a request that it passes on.
#[derive(Clone, Copy, Debug)]
pub struct PeerDecision {
    /// The scheme that the client used.
    pub scheme: Scheme,
    /// Absent if this node is to judge the request as it would a client's.
    pub handling: Option<Handling>,
}

/// A request for a known site. It borrows from the request, so that a hit copies nothing.
pub struct Route<'a> {
    /// The site, the rule and the URL.
    pub target: Target<'a>,
    /// Which of the headers that matter to a cache it has.
    pub traits: RequestTraits,
    /// Whether the cache is looked in, invalidated or bypassed.
    pub handling: Handling,
    /// The coding in which it gets text, if its rule compresses.
    pub coding: Option<Coding>,
    /// The caller is a proxy whose forwarding headers are believed.
    pub is_from_trusted_proxy: bool,
    /// The host and port as the caller wrote them.
    authority: &'a str,
}

impl<'a> Route<'a> {
    /// `authority` is the one that the request names, in its URL or in `Host`.
    pub fn resolve(
        config: &'a Config,
        downstream: &Downstream,
        request: &'a Parts,
        authority: &'a str,
        peer: Option<PeerDecision>,
    ) -> Result<Self, Rejection> {
        let Parts {
            method,
            uri,
            headers,
            ..
        } = request;
        check_method(method, headers)?;
        let path_and_query = path_and_query(method, uri)?;
        let Some(site_host) = config.site_at(authority) else {
            return Err(Rejection::UnknownHost(authority.to_owned()));
        };
        if request.version == Version::HTTP_3 && !site_host.site.has_http3 {
            return Err(Rejection::NoHttp3);
        }
        if downstream.ingress == Ingress::Https && !site_host.site.has_tls() {
            // A browser that has reused another site's connection then opens one for this site.
            return Err(Rejection::NoTls);
        }

        let is_from_trusted_proxy = config.is_trusted_proxy(downstream.address);
        let own_scheme = if downstream.ingress == Ingress::Https {
            Scheme::Https
        } else {
            Scheme::Http
        };
        let stated = match peer {
            Some(peer) => Some(peer.scheme),
            None if downstream.ingress == Ingress::Internal => {
                uri.scheme_str().and_then(Scheme::parse)
            }
            None if is_from_trusted_proxy => stated_scheme(headers),
            None => None,
        };
        let mut target = Target::new(site_host, stated.unwrap_or(own_scheme), path_and_query);
        target.keep_client_host(authority);
        let traits = RequestTraits::of(headers, target.rule);
        let mut handling = match peer.and_then(|peer| peer.handling) {
            Some(handling) => handling,
            None => Handling::of(method, downstream.has_body, &target, headers, &traits),
        };
        // A call writes to no URL, and all calls of one method would otherwise go to one owner.
        if handling == Handling::Write && is_grpc(headers) {
            handling = Handling::Bypass(Bypass::Method);
        }
        // A range is always one of the plain bytes.
        let coding = if target.rule.compress && !traits.ranged && !forbids_transforms(headers) {
            Coding::preferred_by(headers)
        } else {
            None
        };
        Ok(Self {
            coding,
            target,
            traits,
            handling,
            is_from_trusted_proxy,
            authority,
        })
    }

    /// The authority that the caller used, if that is not simply the host in the cache key.
    pub fn alias(&self) -> Option<&'a str> {
        if self.authority.is_empty() || self.authority.eq_ignore_ascii_case(self.target.host) {
            return None;
        }
        Some(self.authority)
    }
}

/// The method that purges, in any letter case.
pub fn is_purge(method: &Method) -> bool {
    method.as_str().eq_ignore_ascii_case("PURGE")
}

/// An origin answers TRACE, and IIS also TRACK, with the request that it got. That would show the
/// client the secrets in `set_request_headers`.
fn check_method(method: &Method, headers: &HeaderMap) -> Result<(), Rejection> {
    if method == Method::CONNECT {
        return Err(Rejection::Connect);
    }
    let is_echoed = |method: &[u8]| {
        method.eq_ignore_ascii_case(b"TRACE") || method.eq_ignore_ascii_case(b"TRACK")
    };
    let is_overridden = headers
        .iter()
        .any(|(name, value)| is_echoed(value.as_bytes()) && overrides_method(name));
    if is_overridden || is_echoed(method.as_str().as_bytes()) {
        return Err(Rejection::Trace);
    }
    Ok(())
}

fn path_and_query<'a>(method: &Method, uri: &'a Uri) -> Result<&'a str, Rejection> {
    match uri.path_and_query().map(|path| path.as_str()) {
        Some(path) if path.starts_with(['/', '?']) => Ok(path),
        Some("*") if method == Method::OPTIONS => Ok("*"),
        _ => Err(Rejection::NoPath),
    }
}
