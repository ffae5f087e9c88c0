//! Asks upstream for a run of bytes of one version, and makes sure that this is what comes.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Duration;

use http::{StatusCode, header};
use ringcdn_rules::{CacheKey, ContentRange, is_failure};
use ringcdn_store::STRIPE;

use crate::fault::Fault;
use crate::fill::Hint;
use crate::job::Job;
use crate::protocol::{Errand, Pin, Signal};
use crate::respond::Trail;
use crate::upstream::{self, Answer, Download, Lane, Outbound, Source, has_version};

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
pub(super) fn placement_key<'a>(key: &'a CacheKey, pin: &Pin, offset: u64) -> Cow<'a, str> {
    match offset / STRIPE {
        stripe @ 1.. if pin.striped => format!("{key} {stripe}").into(),
        _ => key.as_str().into(),
    }
}

/// A body that begins at the start of `span`.
pub(super) async fn open(
    job: &Job,
    pin: &Pin,
    lane: Lane,
    span: Range<u64>,
) -> Result<(Download, Trail), Fault> {
    let place = placement_key(&job.key, pin, span.start);
    let mut pauses = PAUSES.into_iter().enumerate();
    loop {
        let mut outbound = Outbound::errand(job, Errand::Bytes(pin.clone(), span.clone()), &job.key);
        let (fault, asked_pause) = match upstream::send(lane, &mut outbound, &place).await {
            Ok(answer) if matches!(answer.source, Source::Peer) => return from_peer(answer),
            Ok(Answer { head, .. }) if is_failure(head.status) => {
                let seconds =
                    head.headers.get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
                (Fault::Status(head.status), Some(Duration::from_secs(seconds.unwrap_or(0))))
            }
            Ok(answer) => return from_origin(job, pin, &span, answer).await,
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

async fn from_origin(
    job: &Job,
    pin: &Pin,
    span: &Range<u64>,
    mut answer: Answer,
) -> Result<(Download, Trail), Fault> {
    if !has_version(&answer, pin) {
        let is_refusal = matches!(answer.head.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        return Err(if is_refusal { Fault::Status(answer.head.status) } else { Fault::Changed });
    }
    let starts_at = match ContentRange::of(&answer.head.headers)
        .filter(|_| answer.head.status == StatusCode::PARTIAL_CONTENT)
    {
        Some(range) if range.part.contains(&span.start) => range.part.start,
        Some(_) => return Err(Fault::Malformed),
        // Were each stripe's owner to skip to its own, the origin would send the file once for each.
        None if pin.striped && span.start >= STRIPE => {
            job.node.hints.set(&job.key, Hint::NoRanges(pin.version, span.start / STRIPE));
            return Err(Fault::NoRanges);
        }
        None => 0,
    };
    answer.body.skip(span.start - starts_at).await?;
    Ok((answer.body, Trail::take(&mut answer.head.headers)))
}
