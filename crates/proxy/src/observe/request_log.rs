//! Follows one request from its arrival to the last byte of its response.

use std::io;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::{Instant, SystemTime};

use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use ringcdn_config::Config;
use ringcdn_fetch::{CACHE_STATUS, REQUEST_ID, STEP_TARGET, Signal, Stage};
use ringcdn_net::{Body, Piece, Sampler};
use ringcdn_route::{Downstream, Route};
use ringcdn_rules::{CacheKey, Handling};
use tracing::Level;

use super::counters::{Counter, TrafficCounters};
use super::line::Line;
use super::observer::Observer;
use super::reason::Reason;
use super::redact::without_tokens;

const MAX_HOT_URL_LENGTH: usize = 300;

pub(crate) struct RequestLog {
    began: Instant,
    /// The role in which a peer asks. It is `None` for a client.
    stage: Option<Stage>,
    id: Option<HeaderValue>,
    /// Present while the access log is on, or somebody runs `tail`.
    line: Option<Box<Line>>,
    is_logged: bool,
    is_watched: bool,
    /// Whether the origin was asked for it.
    is_missed: bool,
    /// For the response, since every response of a site ends here.
    pub(crate) alt_svc: Option<HeaderValue>,
}

impl RequestLog {
    pub(crate) fn begin() -> Self {
        Self {
            began: Instant::now(),
            stage: None,
            id: None,
            line: None,
            is_logged: false,
            is_watched: false,
            is_missed: false,
            alt_svc: None,
        }
    }

    /// Takes what it needs of a request. One that is being refused has no `route`.
    pub(crate) fn note_request(
        &mut self,
        observer: &Observer,
        config: &Config,
        downstream: &Downstream,
        stage: Option<Stage>,
        head: &Parts,
        route: Option<&Route<'_>>,
    ) {
        self.stage = stage;
        self.is_logged = observer.access_log.is_on() && stage != Some(Stage::Peek);
        self.is_watched = stage.is_none() && observer.tail.is_watched();
        if self.is_logged || self.is_watched {
            let id = self.id(&head.headers, route);
            let client = downstream.client(config, &head.headers);
            let mut line = Box::new(Line::new(head, client, stage, id, SystemTime::now()));
            if self.is_watched {
                line.site = route.map(|route| Arc::clone(route.target.site));
            }
            self.line = Some(line);
        }
        if tracing::enabled!(target: STEP_TARGET, Level::DEBUG) {
            self.debug_request(downstream, head, route);
        }
    }

    /// Counts a client's request among the hottest URLs.
    #[inline]
    pub(crate) fn note_url(&self, observer: &Observer, site: &TrafficCounters, route: &Route<'_>) {
        if self.stage.is_none()
            && let Some(weight) = Sampler::Requests.weight(self.began)
        {
            let url = shown_url(&route.target.key());
            observer.hottest.add(self.began, url.clone(), weight);
            site.urls(Sampler::Requests).add(self.began, url, weight);
        }
    }

    /// Counts it among the URLs that fail, if it has.
    #[inline]
    pub(crate) fn note_status(
        &self,
        site: &TrafficCounters,
        status: StatusCode,
        key: impl FnOnce() -> CacheKey,
    ) {
        if status.as_u16() >= 400
            && self.stage.is_none()
            && let Some(weight) = Sampler::Failures.weight(self.began)
        {
            let url = format!("{} {}", status.as_u16(), shown_url(&key()));
            site.urls(Sampler::Failures).add(self.began, url, weight);
        }
    }

    /// For a response that the hit path has not given: counts why the origin was asked, if it was.
    pub(crate) fn note_fetch(
        &mut self,
        config: &Config,
        site: &TrafficCounters,
        response: &Response<Body>,
        key: &CacheKey,
    ) {
        if self.stage.is_some() {
            return;
        }
        self.note_status(site, response.status(), || key.clone());
        if let Some(reason) = Reason::of(config, response.status(), response.headers()) {
            self.is_missed = true;
            site.count_reason(reason);
            if let Some(weight) = Sampler::Misses.weight(self.began) {
                site.urls(Sampler::Misses)
                    .add(self.began, shown_url(key), weight);
            }
        }
    }

    /// The id that goes through all tiers and on to the origin.
    pub(crate) fn id(&mut self, request: &HeaderMap, route: Option<&Route<'_>>) -> HeaderValue {
        // A client's own is kept only where it cannot reach a response that is stored for others.
        let may_keep = self.stage.is_some()
            || route.is_some_and(|route| {
                route.is_from_trusted_proxy || route.handling != Handling::Lookup
            });
        let id = self.id.get_or_insert_with(|| {
            let given = if may_keep { plain_id_in(request) } else { None };
            given.unwrap_or_else(random_id)
        });
        id.clone()
    }

