//! The routes.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use ringcdn_cluster::State;
use ringcdn_net::{Body, Endpoints, Handler, LocalReply, Reply, has_token};
use ringcdn_rules::Url;
use serde::Serialize;
use serde_json::json;

use crate::access::{Guard, is_from_this_host};
use crate::message::{answer, parameter};
use crate::report::{MemberReport, digest};
use crate::{
    Admin, ClusterStatus, Order, PurgeOrder, Trace, client, dashboard, give_order, metrics, warm,
};

const READ: &str = "GET, HEAD";
const ROUTES: [(&str, &str); 16] = [
    ("/healthz", READ),
    ("/ready", READ),
    ("/metrics", READ),
    ("/v1/node", READ),
    ("/v1/members", READ),
    ("/v1/cluster", READ),
    ("/v1/locate", READ),
    ("/v1/ranking", READ),
    ("/v1/drain", "POST, DELETE"),
    ("/v1/purge", "POST"),
    ("/v1/warm", "POST"),
    ("/v1/skip-parents", "POST"),
    ("/v1/up", READ),
    ("/v1/up/kill", "POST"),
    ("/v1/up/revive", "POST"),
    ("/v1/up/crowd", "POST"),
];
/// However many watch, the cluster is asked no more often than this.
const SURVEY_INTERVAL: Duration = Duration::from_millis(400);
/// A marker has to be this long, so that it cannot match the URLs of real clients.
const MIN_MARKER_LENGTH: usize = 16;
const MAX_SKIP: u64 = 2 * 3600;
/// After this long, a node is ready without what it had stored.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

type ApiResult = Result<Response<Body>, LocalReply>;

pub(crate) struct Api {
    pub(crate) admin: Arc<Admin>,
    pub(crate) is_for_peers: bool,
}

impl Handler for Api {
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply {
        let path = request.uri().path();
        if let Some(file) = dashboard::file(path)
            && request.method().is_safe()
        {
            return Reply::Now(file);
        }
        let may_order = self.may_order(&request, ends);
        let is_open = matches!(path, "/healthz" | "/ready")
            || may_order && (path.starts_with("/v1/up/") || path == "/v1/purge");
        if let Some(denial) = self.deny(&request, ends)
            && !is_open
        {
            return Reply::Now(refusal(&denial));
        }
        let Some((_, allowed)) = ROUTES.into_iter().find(|(route, _)| *route == path) else {
            let message = format!(
                "The routes are {}.",
                ROUTES.map(|(route, _)| route).join(", ")
            );
            return Reply::Now(refusal(&LocalReply::new(
                StatusCode::NOT_FOUND,
                "no-route",
                message,
            )));
        };
        if !allowed
            .split(", ")
            .any(|allowed| allowed == request.method())
        {
            let mut answer = refusal(&LocalReply::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method",
                format!("This route takes {allowed}."),
            ));
            answer
                .headers_mut()
                .insert(header::ALLOW, HeaderValue::from_static(allowed));
            return Reply::Now(answer);
        }
        let admin = Arc::clone(&self.admin);
        Reply::later(async move {
            route(admin, request, may_order)
                .await
                .unwrap_or_else(|why| refusal(&why))
        })
    }
}

impl Api {
    fn deny<B>(&self, request: &Request<B>, ends: Endpoints) -> Option<LocalReply> {
        let (view, _) = self.admin.parts.cluster.view();
        let guard = match &view.config().cluster.admin_token {
            _ if self.is_for_peers => Guard::Handshake,
            Some(token) => Guard::Token(token.expose()),
            None => Guard::SameHost,
        };
        guard.deny(request, ends)
    }

    /// Whether the caller may give orders to the `up` that runs this node.
    fn may_order<B>(&self, request: &Request<B>, ends: Endpoints) -> bool {
        let (view, _) = self.admin.parts.cluster.view();
        self.admin.parts.up_key.as_deref().is_some_and(|key| {
            let token = view
                .config()
                .cluster
                .admin_token
                .as_ref()
                .map_or(key, |token| token.expose());
            self.is_for_peers
                || has_token(request.headers(), token) && is_from_this_host(request, ends)
        })
    }
}

