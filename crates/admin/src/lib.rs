//! A node's admin API: health, readiness, figures, metrics and warming, and the client that the CLI uses for it.
//!
//! The same API is on the admin port, behind the token, and on the second peer port, behind the secret.
//! This crate uses the cache node and the mapper from outside, and takes no part in serving clients.

mod access;
mod client;
mod metrics;
mod warm;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use ringcdn_config::Secret;
use ringcdn_mapper::Mapper;
use ringcdn_net::{Body, Ends, Handler, Refusal, Reply, Workers};
use ringcdn_proxy::{CacheNode, Stats};
use serde::{Deserialize, Serialize};

pub use client::{Warming, fetch_report};
pub use warm::WarmEvent;

/// What a node says of itself at `/v1/node`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    pub name: String,
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    /// Absent on a node that is only a mapper.
    pub cache: Option<Stats>,
    pub mapping: Option<Mapping>,
}

/// A mapper's counts since its start.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mapping {
    pub dns_queries: u64,
    pub redirects: u64,
}

/// The parts of one running node.
pub struct Admin {
    name: String,
    started: Instant,
    cache: Option<CacheNode>,
    mapper: Option<Arc<Mapper>>,
    workers: Workers,
    warmed: AtomicUsize,
}

impl Admin {
    /// Open its ports after the node's others: that it answers is what makes the node ready.
    pub fn new(
        name: &str,
        cache: Option<CacheNode>,
        mapper: Option<Arc<Mapper>>,
        workers: Workers,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            started: Instant::now(),
            cache,
            mapper,
            workers,
            warmed: 0.into(),
        })
    }

    /// The handler for the admin port.
    pub fn for_operators(self: &Arc<Self>, token: Option<Secret>) -> impl Handler + use<> {
        Api { admin: Arc::clone(self), guard: token.map_or(access::Guard::SameHost, access::Guard::Token) }
    }

    /// The handler for the second peer port. Its server must let in only those who have the secret.
    pub fn for_peers(self: &Arc<Self>) -> impl Handler + use<> {
        Api { admin: Arc::clone(self), guard: access::Guard::Handshake }
    }

    fn report(&self) -> Report {
        Report {
            name: self.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            cache: self.cache.as_ref().map(CacheNode::stats),
            mapping: self
                .mapper
                .as_ref()
                .map(|mapper| Mapping { dns_queries: mapper.queries(), redirects: mapper.redirects() }),
        }
    }
}

struct Api {
    admin: Arc<Admin>,
    guard: access::Guard,
}

impl Handler for Api {
    fn handle(&self, request: Request<Incoming>, ends: Ends) -> Reply {
        let path = request.uri().path();
        if !matches!(path, "/healthz" | "/ready")
            && let Some(denial) = self.guard.deny(&request, ends)
        {
            return Reply::Now(denial);
        }
        let allowed = if path == "/v1/warm" { "POST" } else { "GET, HEAD" };
        if !allowed.split(", ").any(|method| method == request.method()) {
            let mut page = Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method",
                format!("This route takes {allowed}."),
            )
            .page();
            page.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
            return Reply::Now(page);
        }
        match path {
            "/healthz" => Reply::Now(answer("text/plain", "ok\n")),
            "/ready" => Reply::Now(answer("text/plain", "ready\n")),
            "/metrics" => self.render("text/plain; version=0.0.4; charset=utf-8", metrics::render),
            "/v1/node" => {
                self.render("application/json", |report| format!("{}\n", serde_json::json!(report)))
            }
            "/v1/warm" => Reply::Now(match warm::start(&self.admin, request.uri()) {
                Ok(events) => answer("application/x-ndjson", events),
                Err(refusal) => refusal.page(),
            }),
            _ => {
                let message = "The routes are /healthz, /ready, /metrics, /v1/node and /v1/warm.";
                Reply::Now(Refusal::new(StatusCode::NOT_FOUND, "no-route", message).page())
            }
        }
    }
}

impl Api {
    fn render(&self, media_type: &'static str, render: fn(&Report) -> String) -> Reply {
        let admin = Arc::clone(&self.admin);
        Reply::later(async move {
            match tokio::task::spawn_blocking(move || render(&admin.report())).await {
                Ok(text) => answer(media_type, text),
                Err(error) => {
                    Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, "report", error.to_string()).page()
                }
            }
        })
    }
}

fn answer(media_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
