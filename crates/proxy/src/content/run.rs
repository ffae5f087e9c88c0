//! Asks upstream for a run of bytes of one version, and makes sure that this is what comes.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};
use ringcdn_rules::{CacheKey, is_failure};
use ringcdn_store::{Object, STRIPE};

use crate::fault::Fault;
use crate::fill::Hint;
use crate::job::Job;
use crate::now;
use crate::protocol::{Errand, Pin, Signal};
use crate::respond::Trail;
use crate::upstream::{self, Answer, Download, Lane, Outbound, Part, Source};

/// The pauses before each new try at an origin that is busy or restarting. Only the node next to the
/// origin tries again, so the tiers do not multiply this.
const PAUSES: [Duration; 6] = [ms(100), ms(250), ms(500), ms(1000), ms(2000), ms(4000)];
/// An origin that gives no answer at all is given up on sooner.
const TRIES_UNANSWERED: usize = 4;
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(10);

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// What places the stripe that holds `offset`. The first stripe is with the URL's owner, as is all of
/// an object that is not striped.
pub(crate) fn placement_key<'a>(key: &'a CacheKey, pin: &Pin, offset: u64) -> Cow<'a, str> {
    match offset / STRIPE {
        stripe @ 1.. if pin.striped => format!("{key} {stripe}").into(),
        _ => key.as_str().into(),
    }
}

/// The request with which missing slices of `object` are fetched: the one that brought the object, as far as the
/// origin's answer can depend on that.
pub(super) fn as_stored(job: &Arc<Job>, object: &Object) -> Arc<Job> {
    let stored = object.head.fields.to_map();
    let exchange = job.exchange(object.head.status, &stored);
    let mut headers = if exchange.needs_anonymous_fetch(now()) { exchange.anonymous_request() } else { None };
    // An origin that compresses without saying `Vary` would give this client's part in another coding.
    let identity = HeaderValue::from_static("identity");
    if !object.head.variant.names(&header::ACCEPT_ENCODING)
        && job.headers.get(header::ACCEPT_ENCODING) != Some(&identity)
    {
        headers.get_or_insert_with(|| job.headers.clone()).insert(header::ACCEPT_ENCODING, identity);
    }
    headers.map_or_else(|| Arc::clone(job), |headers| job.with_headers(headers))
}

/// The request without its credentials, if it has any and `object` does not depend on them.
pub(super) fn anonymous(job: &Job, object: &Object) -> Option<Arc<Job>> {
    let headers = job.exchange(object.head.status, &object.head.fields.to_map()).anonymous_request()?;
    Some(job.with_headers(headers))
}

/// A body that begins at the start of `span`.
pub(super) async fn open(
    job: &Job,
    pin: &Pin,
    lane: Lane,
    span: Range<u64>,
) -> Result<(Download, Trail), Fault> {
    let place = placement_key(&job.key, pin, span.start);
    // Were each stripe's owner to skip to its own, the origin would send the file once for each.
    let may_skip = !pin.striped || span.start < STRIPE;
    let mut pauses = PAUSES.into_iter().enumerate();
    let mut without_range = false;
    loop {
        let mut outbound = Outbound::errand(job, Errand::Bytes(pin.clone(), span.clone()));
        outbound.without_range = without_range;
        let (fault, asked_pause) = match upstream::send(lane, &mut outbound, &place).await {
            Ok(answer) if matches!(answer.source, Source::Peer) => return from_peer(answer),
            Ok(Answer { head, .. }) if is_failure(head.status) => {
                let seconds =
                    head.headers.get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
                (Fault::Status(head.status), Some(Duration::from_secs(seconds.unwrap_or(0))))
            }
            Ok(mut answer) => match (Part::of(job, &answer, pin), answer.head.status) {
                (Part::Denied, status) => return Err(Fault::Status(status)),
                (Part::Other, _) => return Err(Fault::Changed),
                (Part::From(start), status)
                    if start <= span.start && (status != StatusCode::OK || may_skip) =>
                {
                    answer.body.skip(span.start - start).await?;
                    return Ok((answer.body, Trail::take(&mut answer.head.headers)));
                }
                _ if !may_skip => {
                    job.node.hints.set(&job.key, Hint::NoRanges(pin.version, span.start / STRIPE));
                    return Err(Fault::NoRanges);
                }
                _ if without_range => return Err(Fault::Changed),
                _ => {
                    without_range = true;
                    continue;
                }
            },
            Err(fault @ (Fault::Refused | Fault::Closed | Fault::QueueFull)) => (fault, None),
            Err(fault) => return Err(fault),
        };
        match pauses.next() {
            Some((tries, pause)) if asked_pause.is_some() || tries < TRIES_UNANSWERED => {
                tokio::time::sleep(asked_pause.unwrap_or_default().clamp(pause, LONGEST_RETRY_AFTER)).await;
            }
            _ => return Err(fault),
        }
    }
}

fn from_peer(Answer { mut head, body, .. }: Answer) -> Result<(Download, Trail), Fault> {
    match (Signal::take(&mut head.headers), head.status) {
        (Some(Signal::NoRanges), _) => Err(Fault::NoRanges),
        (Some(_), _) => Err(Fault::Changed),
        (None, StatusCode::OK) => Ok((body, Trail::take(&mut head.headers))),
        (None, status) => Err(Fault::Status(status)),
    }
}