async fn route(admin: Arc<Admin>, request: Request<Incoming>, may_order: bool) -> ApiResult {
    let (view, own) = admin.parts.cluster.view();
    let uri = request.uri().clone();
    let unready = |message: String| {
        Err(LocalReply::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "not-ready",
            message,
        ))
    };
    match request.uri().path() {
        "/healthz" => Ok(answer("text/plain", "ok\n")),
        "/ready" if view[own].state != State::Up => {
            unready(format!("This node is {}.", view[own].state))
        }
        "/ready" if view[own].holder.is_none() => {
            unready("This node does not have its address.".into())
        }
        "/ready" if view[own].lost_addresses[0] => {
            unready("This node cannot be reached at its address.".into())
        }
        "/ready" if is_catching_up(&admin) => unready("This node is catching up on purges.".into()),
        "/ready" => Ok(answer("text/plain", "ready\n")),
        "/metrics" => {
            off_thread(move || {
                Ok(answer(
                    "text/plain; version=0.0.4; charset=utf-8",
                    metrics::render(&admin.report(), &view),
                ))
            })
            .await
        }
        "/v1/node" => off_thread(move || Ok(as_json(&admin.report()))).await,
        "/v1/members" => Ok(as_json(&MemberReport::all_in(&view))),
        "/v1/cluster" => Ok(answer("application/json", survey(&admin).await)),
        "/v1/locate" => locate(&admin, &uri).await,
        "/v1/ranking" => off_thread(move || ranking(&admin, &uri)).await,
        "/v1/drain" => drain(admin, request.method() == http::Method::POST).await,
        "/v1/purge" => purge(&admin, &uri, request.into_body()).await,
        "/v1/warm" => Ok(answer("application/x-ndjson", warm::start(&admin, &uri)?)),
        "/v1/skip-parents" => skip_parents(&admin, &uri),
        "/v1/up" => Ok(as_json(
            &json!({ "node": view.config()[own].name, "run_by_up": admin.parts.up_key.is_some(), "may_order": may_order }),
        )),
        _ if !may_order => Err(LocalReply::new(
            StatusCode::FORBIDDEN,
            "no-up",
            "Only `ringcdn up` takes orders, from its own machine.",
        )),
        "/v1/up/kill" => order(&admin, &required(&uri, "node")?, Order::Kill).await,
        "/v1/up/revive" => order(&admin, &required(&uri, "node")?, Order::Revive).await,
        _ => {
            order(
                &admin,
                &view.config()[own].name,
                Order::Crowd {
                    scenario: parameter(&uri, "scenario").unwrap_or("viral".into()),
                    url: parameter(&uri, "url").filter(|url| !url.is_empty()),
                },
            )
            .await
        }
    }
}

async fn off_thread(work: impl FnOnce() -> ApiResult + Send + 'static) -> ApiResult {
    let broken = |error: tokio::task::JoinError| {
        LocalReply::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "broken",
            error.to_string(),
        )
    };
    tokio::task::spawn_blocking(work).await.map_err(broken)?
}

fn is_catching_up(admin: &Admin) -> bool {
    let is_behind = admin
        .parts
        .cache
        .as_ref()
        .is_some_and(|cache| !cache.purges().stats().is_caught_up);
    is_behind && admin.started.elapsed() < CATCH_UP_TIMEOUT
}

async fn purge(admin: &Admin, uri: &Uri, body: Incoming) -> ApiResult {
    let (view, _) = admin.parts.cluster.view();
    let body = client::in_time(BODY_TIMEOUT, client::whole(body)).await;
    let order = body
        .context("cannot read the body, which may have 4 MiB")
        .and_then(|body| PurgeOrder::of(uri, &body));
    let order = order.map_err(|error| bad(format!("{error:#}")))?;
    let checked = order
        .checked(view.config())
        .map_err(|error| bad(error.to_string()))?;
    tracing::debug!("purging {order:?}");
    let outcome = match &admin.parts.cache {
        Some(cache) => cache.purges().carry_out(checked).await,
        None => {
            let failed = |error| {
                LocalReply::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "not-done",
                    format!("{error:#}"),
                )
            };
            order.give(view.config()).await.map_err(failed)?
        }
    };
    let mut report = json!(outcome);
    let failure = outcome.failure();
    if let Some(failure) = &failure {
        report["error"] = "unconfirmed".into();
        report["message"] = failure.as_str().into();
    }
    let mut response = as_json(&report);
    *response.status_mut() = if failure.is_some() {
        StatusCode::SERVICE_UNAVAILABLE
    } else {
        StatusCode::OK
    };
    Ok(response)
}

async fn survey(admin: &Admin) -> Bytes {
    let mut last = admin.surveyed.lock().await;
    if let Some((_, text)) = last
        .as_ref()
        .filter(|(at, _)| at.elapsed() < SURVEY_INTERVAL)
    {
        return text.clone();
    }
    let began = std::time::SystemTime::now()
        .duration_since(std::time::UNIX_EPOCH)
        .unwrap_or_default();
    let mut survey = json!(ClusterStatus::take(&admin.parts.cluster.view().0).await);
    survey["time"] = began.as_secs_f64().into();
    last.insert((Instant::now(), format!("{survey}\n").into()))
        .1
        .clone()
}