    /// Counts a response. A streamed body is counted as it goes, and logged when it ends.
    pub(crate) fn end(
        mut self,
        observer: &Arc<Observer>,
        site: Option<&Arc<TrafficCounters>>,
        mut response: Response<Body>,
    ) -> Response<Body> {
        if let Some(alt_svc) = self.alt_svc.take() {
            let headers = response.headers_mut();
            headers.entry(header::ALT_SVC).or_insert(alt_svc);
        }
        let counters = &observer.counters;
        let traffic = match self.stage {
            None => site.unwrap_or(&counters.no_site),
            Some(Stage::Peek | Stage::Replica) => &counters.copies,
            Some(_) => &counters.peers,
        };
        traffic.count_response(response.status());
        if self.stage.is_none() {
            counters.count_latency(self.began.elapsed());
        }
        if let Some(line) = &mut self.line {
            line.answered(&response);
            if let (None, Some(id), true) = (self.stage, &self.id, self.is_logged) {
                response.headers_mut().insert(REQUEST_ID, id.clone());
            }
        }
        if tracing::enabled!(target: STEP_TARGET, Level::DEBUG) {
            self.debug_response(&response);
        }
        if let Body::Whole(bytes) = response.body() {
            traffic.count_bytes(bytes.len() as u64, self.is_missed);
            self.write_line(observer, bytes.len() as u64, true);
            return response;
        }
        response.map(|body| CountedBody::wrap(body, self, observer, traffic))
    }

    fn write_line(&mut self, observer: &Observer, bytes: u64, is_complete: bool) {
        if let Some(mut line) = self.line.take() {
            line.bytes = bytes;
            line.took = self.began.elapsed();
            line.is_complete = is_complete;
            if self.is_watched {
                observer.tail.offer(&line);
            }
            if self.is_logged {
                observer.access_log.write(line);
            }
        }
    }

    #[cold]
    fn debug_request(&mut self, downstream: &Downstream, head: &Parts, route: Option<&Route<'_>>) {
        let id = self.id(&head.headers, route);
        let subject = match route {
            Some(route) => format!("key {:?}", route.target.key().as_str()),
            None => format!("path {:?}, which is refused", head.uri.path()),
        };
        tracing::debug!(
            target: STEP_TARGET,
            id = %id.to_str().unwrap_or_default(),
            "request: {} from {} {}, {subject}",
            head.method,
            if self.stage.is_some() { "node" } else { "client" },
            downstream.address,
        );
    }

    /// The hit path has no [`FetchRequest`](ringcdn_fetch::FetchRequest) to log its step with.
    pub(crate) fn note_hit(&self) {
        tracing::debug!(target: STEP_TARGET, id = %self.id_text(), "lookup: a fresh copy, served at once");
    }

    #[cold]
    fn debug_response(&self, response: &Response<Body>) {
        let id = self.id_text();
        if let Some(signal) = Signal::take(&mut response.headers().clone()) {
            tracing::debug!(target: STEP_TARGET, %id, "signal to the node that asked: {signal:?}");
        }
        let cache_status: Vec<_> = response.headers().get_all(CACHE_STATUS).iter().collect();
        tracing::debug!(target: STEP_TARGET, %id, "response: {}, Cache-Status {cache_status:?}", response.status());
    }

    fn id_text(&self) -> &str {
        self.id
            .as_ref()
            .and_then(|id| id.to_str().ok())
            .unwrap_or("-")
    }
}

fn shown_url(key: &CacheKey) -> String {
    let (_site, url) = key.as_str().split_once(' ').unwrap_or_default();
    without_tokens(&url[..url.floor_char_boundary(MAX_HOT_URL_LENGTH)])
}

/// The request's own id, if that is safe to put in a log.
fn plain_id_in(request: &HeaderMap) -> Option<HeaderValue> {
    let id = request.get(REQUEST_ID)?.as_bytes();
    let is_plain = id
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/".contains(byte));
    if !is_plain || !(1..=128).contains(&id.len()) {
        return None;
    }
    // It is copied, since the original would keep the connection's read buffer alive.
    HeaderValue::from_bytes(id).ok()
}

fn random_id() -> HeaderValue {
    let number = fastrand::u128(..);
    let digits: [u8; 32] =
        std::array::from_fn(|at| b"0123456789abcdef"[(number >> (4 * at)) as usize % 16]);
    HeaderValue::from_bytes(&digits).expect("digits are ASCII")
}

/// A body on its way out.
struct CountedBody {
    log: RequestLog,
    observer: Arc<Observer>,
    traffic: Arc<TrafficCounters>,
    length: Option<u64>,
    sent: u64,
    has_ended: bool,
}

impl CountedBody {
    fn wrap(
        body: Body,
        log: RequestLog,
        observer: &Arc<Observer>,
        traffic: &Arc<TrafficCounters>,
    ) -> Body {
        let Body::Stream { length, mut pieces } = body else {
            return body;
        };
        let observer = Arc::clone(observer);
        let mut counted = Self {
            log,
            observer,
            traffic: Arc::clone(traffic),
            length,
            sent: 0,
            has_ended: false,
        };
        let pieces = stream::poll_fn(move |cx| {
            let piece = ready!(pieces.poll_next_unpin(cx));
            counted.count(piece.as_ref());
            Poll::Ready(piece)
        });
        Body::stream(length, pieces)
    }

    fn count(&mut self, piece: Option<&io::Result<Piece>>) {
        match piece {
            Some(Ok(piece)) => {
                self.sent += piece.size();
                self.traffic.count_bytes(piece.size(), self.log.is_missed);
                let counter = match self.log.stage {
                    None => Counter::BytesStreamedToClients,
                    Some(_) => Counter::BytesStreamedToPeers,
                };
                self.observer.counters.add(counter, piece.size());
            }
            Some(Err(_)) => self.traffic.count_cut(),
            None => self.has_ended = true,
        }
    }
}

impl Drop for CountedBody {
    fn drop(&mut self) {
        // The server does not ask for more once it has the length that was announced.
        let is_complete = self.has_ended || self.length == Some(self.sent);
        self.log.write_line(&self.observer, self.sent, is_complete);
    }
}
