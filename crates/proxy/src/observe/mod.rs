//! What a node counts and logs of each request. A hit pays two readings of the clock and a few additions
//! on its worker's own cache lines.

mod access_log;
mod counters;
mod line;
mod stats;

use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Instant, SystemTime};

use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use ringcdn_config::{Config, Site};
use ringcdn_net::Body;
use ringcdn_rules::Handling;

pub(crate) use access_log::AccessLog;
pub(crate) use counters::{Counter, Counters, Tally};
pub use stats::{HotUrl, Latency, Stats, Traffic};

use crate::admit::{Admitted, Envelope};
use crate::node::Node;
use crate::protocol::Stage;
use crate::upstream::Sites;
use line::Line;

pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

const LONGEST_HOT_URL: usize = 300;

/// One request's stay at this node.
pub(crate) struct Visit {
    began: Instant,
    /// Nothing for a client.
    stage: Option<Stage>,
    id: Option<HeaderValue>,
    /// Present while the access log is on.
    line: Option<Box<Line>>,
}

impl Visit {
    pub(crate) fn begin() -> Self {
        Self { began: Instant::now(), stage: None, id: None, line: None }
    }

    /// Takes what it needs of a request, which is not `admitted` if it is being refused.
    pub(crate) fn note(
        &mut self,
        node: &Node,
        config: &Config,
        envelope: &Envelope,
        request: &Parts,
        admitted: Option<&Admitted<'_>>,
    ) {
        let stage = envelope.stage();
        self.stage = stage;
        if let (Some(admitted), None) = (admitted, stage) {
            node.hottest.note(self.began, || {
                let key = admitted.target.key();
                let url = key.as_str().split_once(' ').unwrap_or_default().1;
                url[..url.floor_char_boundary(LONGEST_HOT_URL)].to_owned()
            });
        }
        if node.access_log.is_on() && stage != Some(Stage::Peek) {
            let id = self.id(&request.headers, admitted);
            self.line = Some(Box::new(Line::new(
                request,
                envelope.client(config, request),
                stage,
                id,
                SystemTime::now(),
            )));
        }
    }

    /// The id that goes through all tiers and on to the origin. A client's own is kept where it cannot
    /// reach an answer that is stored for others.
    pub(crate) fn id(&mut self, request: &HeaderMap, admitted: Option<&Admitted<'_>>) -> HeaderValue {
        let may_keep = self.stage.is_some()
            || admitted.is_some_and(|it| it.is_trusted || it.handling != Handling::Lookup);
        let is_plain = |id: &&HeaderValue| {
            (1..=128).contains(&id.len())
                && id.as_bytes().iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/".contains(byte))
        };
        let made = || {
            let number = fastrand::u128(..);
            let digits: [u8; 32] =
                std::array::from_fn(|at| b"0123456789abcdef"[(number >> (4 * at)) as usize % 16]);
            HeaderValue::from_bytes(&digits).expect("digits are ASCII")
        };
        // A copy, since the original would keep the connection's read buffer alive.
        let kept = || {
            HeaderValue::from_bytes(request.get(REQUEST_ID).filter(|_| may_keep).filter(is_plain)?.as_bytes())
                .ok()
        };
        self.id.get_or_insert_with(|| kept().unwrap_or_else(made)).clone()
    }

    /// For a response whose body is whole. `site` is the tally of its site, if it has one.
    pub(crate) fn end_now(
        mut self,
        node: &Node,
        site: Option<&Tally>,
        mut response: Response<Body>,
    ) -> Response<Body> {
        let tally = self.answered(node, site, &mut response);
        let length = if let Body::Whole(bytes) = response.body() { bytes.len() as u64 } else { 0 };
        tally.count_bytes(length);
        self.log(node, length, true);
        response
    }

    /// For any response. A stream is counted as it goes, and logged when it ends.
    pub(crate) fn end(
        mut self,
        node: &Arc<Node>,
        sites: &Arc<Sites>,
        site: &Arc<Site>,
        mut response: Response<Body>,
    ) -> Response<Body> {
        if matches!(response.body(), Body::Whole(_)) {
            return self.end_now(node, Some(sites.tally(site)), response);
        }
        self.answered(node, Some(sites.tally(site)), &mut response);
        response.map(|body| {
            let Body::Stream { length, mut pieces } = body else { return body };
            let (node, sites, site) = (Arc::clone(node), Arc::clone(sites), Arc::clone(site));
            let mut sending =
                Sending { visit: Some(self), node, sites, site, length, sent: 0, has_ended: false };
            let counted = stream::poll_fn(move |cx| {
                let piece = std::task::ready!(pieces.poll_next_unpin(cx));
                sending.note(piece.as_ref().map(|piece| piece.as_ref().map(|piece| piece.size())));
                Poll::Ready(piece)
            });
            Body::stream(length, counted)
        })
    }

    fn tally<'a>(&self, node: &'a Node, site: Option<&'a Tally>) -> &'a Tally {
        match self.stage {
            None => site.unwrap_or(&node.counters.no_site),
            Some(Stage::Peek | Stage::Replica) => &node.counters.copies,
            Some(_) => &node.counters.peers,
        }
    }

    fn answered<'a>(
        &mut self,
        node: &'a Node,
        site: Option<&'a Tally>,
        response: &mut Response<Body>,
    ) -> &'a Tally {
        let tally = self.tally(node, site);
        tally.count_response(response.status());
        if self.stage.is_none() {
            node.counters.count_latency(self.began.elapsed());
        }
        if let Some(line) = &mut self.line {
            line.answered(response);
            if let (None, Some(id)) = (self.stage, &self.id) {
                response.headers_mut().insert(REQUEST_ID, id.clone());
            }
        }
        tally
    }

    fn log(self, node: &Node, bytes: u64, is_complete: bool) {
        if let Some(mut line) = self.line {
            (line.bytes, line.took, line.is_complete) = (bytes, self.began.elapsed(), is_complete);
            node.access_log.write(line);
        }
    }
}

/// A body on its way out.
struct Sending {
    visit: Option<Visit>,
    node: Arc<Node>,
    sites: Arc<Sites>,
    site: Arc<Site>,
    length: Option<u64>,
    sent: u64,
    has_ended: bool,
}

impl Sending {
    fn note(&mut self, piece: Option<Result<u64, &io::Error>>) {
        let Some(visit) = &self.visit else { return };
        let tally = visit.tally(&self.node, Some(self.sites.tally(&self.site)));
        match piece {
            Some(Ok(size)) => {
                self.sent += size;
                tally.count_bytes(size);
                self.node.counters.add(
                    if visit.stage.is_none() { Counter::StreamedToClients } else { Counter::StreamedToPeers },
                    size,
                );
            }
            Some(Err(_)) => tally.count_cut(),
            None => self.has_ended = true,
        }
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        if let Some(visit) = self.visit.take() {
            visit.log(&self.node, self.sent, self.has_ended || self.length == Some(self.sent));
        }
    }
}