fn client(uri: &Uri) -> Result<Option<IpAddr>, LocalReply> {
    let client = parameter(uri, "client").filter(|client| !client.trim().is_empty());
    client
        .map(|client| {
            client
                .trim()
                .parse()
                .map_err(|_| bad(format!("{client:?} is not an IP address.")))
        })
        .transpose()
}

async fn locate(admin: &Admin, uri: &Uri) -> ApiResult {
    let url = Url::parse(&required(uri, "url")?).map_err(|error| bad(error.to_string()))?;
    let trace = Trace::new(&admin.parts.cluster.view().0, true, &url, client(uri)?).await;
    Ok(as_json(&trace.map_err(|error| {
        LocalReply::new(StatusCode::NOT_FOUND, "no-way", error.to_string())
    })?))
}

fn ranking(admin: &Admin, uri: &Uri) -> ApiResult {
    let mapper = admin
        .parts
        .mapper
        .as_ref()
        .ok_or_else(|| bad("This node is no mapper.".into()))?;
    if parameter(uri, "file")
        .is_some_and(|file| file != digest(admin.parts.cluster.view().0.config().digest))
    {
        return Err(LocalReply::new(
            StatusCode::CONFLICT,
            "other-file",
            "This mapper runs another file.",
        ));
    }
    let explanation = mapper.explain(&required(uri, "site")?, client(uri)?);
    Ok(as_json(&explanation.ok_or_else(|| {
        LocalReply::new(
            StatusCode::NOT_FOUND,
            "no-site",
            "The file has no such site.",
        )
    })?))
}

async fn drain(admin: Arc<Admin>, is_drained: bool) -> ApiResult {
    let conflict = |message| {
        Err(LocalReply::new(
            StatusCode::CONFLICT,
            "cannot-drain",
            message,
        ))
    };
    if admin.parts.cache.is_none() {
        return conflict("It is only a mapper, so it is neither in DNS answers nor on a ring.");
    }
    if admin.parts.cluster.set_drained(is_drained).await {
        off_thread(move || Ok(as_json(&admin.report()))).await
    } else {
        conflict("It is stopping.")
    }
}

fn skip_parents(admin: &Admin, uri: &Uri) -> ApiResult {
    let cache = admin
        .parts
        .cache
        .as_ref()
        .ok_or_else(|| bad("This node is only a mapper.".into()))?;
    let marker = Some(required(uri, "marker")?).filter(|marker| marker.len() >= MIN_MARKER_LENGTH);
    let marker = marker.ok_or_else(|| {
        bad(format!(
            "The marker needs {MIN_MARKER_LENGTH} characters or more."
        ))
    })?;
    let seconds = required(uri, "seconds")?
        .parse()
        .ok()
        .filter(|seconds| *seconds <= MAX_SKIP);
    let seconds = seconds.ok_or_else(|| bad(format!("Give up to {MAX_SKIP} seconds.")))?;
    cache.skip_parents(marker, Duration::from_secs(seconds));
    Ok(as_json(&json!({ "seconds": seconds })))
}

async fn order(admin: &Admin, name: &str, order: Order) -> ApiResult {
    let (view, _) = admin.parts.cluster.view();
    let node = view.config().node_named(name);
    let node = node.ok_or_else(|| {
        LocalReply::new(
            StatusCode::NOT_FOUND,
            "no-node",
            format!("The file has no node {name:?}."),
        )
    })?;
    match give_order(view.config(), node.id, order).await {
        Ok(serde_json::Value::Null) => Ok(as_json(&json!({ "name": node.name }))),
        Ok(report) => Ok(as_json(&report)),
        Err(error) => Err(LocalReply::new(
            StatusCode::CONFLICT,
            "not-done",
            error.to_string(),
        )),
    }
}

fn required(uri: &Uri, name: &str) -> Result<String, LocalReply> {
    parameter(uri, name).ok_or_else(|| bad(format!("Give ?{name}=, percent-encoded.")))
}

fn bad(message: String) -> LocalReply {
    LocalReply::new(StatusCode::BAD_REQUEST, "bad-parameter", message)
}

fn refusal(why: &LocalReply) -> Response<Body> {
    let mut response = as_json(&json!({ "error": why.detail, "message": why.message }));
    *response.status_mut() = why.status;
    if why.status == StatusCode::UNAUTHORIZED {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

fn as_json(value: &impl Serialize) -> Response<Body> {
    answer("application/json", format!("{}\n", json!(value)))
}
