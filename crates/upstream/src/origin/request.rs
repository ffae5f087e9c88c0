//! The head of a request, as an origin gets it.

use http::{HeaderName, HeaderValue, header};
use ringcdn_config::{Origin, OriginHost, OriginSettings};
use ringcdn_fetch::{REQUEST_ID, UpstreamError};
use ringcdn_route::{CDN_LOOP, Coding};
use ringcdn_rules::is_range_or_condition;

use super::bucket;
use crate::http1::RequestHead;
use crate::outgoing::Outgoing;

const SURROGATE_CAPABILITY: HeaderName = HeaderName::from_static("surrogate-capability");

/// What one server is asked for.
#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    /// In two parts: the origin's prefix, and the rest.
    pub(super) url: [&'a str; 2],
    /// A redirect has led to another host, which may see no credentials.
    pub(super) is_foreign: bool,
}

impl<'a> Destination<'a> {
    /// `url` on the origin, below its prefix.
    pub(super) fn at(origin: &'a Origin, url: &'a str) -> Self {
        let prefix = if url == "*" { "" } else { &origin.prefix };
        Self {
            url: [prefix, url],
            is_foreign: false,
        }
    }

    /// A URL that has the origin's prefix already.
    pub(super) fn whole(url: &'a str) -> Self {
        Self {
            url: ["", url],
            is_foreign: false,
        }
    }
}

/// Whether a header only says which bytes of a file are wanted, or traces the request.
fn is_about_the_file(name: &HeaderName) -> bool {
    is_range_or_condition(name) || name == header::USER_AGENT || name == REQUEST_ID
}

/// The `Host` that `origin` is sent, if that is not the one in the key.
pub(super) fn own_host(origin: &Origin, settings: &OriginSettings) -> Option<String> {
    match &settings.host {
        OriginHost::Site => None,
        OriginHost::Origin => Some(origin.authority()),
        OriginHost::Fixed(host) => Some(host.clone()),
    }
}

pub(super) fn head<'a>(
    outgoing: &Outgoing<'a>,
    origin: &Origin,
    settings: &OriginSettings,
    destination: Destination<'a>,
) -> Result<RequestHead<'a>, UpstreamError> {
    let request = outgoing.request;
    let mut head = outgoing.head(destination.url);
    outgoing
        .node
        .identity
        .add_cdn_loop(head.with_list(CDN_LOOP));
    if let Some(host) = own_host(origin, settings).and_then(|it| HeaderValue::try_from(it).ok()) {
        head.added.insert(header::HOST, host);
    }
    outgoing.add_conditions_and_range(&mut head.added);

    if destination.is_foreign || settings.s3.is_some() {
        let is_kept =
            |name| is_about_the_file(name) || (destination.is_foreign && name == header::ACCEPT);
        let others = head.given.keys().filter(|name| !is_kept(name));
        head.left_out.extend(others.cloned());
    } else {
        let capability = HeaderValue::from_static("ringcdn=\"Surrogate/1.0\"");
        head.added.insert(SURROGATE_CAPABILITY, capability);
        // One plain copy serves for every coding.
        if request.rule.compress && !outgoing.is_passed() {
            let identity = Coding::as_accepted(None).to_header();
            head.added.insert(header::ACCEPT_ENCODING, identity);
        }
    }

    // The operator's edits come last, so that they win. They may hold the origin's secret.
    let edits = &request.rule.request_headers;
    for name in &edits.remove {
        head.added.remove(name);
        head.left_out.push(name.clone());
    }
    if !destination.is_foreign {
        for (name, value) in &edits.set {
            head.added.insert(name, value.clone());
        }
    }
    if let Some(s3) = &settings.s3 {
        bucket::sign(&mut head, s3, std::time::SystemTime::now())?;
    }
    Ok(head)
}
