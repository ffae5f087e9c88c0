//! An upstream that plays an origin with one file, at whatever pace and with whatever faults a test
//! gives it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use ringcdn_fetch::{
    BodySource, ErrorKind, FetchKind, FetchRequest, NextHop, RangeSupport, ResponseBody, Role,
    Source, StoredCopy, Upstream, UpstreamError, UpstreamRequest, UpstreamResponse, Want,
};
use ringcdn_rules::ContentRange;
use ringcdn_store::{BLOCK, SLICE, Version};
use tokio::time::sleep;

use super::kit::{clock, headers};

/// The bytes `range` of an edition of the file. No two editions are alike at any offset for long.
pub(super) fn content(edition: u64, range: Range<u64>) -> Bytes {
    static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
        let mut noise = vec![0; 7 * SLICE as usize];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise.into()
    });
    NOISE.slice((range.start + edition) as usize..(range.end + edition) as usize)
}

/// What goes wrong with one request.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Refuse,
    Status(StatusCode),
    /// The body breaks off after this many bytes.
    CutAfter(u64),
}

pub(super) struct Script {
    /// It is in `X-Edition`, and in the `ETag`.
    pub(super) edition: u64,
    pub(super) length: u64,
    pub(super) headers: &'static str,
    pub(super) has_validator: bool,
    pub(super) takes_ranges: bool,
    pub(super) states_length: bool,
    pub(super) time_to_head: Duration,
    pub(super) time_per_block: Duration,
    /// One for each of the next requests.
    pub(super) faults: VecDeque<Fault>,
    /// What it has been asked: `whole`, `validation`, `first slice`, or a range.
    pub(super) requests: Vec<String>,
    /// The sum of the lengths of its bodies.
    pub(super) bytes_offered: u64,
}

pub(super) struct ScriptedUpstream(pub(super) Mutex<Script>);

impl ScriptedUpstream {
    pub(super) fn new(length: u64) -> Self {
        Self(Mutex::new(Script {
            edition: 0,
            length,
            headers: "cache-control: max-age=60",
            has_validator: true,
            takes_ranges: true,
            states_length: true,
            time_to_head: Duration::from_millis(100),
            time_per_block: Duration::from_millis(1),
            faults: VecDeque::new(),
            requests: Vec::new(),
            bytes_offered: 0,
        }))
    }
}

impl Script {
    fn respond(&mut self, fetch: &UpstreamRequest<'_>) -> Result<UpstreamResponse, UpstreamError> {
        let etag = HeaderValue::try_from(format!("\"{}\"", self.edition)).unwrap();
        let mut range = None;
        let mut is_unchanged = false;
        let asked = match &fetch.kind {
            // As the real one, it cannot ask for bytes of a version that it cannot name.
            FetchKind::Bytes(version, _) if version.validator.is_none() => {
                return Err(ErrorKind::Changed.into());
            }
            FetchKind::Bytes(version, wanted) => {
                let is_current = version
                    .validator
                    .as_ref()
                    .is_some_and(|validator| validator.0 == etag);
                if is_current && fetch.ranges == RangeSupport::Assumed {
                    range = Some(wanted.clone());
                }
                format!("{wanted:?}")
            }
            FetchKind::Object(_) if fetch.stale.is_some() => {
                is_unchanged =
                    fetch.stale.unwrap().head.fields.to_map().get(header::ETAG) == Some(&etag);
                "validation".into()
            }
            FetchKind::Object(object) if object.want == Want::Head => {
                range = Some(0..SLICE.min(self.length));
                "first slice".into()
            }
            _ => "whole".into(),
        };
        self.requests.push(asked);

        let mut headers = headers(self.headers);
        headers.insert(header::DATE, clock().to_header());
        headers.insert("x-edition", self.edition.into());
        if let Some(cookie) = fetch.request.headers.get(header::COOKIE) {
            headers.insert("x-made-for", cookie.clone());
        }
        if self.has_validator {
            headers.insert(header::ETAG, etag);
        }
        let mut status = StatusCode::OK;
        let mut part = 0..self.length;
        if self.takes_ranges {
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
            if let Some(range) = range {
                status = StatusCode::PARTIAL_CONTENT;
                part = range;
                headers.insert(
                    header::CONTENT_RANGE,
                    ContentRange {
                        part: part.clone(),
                        length: self.length,
                    }
                    .to_header(),
                );
            }
        }
        if is_unchanged {
            status = StatusCode::NOT_MODIFIED;
            part = 0..0;
        }
        let mut bytes = content(self.edition, part);
        let mut length = Some(bytes.len() as u64);
        self.bytes_offered += bytes.len() as u64;
        let mut is_cut = false;
        match self.faults.pop_front() {
            None => {}
            Some(Fault::Refuse) => {
                return Err(UpstreamError::from(ErrorKind::Refused).with_retry(true));
            }
            Some(Fault::Status(failure)) => {
                status = failure;
                headers.clear();
                bytes.clear();
                length = Some(0);
            }
            Some(Fault::CutAfter(count)) => {
                is_cut = count < bytes.len() as u64;
                bytes.truncate(count as usize);
            }
        }
        if status == StatusCode::OK && !self.states_length {
            length = None;
        }
        let body = if !is_cut && length.is_some_and(|length| length <= 1000) {
            ResponseBody::whole(bytes)
        } else {
            ResponseBody::arriving(
                length,
                Trickle {
                    bytes,
                    is_cut,
                    time_per_block: self.time_per_block,
                },
            )
        };
        Ok(UpstreamResponse {
            status,
            headers,
            body,
            source: Source::Origin { requested: clock() },
        })
    }
}

impl Upstream for ScriptedUpstream {
    fn next_hop(&self, _: Role, _: &str) -> NextHop {
        NextHop::Parent
    }

    fn is_next_to_origin(&self) -> bool {
        true
    }

    fn keeps_for_region(&self, _: Role, _: NextHop, _: &str) -> bool {
        true
    }

    fn fetch<'a>(
        &'a self,
        fetch: UpstreamRequest<'a>,
    ) -> BoxFuture<'a, Result<UpstreamResponse, UpstreamError>> {
        Box::pin(async move {
            // The response is made at once and is then slow to come, so that it can be out of date
            // when it does.
            let response = self.0.lock().respond(&fetch);
            let time_to_head = self.0.lock().time_to_head;
            sleep(time_to_head).await;
            response
        })
    }

    /// It has no replicas, parents or neighbours to tell.
    fn announce(&self, _: &Arc<FetchRequest>, _: StoredCopy<'_>) {}

    fn forget_above<'a>(&'a self, _: &'a FetchRequest, _: Version) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }

    fn forget_nearby<'a>(&'a self, _: &'a FetchRequest, _: Version) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }
}

struct Trickle {
    bytes: Bytes,
    is_cut: bool,
    time_per_block: Duration,
}

impl BodySource for Trickle {
    fn next(&mut self) -> BoxFuture<'_, Result<Option<Bytes>, UpstreamError>> {
        Box::pin(async {
            sleep(self.time_per_block).await;
            // An odd size, so that the pieces do not line up with blocks and slices.
            let count = self.bytes.len().min(BLOCK as usize - 77);
            match count {
                0 if self.is_cut => Err(ErrorKind::Cut.into()),
                0 => Ok(None),
                _ => Ok(Some(self.bytes.split_to(count))),
            }
        })
    }

    fn has_lost_its_peer(&self) -> BoxFuture<'_, bool> {
        Box::pin(async { false })
    }
}
