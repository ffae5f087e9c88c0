//! Asks upstream for a range of one version, and makes sure that this is what comes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use ringcdn_fetch::{
    ErrorKind, FetchKind, FetchRequest, NextHop, PartMatch, RangeSupport, ResponseBody, Signal,
    Source, UpstreamCacheStatus, UpstreamError, UpstreamRequest, UpstreamResponse, VersionRef,
    debug_step,
};
use ringcdn_rules::{Timestamp, is_failure};
use ringcdn_store::{Object, STRIPE};
use tokio::time::sleep;

use crate::predictor::Hint;
use crate::state::State;

/// The pauses in milliseconds before each retry at an origin that is busy or restarting. Only the
/// node next to the origin retries, so the tiers do not multiply this.
const RETRY_PAUSES: [u64; 6] = [100, 250, 500, 1000, 2000, 4000];
/// An origin that gives no response at all is given up on sooner.
const MAX_RETRIES_WITHOUT_RESPONSE: usize = 4;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);

/// A body that begins at the start of the range that was asked for.
pub(super) struct OpenRange {
    pub(super) body: ResponseBody,
    pub(super) upstream_cache_status: UpstreamCacheStatus,
}

pub(super) async fn open(
    state: &State,
    request: &FetchRequest,
    version: &VersionRef,
    next_hop: NextHop,
    span: Range<u64>,
) -> Result<OpenRange, UpstreamError> {
    debug_step!(
        request,
        "fetches bytes {span:?} of version {}",
        version.version
    );
    let placement_key = version.placement_key(&request.key, span.start);
    // Were each stripe's owner to skip through a whole file to its own part, the origin would send
    // it once for each.
    let may_skip = !version.striped || span.start < STRIPE;
    let no_ranges = Hint::NoRanges(version.version, span.start / STRIPE);
    let is_known_to_fail = version.striped && state.predictor.has(&request.key, no_ranges);
    let mut ranges = if is_known_to_fail {
        RangeSupport::Absent
    } else {
        RangeSupport::Assumed
    };
    let mut retries = 0;
    loop {
        let kind = FetchKind::Bytes(version.clone(), span.clone());
        let fetch = UpstreamRequest {
            request,
            next_hop,
            placement_key: &placement_key,
            kind,
            stale: None,
            ranges,
        };
        let mut response = match state.upstream.fetch(fetch).await {
            Ok(response) => response,
            Err(error) => {
                let may_pass = matches!(
                    error.kind(),
                    ErrorKind::Refused | ErrorKind::Closed | ErrorKind::QueueFull
                );
                if !may_pass || !error.is_safe_to_retry() || retries >= MAX_RETRIES_WITHOUT_RESPONSE
                {
                    return Err(error);
                }
                sleep(Duration::from_millis(RETRY_PAUSES[retries])).await;
                retries += 1;
                continue;
            }
        };
        if let Source::Peer { signal, .. } = response.source {
            return from_peer(response, signal);
        }
        let status = response.status;
        if is_failure(status) {
            let pause =
                Duration::from_millis(*RETRY_PAUSES.get(retries).ok_or(ErrorKind::Status(status))?);
            let pause = retry_after(&response.headers).clamp(pause, MAX_RETRY_AFTER);
            drop(response);
            sleep(pause).await;
            retries += 1;
            continue;
        }
        match PartMatch::of(request, &response, version) {
            PartMatch::Denied => return Err(ErrorKind::Status(status).into()),
            PartMatch::Changed => return Err(ErrorKind::Changed.into()),
            PartMatch::From(start)
                if start <= span.start && (status != StatusCode::OK || may_skip) =>
            {
                response.body.skip(span.start - start).await?;
                return Ok(OpenRange::of(response));
            }
            _ if !may_skip => {
                state.predictor.set(&request.key, no_ranges);
                return Err(ErrorKind::NoRanges.into());
            }
            _ if ranges == RangeSupport::AskForAll => return Err(ErrorKind::Changed.into()),
            _ => ranges = RangeSupport::AskForAll,
        }
    }
}

fn retry_after(headers: &HeaderMap) -> Duration {
    let seconds = headers
        .get(header::RETRY_AFTER)
        .and_then(|value| value.to_str().ok()?.parse().ok());
    Duration::from_secs(seconds.unwrap_or(0))
}

/// A peer has made sure of the version already.
fn from_peer(
    response: UpstreamResponse,
    signal: Option<Signal>,
) -> Result<OpenRange, UpstreamError> {
    match (signal, response.status) {
        (Some(Signal::NoRanges), _) => Err(ErrorKind::NoRanges.into()),
        (Some(_), _) => Err(ErrorKind::Changed.into()),
        (None, StatusCode::OK) => Ok(OpenRange::of(response)),
        (None, status) => Err(ErrorKind::Status(status).into()),
    }
}

impl OpenRange {
    fn of(mut response: UpstreamResponse) -> Self {
        Self {
            upstream_cache_status: UpstreamCacheStatus::take(&mut response.headers),
            body: response.body,
        }
    }
}

/// The request with which missing slices of `object` are fetched: the one that brought the object,
/// as far as the origin's response can depend on that.
pub(super) fn as_stored(
    request: &Arc<FetchRequest>,
    object: &Object,
    now: Timestamp,
) -> Arc<FetchRequest> {
    let stored = object.head.fields.to_map();
    let exchange = request.exchange(object.head.status, &stored);
    let mut headers = if exchange.needs_anonymous_fetch(now) {
        exchange.anonymous_request()
    } else {
        None
    };
    // An origin that compresses without saying `Vary` would give this client's part in another
    // coding.
    let identity = HeaderValue::from_static("identity");
    let accepts_a_coding = request.headers.get(header::ACCEPT_ENCODING) != Some(&identity);
    if accepts_a_coding && !object.head.variant.names(&header::ACCEPT_ENCODING) {
        headers
            .get_or_insert_with(|| request.headers.clone())
            .insert(header::ACCEPT_ENCODING, identity);
    }
    headers.map_or_else(
        || Arc::clone(request),
        |headers| request.with_headers(headers),
    )
}

/// The request without its credentials, if it has any and `object` does not depend on them.
pub(super) fn without_credentials(
    request: &FetchRequest,
    object: &Object,
) -> Option<Arc<FetchRequest>> {
    let headers = request
        .exchange(object.head.status, &object.head.fields.to_map())
        .anonymous_request()?;
    Some(request.with_headers(headers))
}
