//! The last step: making the response, for a client or for a peer.

mod cache_status;
mod for_client;
mod for_peer;
mod multipart;

use std::sync::Arc;

use http::{HeaderMap, HeaderName, Response, StatusCode, header};
use ringcdn_config::Rule;
use ringcdn_net::{Body, Refusal};
use ringcdn_rules::{FOR_THE_CDN, Reuse, Scheme, Timestamp};
use ringcdn_store::Object;

pub(crate) use cache_status::{Forward, Mark, Trail};
pub(crate) use for_client::cut_to_range;
pub(crate) use for_peer::{bytes, signal};

use crate::admit::{Admitted, Door, Envelope};
use crate::content::{Reader, Transfer};
use crate::fault::Fault;
use crate::forwarding::{move_url, remove_all};
use crate::guard::Signed;
use crate::job::{Caller, Job};
use crate::lookup::PlainHit;
use crate::node::Node;
use crate::now;
use crate::observe::Counter;
use crate::protocol::{Description, Signal};

/// An object, and how this request came by it.
pub(crate) struct Served {
    pub(crate) object: Arc<Object>,
    /// The fetch that is bringing its first bytes.
    pub(crate) transfer: Option<Arc<Transfer>>,
    /// Fields for this client alone.
    pub(crate) personal: Vec<(HeaderName, http::HeaderValue)>,
    pub(crate) trail: Trail,
    pub(crate) mark: Mark,
}

impl Served {
    pub(crate) fn stored(object: Arc<Object>, mark: Mark) -> Self {
        Self { object, transfer: None, personal: Vec::new(), trail: Trail::default(), mark }
    }

    pub(crate) fn hit(object: Arc<Object>, reuse: Reuse) -> Self {
        let mark = match reuse {
            Reuse::Fresh => Mark::new(Counter::Hit),
            _ => Mark { ttl: Some(object.head.freshness.ttl(now())), ..Mark::new(Counter::Stale) },
        };
        Self::stored(object, mark)
    }

    fn head(&self) -> Response<Body> {
        let mut response = head(&self.object, self.object.head.fields.to_map(), now());
        response.headers_mut().extend(self.personal.iter().cloned());
        response
    }

    /// Gets the first piece before the status goes out, so that a failure can still be answered as one.
    async fn begin(&mut self, reader: &mut Reader) -> Result<(), Fault> {
        if let Some(fetched) = reader.prime().await?
            && self.mark.forward.is_none()
        {
            (self.trail, self.mark) = fetched;
        }
        Ok(())
    }

    fn mark_on(&self, node: &Node, mut response: Response<Body>) -> Response<Body> {
        self.trail.write(response.headers_mut());
        self.mark.on(node, response)
    }
}

fn head(object: &Object, fields: HeaderMap, now: Timestamp) -> Response<Body> {
    let mut response = Response::default();
    (*response.status_mut(), *response.headers_mut()) = (object.head.status, fields);
    response.headers_mut().append(header::AGE, object.head.freshness.age(now).as_secs().into());
    response
}

pub(crate) fn plain_hit(
    node: &Node,
    envelope: &Envelope,
    admitted: &Admitted<'_>,
    hit: PlainHit,
) -> Response<Body> {
    node.counters.count(Counter::Hit);
    let (fields, is_for_peer) = (&hit.object.head.fields, envelope.ask.is_some());
    let mut response =
        head(&hit.object, if is_for_peer { fields.to_map() } else { fields.for_clients() }, hit.now);
    response.headers_mut().append(cache_status::CACHE_STATUS, node.identity.hit.clone());
    *response.body_mut() = hit.body.into_body();
    if is_for_peer {
        Description::of(&hit.object, hit.now).write(response.headers_mut());
        return response;
    }
    let (target, alias, signed) = (&admitted.target, admitted.alias(), envelope.signed.as_deref());
    Recipient { rule: target.rule, scheme: target.scheme, host: target.host, alias, signed }.gets(response)
}

/// Nothing if the request has a precondition that only the origin can judge.
pub(crate) async fn object(job: &Arc<Job>, mut served: Served) -> Result<Option<Response<Body>>, Fault> {
    let response = match job.object_ask() {
        Some(ask) => Some(for_peer::object(job, &mut served, ask).await?),
        None => for_client::object(job, &mut served).await?,
    };
    Ok(response.map(|response| served.mark_on(&job.node, response)))
}

pub(crate) fn refusal(node: &Node, refusal: &Refusal) -> Response<Body> {
    page(node, refusal, Mark::new(Counter::Refused))
}

/// For a request that is not admitted. A peer then tries the next node, whose file may have the site already.
pub(crate) fn turned_away(node: &Node, door: Door, why: &Refusal) -> Response<Body> {
    let mut response = refusal(node, why);
    if door == Door::Peers && why.status == StatusCode::NOT_FOUND {
        Signal::UnknownSite.write(response.headers_mut());
    }
    response
}

pub(crate) fn fault(job: &Job, fault: &Fault, mark: Mark) -> Response<Body> {
    page(&job.node, &fault.refusal(), mark)
}

fn page(node: &Node, refusal: &Refusal, mark: Mark) -> Response<Body> {
    let mut page = refusal.page();
    node.identity.add_via(page.headers_mut());
    Mark { detail: Some(refusal.detail), ..mark }.on(node, page)
}

/// Gives a response the form in which it leaves the CDN, if it is leaving.
pub(crate) fn deliver(job: &Job, mut response: Response<Body>) -> Response<Body> {
    let Caller::Client { alias, signed } = &job.caller else { return response };
    remove_all(response.headers_mut(), |name| FOR_THE_CDN.contains(name));
    let (alias, signed) = (alias.as_deref(), signed.as_deref());
    Recipient { rule: &job.rule, scheme: job.scheme, host: &job.host, alias, signed }.gets(response)
}

struct Recipient<'a> {
    rule: &'a Rule,
    scheme: Scheme,
    host: &'a str,
    alias: Option<&'a str>,
    signed: Option<&'a Signed>,
}

impl Recipient<'_> {
    /// A rule's edits come here, after storing, so they change what browsers do and not what the CDN does.
    fn gets(&self, mut response: Response<Body>) -> Response<Body> {
        let headers: &mut HeaderMap = response.headers_mut();
        if let Some(alias) = self.alias {
            self.move_to_alias(headers, alias);
        }
        for name in &self.rule.response_headers.remove {
            headers.remove(name);
        }
        for (name, value) in &self.rule.response_headers.set {
            headers.insert(name, value.clone());
        }
        self.signed.inspect(|signed| signed.follow(headers));
        response
    }

    /// The origin saw the site's host, which a client that came by address or by port cannot reach.
    fn move_to_alias(&self, headers: &mut HeaderMap, alias: &str) {
        // For a hit, one pass over the names is quicker than two lookups.
        if !headers.keys().any(|name| name == header::LOCATION || name == header::CONTENT_LOCATION) {
            return;
        }
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            let (scheme, host) = (self.scheme.as_str(), self.host);
            let default_port = if self.scheme == Scheme::Https { 443 } else { 80 };
            let spellings = [
                format!("{scheme}://{host}"),
                format!("{scheme}://{host}:{default_port}"),
                format!("//{host}"),
            ];
            let reachable = format!("{scheme}://{alias}");
            for spelling in spellings {
                if move_url(headers, &name, &spelling, &reachable) {
                    break;
                }
            }
        }
    }
}
