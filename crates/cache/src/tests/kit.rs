//! A cache with its scripted upstream, and clients for it.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::StreamExt;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, StatusCode};
use parking_lot::MutexGuard;
use ringcdn_config::Config;
use ringcdn_fetch::{CacheOutcome, CacheStatus, FetchRequest};
use ringcdn_net::Body;
use ringcdn_purge::{Ledger, Purge, Stamp};
use ringcdn_route::{Downstream, Ingress, Route};
use ringcdn_rules::{Credentials, Timestamp};
use ringcdn_store::{Capacity, Content, Fields, Head, Object, Store, Version};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::scripted::{Script, ScriptedUpstream, content};
use crate::{Cache, CacheResult, Delivery, DeliveryBody, HitRequest, Portion};

pub(crate) const START: Timestamp = Timestamp::from_millis(1_700_000_000_000);

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let file = "cluster.secret = 'sixteen-characters'\nsite = { name = 'a', hosts = 'a', origin = 'b' }\n\
        region.name = 'eu'\nnode = { name = 'a', ip = '127.0.0.1', region = 'eu' }";
    ringcdn_config::parse(file, "cdn.toml".as_ref())
        .unwrap()
        .config
});

pub(crate) fn after(seconds: i64) -> Timestamp {
    Timestamp::from_millis(START.millis() + seconds * 1000)
}

/// Follows tokio's paused clock. Each test has its own thread.
pub(super) fn clock() -> Timestamp {
    thread_local! {
        static BEGAN: OnceCell<Instant> = const { OnceCell::new() };
    }
    let elapsed = BEGAN.with(|began| began.get_or_init(Instant::now).elapsed());
    Timestamp::from_millis(START.millis() + elapsed.as_millis() as i64)
}

pub(super) async fn pause(millis: u64) {
    sleep(Duration::from_millis(millis)).await;
}

/// Parses lines of `name: value`.
pub(crate) fn headers(text: &str) -> HeaderMap {
    let fields = text.lines().map(|line| line.split_once(": ").unwrap());
    fields
        .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
        .collect()
}

fn head(method: &str, url: &str, lines: &str) -> Parts {
    let mut head = Request::builder()
        .method(method)
        .uri(url)
        .body(())
        .unwrap()
        .into_parts()
        .0;
    head.headers = headers(lines);
    head
}

fn route(head: &Parts) -> Route<'_> {
    let downstream = Downstream {
        ingress: Ingress::Http,
        address: [127, 0, 0, 1].into(),
        has_body: false,
    };
    Route::resolve(&CONFIG, &downstream, head, "a", None).unwrap()
}

pub(crate) fn request_by(method: &str, url: &str, lines: &str) -> Arc<FetchRequest> {
    let head = head(method, url, lines);
    let mut request = FetchRequest::new(&route(&head), head.method.clone(), false, None);
    request.credentials = Credentials::of(&head.headers, &request.rule);
    request.headers = head.headers;
    Arc::new(request)
}

pub(crate) fn request(url: &str, lines: &str) -> Arc<FetchRequest> {
    request_by("GET", url, lines)
}

/// What would be stored at [`START`] for a plain request that got these headers.
pub(crate) fn object(lines: &str) -> Arc<Object> {
    let headers = headers(lines);
    let terms = request("/", "")
        .exchange(StatusCode::OK, &headers)
        .verdict(START, Duration::ZERO)
        .unwrap();
    let head = Head {
        status: StatusCode::OK,
        fields: Fields::pack(&headers),
        freshness: terms.freshness,
        variant: terms.variant,
        version: Version::unique(),
        stamp: Stamp {
            log: 0,
            position: 0,
        },
    };
    Object::new(head, Content::Inline(Default::default()))
}

/// All requests are for this URL.
const URL: &str = "/file";

#[derive(Clone)]
pub(super) struct Rig {
    pub(super) cache: Arc<Cache>,
    upstream: Arc<ScriptedUpstream>,
}

impl Rig {
    /// The file has `length` bytes.
    pub(super) fn new(length: u64) -> Self {
        Self::with_memory(length, 64 << 20)
    }

    pub(super) fn with_memory(length: u64, memory: u64) -> Self {
        let ledger = Arc::new(Ledger::alone(1, 1000));
        let capacity = Capacity {
            memory,
            disk: 0,
            folder: Default::default(),
            variants: 8,
            open_files: 0,
        };
        let store = Store::open(&capacity, Arc::clone(&ledger)).unwrap();
        let upstream = Arc::new(ScriptedUpstream::new(length));
        Self {
            cache: Arc::new(Cache::new(store, ledger, upstream.clone(), clock)),
            upstream,
        }
    }

