//! Whether a client may have what it asks for: its network, its rate, its scheme and its signature.

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use ringcdn_config::{Config, TlsSource, split_port};
use ringcdn_net::Refusal;
use ringcdn_rules::{Scheme, Signature, Unsigned};

use crate::admit::{Admitted, Door, Envelope};
use crate::node::Node;
use crate::observe::Counter;
use crate::{now, purge};

pub(crate) struct Signed {
    signature: Signature,
    authority: String,
    as_asked: Uri,
}

impl Signed {
    /// A redirect to somewhere else below the signed prefix would lose the signature.
    pub(crate) fn follow(&self, response: &mut HeaderMap) {
        let moved = response.get(header::LOCATION).and_then(|location| {
            let location = location.to_str().ok()?;
            let (start, path) = match location.split_once("://") {
                Some((scheme, rest)) if !scheme.contains('/') => {
                    let is_here = |path: &&str| path.starts_with('/');
                    location
                        .split_at(location.len() - rest.strip_prefix(&self.authority).filter(is_here)?.len())
                }
                _ => ("", location),
            };
            let signed = self.signature.carry_over(self.as_asked.path(), path)?;
            HeaderValue::try_from(format!("{start}{signed}")).ok()
        });
        moved.map(|location| response.insert(header::LOCATION, location));
    }
}

/// Takes the signature out of a request's URL and `Referer`, so that it reaches neither the key, the log nor the origin.
pub(crate) fn take_signature(config: &Config, request: &mut Parts) -> Option<Box<Signed>> {
    let authority = ringcdn_net::authority(&request.uri, request.version, &request.headers).ok()?;
    config.site_for(authority)?.site.signing_keys.first()?;
    let authority = authority.to_owned();
    let referrer = request.headers.get(header::REFERER).and_then(|url| Uri::try_from(url.as_bytes()).ok());
    if let Some(Ok(unsigned)) = referrer.as_ref().and_then(split).map(|(_, url)| url.to_string().try_into()) {
        request.headers.insert(header::REFERER, unsigned);
    }
    let (signature, unsigned) = split(&request.uri)?;
    Some(Signed { signature, authority, as_asked: std::mem::replace(&mut request.uri, unsigned) }.into())
}

fn split(url: &Uri) -> Option<(Signature, Uri)> {
    let (signature, rest) = Signature::take(url.path_and_query()?.as_str())?;
    let mut parts = url.clone().into_parts();
    parts.path_and_query = Some(PathAndQuery::try_from(rest).ok()?);
    Some((signature, Uri::from_parts(parts).ok()?))
}

pub(crate) fn check(
    node: &Node,
    config: &Config,
    envelope: &Envelope,
    request: &Parts,
    admitted: &Admitted<'_>,
) -> Result<(), Refusal> {
    let (target, forbidden) =
        (&admitted.target, |detail, message: String| Refusal::new(StatusCode::FORBIDDEN, detail, message));
    let needs_https = target.site.redirects_to_https && target.scheme == Scheme::Http;
    // A PURGE has shown the token by now.
    if !(target.site.is_guarded || needs_https || config.client_rate.is_some())
        || matches!(envelope.door, Door::Peers | Door::Inside)
        || purge::is_purge(&request.method)
    {
        return Ok(());
    }
    let (client, signed) = (envelope.client(config, request).to_canonical(), envelope.signed.as_deref());
    if !target.rule.admits(client) {
        return Err(forbidden("network", "This is not served to your network.".into()));
    }
    if let Some(rate) = config.client_rate {
        node.rates.check(client, rate).inspect_err(|_| node.counters.count(Counter::Limited))?;
    }
    if needs_https {
        return Err(to_https(
            config,
            admitted,
            &request.method,
            signed.map_or(&request.uri, |signed| &signed.as_asked),
        ));
    }
    if target.site.is_guarded && target.hides_dot_segments {
        return Err(forbidden(
            "unclear-path",
            "The path hides a .. that could lead into a closed part of the site.".into(),
        ));
    }
    if target.rule.signed {
        let verdict =
            signed.ok_or(Unsigned::Missing).and_then(|signed| signed.signature.verify(target, now()));
        verdict.map_err(|why| forbidden("signature", why.to_string()))?;
        if !matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS) {
            return Err(forbidden("signature", "A signed URL is only for reading.".into()));
        }
    }
    Ok(())
}

fn to_https(config: &Config, admitted: &Admitted<'_>, method: &Method, uri: &Uri) -> Refusal {
    let target = &admitted.target;
    // Only a self-signed certificate is sure to cover addresses and per-node names.
    let (host, port) = match target.site.tls.as_ref().map(|tls| &tls.source) {
        Some(TlsSource::SelfSigned) => {
            (admitted.alias().map_or(target.host, |alias| split_port(alias).0), config.ports.https)
        }
        Some(TlsSource::Files { .. }) => (target.host, config.ports.https),
        None => (target.host, 443),
    };
    let path = uri.path_and_query().map(PathAndQuery::as_str).filter(|path| *path != "*").unwrap_or("/");
    let is_read = matches!(*method, Method::GET | Method::HEAD);
    let status = if is_read { StatusCode::MOVED_PERMANENTLY } else { StatusCode::PERMANENT_REDIRECT };
    match HeaderValue::try_from((Scheme::Https.base_url(host, port) + path).into_bytes()) {
        Ok(location) => {
            Refusal::new(status, "https", "This site is served over HTTPS.").with(header::LOCATION, location)
        }
        Err(_) => Refusal::new(StatusCode::BAD_REQUEST, "malformed", "The URL has no valid path."),
    }
}
