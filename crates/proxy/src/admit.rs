//! Step one: who is asking, and about what.

use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use ringcdn_config::Config;
use ringcdn_net::Refusal;
use ringcdn_rules::{Bypass, Handling, RequestTraits, Scheme, Target};

use crate::fault::Fault;
use crate::guard::{self, Signed};
use crate::node::Node;
use crate::protocol::{Ask, Errand, Stage};
use crate::upstream::Sites;
use crate::{forwarding, purge};

/// More nodes than any topology puts in a row.
const MOST_HOPS: u8 = 24;

/// The way by which a request came in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Door {
    Clients,
    HttpsClients,
    Peers,
    /// From this node itself, with the scheme in an absolute URL.
    Inside,
}

/// How a request came, with what it had in it for this CDN alone.
pub(crate) struct Envelope {
    pub(crate) door: Door,
    pub(crate) from: IpAddr,
    pub(crate) has_body: bool,
    /// Present for a peer, unless it is not understood.
    pub(crate) ask: Option<Ask>,
    pub(crate) signed: Option<Box<Signed>>,
}

impl Envelope {
    pub(crate) fn open(sites: &Sites, door: Door, from: IpAddr, request: &mut Parts, has_body: bool) -> Self {
        let (ask, signed) = match door {
            Door::Peers => (Ask::take(&mut request.headers), None),
            _ if sites.has_signing => (None, guard::take_signature(&sites.config, request)),
            _ => (None, None),
        };
        Self { door, from, has_body, ask, signed }
    }

    /// Nothing for a client.
    pub(crate) fn stage(&self) -> Option<Stage> {
        (self.door == Door::Peers).then(|| self.ask.as_ref().map_or(Stage::Owner, |ask| ask.stage))
    }

    /// Who is behind the request, as far as that is believed.
    pub(crate) fn client(&self, config: &Config, request: &Parts) -> IpAddr {
        forwarding::real_client(config, &request.headers, self.from, self.door == Door::Peers)
    }
}

/// A request for a known site. It borrows from the request, so that a hit copies nothing.
pub(crate) struct Admitted<'a> {
    pub(crate) target: Target<'a>,
    /// The host and port as the caller wrote them.
    authority: &'a str,
    pub(crate) traits: RequestTraits,
    pub(crate) handling: Handling,
    /// The client is a proxy whose forwarding headers are believed.
    pub(crate) is_trusted: bool,
}

impl Admitted<'_> {
    /// The authority that the caller used, if that is not simply the host in the key.
    pub(crate) fn alias(&self) -> Option<&str> {
        Some(self.authority).filter(|used| !used.is_empty() && !used.eq_ignore_ascii_case(self.target.host))
    }
}

pub(crate) fn admit<'a>(
    node: &Node,
    config: &'a Config,
    envelope: &Envelope,
    request: &'a Parts,
) -> Result<Admitted<'a>, Refusal> {
    let (Parts { method, uri, version, headers, .. }, door, ask) = (request, envelope.door, &envelope.ask);
    if door == Door::Peers && ask.is_none() {
        return Err(Refusal::new(
            StatusCode::BAD_REQUEST,
            "malformed",
            "The peer request is not understood.",
        ));
    }
    if ask.as_ref().map_or_else(|| node.identity.has_forwarded(headers), |ask| ask.hops > MOST_HOPS) {
        return Err(Fault::Loop.refusal());
    }
    check_method(method, headers)?;
    let path = path_and_query(method, uri)?;
    let authority = ringcdn_net::authority(uri, *version, headers)?;
    let at = config.site_for(authority).ok_or_else(|| Refusal::unknown_host(authority))?;
    if purge::is_purge(method) {
        purge::authorize(config, headers)?;
    }
    let is_trusted = config.is_trusted_proxy(envelope.from);
    if door == Door::HttpsClients && at.site.tls.is_none() {
        // A browser that has reused another site's connection then opens one for this.
        return Err(Refusal::new(
            StatusCode::MISDIRECTED_REQUEST,
            "no-tls",
            "This site is not served over HTTPS.",
        ));
    }
    let used = if door == Door::HttpsClients { Scheme::Https } else { Scheme::Http };
    let scheme = match ask {
        Some(ask) => ask.scheme,
        None if door == Door::Inside => uri.scheme_str().and_then(Scheme::parse).unwrap_or(Scheme::Http),
        None if is_trusted => forwarding::stated_scheme(headers).unwrap_or(used),
        None => used,
    };
    let target = Target::new(at, scheme, path);
    let traits = RequestTraits::of(headers, target.rule);
    let handling = match ask.as_ref().map(|ask| &ask.errand) {
        Some(Errand::Bypass) => Handling::Bypass(Bypass::Asked),
        None | Some(Errand::Relay) => Handling::of(method, envelope.has_body, &target, headers, &traits),
        Some(_) => Handling::Lookup,
    };
    Ok(Admitted { target, authority, traits, handling, is_trusted })
}

/// An origin answers TRACE, and IIS also TRACK, with the request that it got. That would show the client the
/// secrets in `set_request_headers`.
fn check_method(method: &Method, headers: &HeaderMap) -> Result<(), Refusal> {
    let is_echoed = |method: &[u8]| [b"TRACE", b"TRACK"].iter().any(|it| method.eq_ignore_ascii_case(*it));
    let is_overridden = || {
        headers.iter().any(|(name, value)| is_echoed(value.as_bytes()) && forwarding::overrides_method(name))
    };
    let (detail, message) = if method == Method::CONNECT {
        ("connect", "This is not a forward proxy.")
    } else if is_echoed(method.as_str().as_bytes()) || is_overridden() {
        ("trace", "TRACE is not passed on to the origin.")
    } else {
        return Ok(());
    };
    let allowed = HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS");
    Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, detail, message).with(header::ALLOW, allowed))
}

fn path_and_query<'a>(method: &Method, uri: &'a Uri) -> Result<&'a str, Refusal> {
    match uri.path_and_query().map(|path| path.as_str()) {
        Some(path) if path.starts_with(['/', '?']) || path == "*" && method == Method::OPTIONS => Ok(path),
        _ => Err(Refusal::new(StatusCode::BAD_REQUEST, "malformed", "The URL has no valid path.")),
    }
}