    pub(super) fn origin(&self) -> MutexGuard<'_, Script> {
        self.upstream.0.lock()
    }

    pub(super) fn requests(&self) -> Vec<String> {
        self.origin().requests.clone()
    }

    pub(super) fn purge(&self, purge: Purge) {
        self.cache.state.ledger.issue(&[purge]);
    }

    pub(super) fn purge_url(&self) {
        self.purge(Purge::url(&request(URL, "").key));
    }

    /// As for a PUT.
    pub(super) fn invalidate(&self) {
        self.cache.invalidate(&request(URL, "").key);
    }

    pub(super) fn try_hit(&self, method: &str, lines: &str) -> Option<Delivery> {
        let head = head(method, URL, lines);
        self.cache.try_hit(&HitRequest {
            route: &route(&head),
            method: &head.method,
            headers: &head.headers,
            peer: None,
        })
    }

    /// Asks as the proxy does, and does not read the body yet.
    pub(super) async fn ask(&self, lines: &str) -> CacheResult {
        match self.try_hit("GET", lines) {
            Some(hit) => CacheResult::Object(hit),
            None => self.cache.get(&request(URL, lines)).await,
        }
    }

    pub(super) async fn get(&self, lines: &str) -> Got {
        Got::read(self.ask(lines).await, 0).await
    }

    /// A client on a task of its own.
    pub(super) fn start(&self, lines: &str) -> JoinHandle<Got> {
        let rig = self.clone();
        let lines = lines.to_owned();
        tokio::spawn(async move { rig.get(&lines).await })
    }

    pub(super) async fn crowd(&self, lines: impl IntoIterator<Item: AsRef<str>>) -> Vec<Got> {
        let clients: Vec<_> = lines
            .into_iter()
            .map(|lines| self.start(lines.as_ref()))
            .collect();
        futures_util::future::try_join_all(clients).await.unwrap()
    }

    /// Whether no fill, transfer or waiter is left.
    pub(super) fn is_idle(&self) -> bool {
        let state = &self.cache.state;
        state.lock.is_empty() && state.transfers.is_empty() && self.cache.waiting() == 0
    }
}

/// What a client got.
#[derive(Debug)]
pub(super) struct Got {
    /// Absent if the request was left to be passed.
    pub(super) cache_status: Option<CacheStatus>,
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    /// The bytes that came, each of which has been compared with the edition that the headers name.
    pub(super) bytes: Range<u64>,
    pub(super) is_cut: bool,
}

impl Got {
    /// Reads the body, with a pause after each piece.
    pub(super) async fn read(cache_result: CacheResult, millis_per_piece: u64) -> Self {
        let mut got = Self {
            cache_status: None,
            status: StatusCode::OK,
            headers: HeaderMap::new(),
            bytes: 0..0,
            is_cut: false,
        };
        let (cache_status, status, headers, body) = match cache_result {
            CacheResult::Object(Delivery {
                object,
                headers,
                portion,
                body: DeliveryBody::Ready(body),
                cache_status,
                ..
            }) => {
                if let Portion::Range(range) = portion {
                    got.bytes = range.part.start..range.part.start;
                }
                (cache_status, object.head.status, headers, body)
            }
            CacheResult::Unstored {
                response,
                cache_status,
                ..
            } => {
                let (head, body) = response.into_parts();
                (cache_status, head.status, head.headers, body)
            }
            CacheResult::Withheld {
                status,
                headers,
                cache_status,
            } => (cache_status, status, headers, Body::default()),
            CacheResult::Error {
                error,
                cache_status,
            } => (
                cache_status,
                error.status(),
                HeaderMap::new(),
                Body::default(),
            ),
            CacheResult::Pass { .. } | CacheResult::Resend { .. } => return got,
            _ => panic!("this is not for a client that asks for at most one range"),
        };
        got = Self {
            cache_status: Some(cache_status),
            status,
            headers,
            ..got
        };
        match body {
            Body::Whole(bytes) => got.check(&bytes),
            Body::Stream { mut pieces, .. } => {
                while let Some(piece) = pieces.next().await {
                    let Ok(piece) = piece else {
                        return Self {
                            is_cut: true,
                            ..got
                        };
                    };
                    got.check(&piece.into_bytes().await.unwrap());
                    if millis_per_piece > 0 {
                        pause(millis_per_piece).await;
                    }
                }
            }
        }
        got
    }

    fn check(&mut self, bytes: &[u8]) {
        let range = self.bytes.end..self.bytes.end + bytes.len() as u64;
        assert!(
            bytes.is_empty() || content(self.edition(), range.clone()) == bytes,
            "wrong bytes at {range:?}"
        );
        self.bytes.end = range.end;
    }

    pub(super) fn edition(&self) -> u64 {
        self.headers["x-edition"].to_str().unwrap().parse().unwrap()
    }

    pub(super) fn outcome(&self) -> CacheOutcome {
        self.cache_status.unwrap().outcome
    }

    #[track_caller]
    pub(super) fn is(&self, outcome: CacheOutcome, edition: u64, bytes: Range<u64>) {
        assert_eq!(
            (self.outcome(), self.edition(), &self.bytes, self.is_cut),
            (outcome, edition, &bytes, false)
        );
    }
}
