//! The routes.

use std::future::ready;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderValue, Method, Request, StatusCode, Uri, header};
use hyper::body::Incoming;
use ringcdn_cluster::{State, View};
use ringcdn_config::NodeId;
use ringcdn_net::{Body, Endpoints, Handler, LocalReply, Reply};
use ringcdn_rules::Url;
use serde_json::json;

use crate::access::{Caller, is_probe};
use crate::changes::{drain, drain_named, order, purge, skip_parents};
use crate::message::{ApiResult, answer, as_json, bad, off_thread, parameter, refusal, required};
use crate::report::{MemberReport, digest};
use crate::transport::ON_BEHALF_OF;
use crate::{Admin, ClusterStatus, Order, Trace, dashboard, insight, metrics, warm};

const READ: &str = "GET, HEAD";
const ROUTES: [(&str, &str); 24] = [
    ("/healthz", READ),
    ("/ready", READ),
    ("/metrics", READ),
    ("/v1/node", READ),
    ("/v1/members", READ),
    ("/v1/cluster", READ),
    ("/v1/locate", READ),
    ("/v1/ranking", READ),
    ("/v1/config", READ),
    ("/v1/traffic", READ),
    ("/v1/explain", READ),
    ("/v1/tail", READ),
    ("/v1/node/traffic", READ),
    ("/v1/node/explain", READ),
    ("/v1/node/tail", READ),
    ("/v1/cluster/drain", "POST, DELETE"),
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
/// After this long, a node is ready without what it had stored.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Api {
    pub(crate) admin: Arc<Admin>,
    pub(crate) is_for_peers: bool,
}

impl Handler for Api {
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply {
        let path = request.uri().path();
        let (view, own) = self.admin.parts.cluster.view();
        let config = view.config();
        let needs_tls = config.cluster.admin_tls.is_some() && !self.is_for_peers;
        if needs_tls && !ends.is_encrypted && !is_probe(path) {
            let message = "This port speaks HTTPS. Use https://.";
            return Reply::Now(refusal(&LocalReply::new(
                StatusCode::BAD_REQUEST,
                "not-tls",
                message,
            )));
        }
        if let Some(file) = dashboard::file(path)
            && request.method().is_safe()
        {
            return Reply::Now(file);
        }
        let up_key = self.admin.parts.up_key.as_deref();
        let caller = match Caller::admit(config, up_key, self.is_for_peers, &request, ends) {
            Ok(caller) => caller,
            Err(denial) => return Reply::Now(refusal(&denial)),
        };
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
        let is_endless = path.ends_with("/tail") && !self.is_for_peers;
        let guard = is_endless.then(|| still_admitted(&admin, &request, ends));
        let author = format!("{}, through {}", caller.name, config[own].name);
        Reply::later(async move {
            let answering = ON_BEHALF_OF.scope(author, route(admin, view, own, request, caller));
            let response = answering.await.unwrap_or_else(|why| refusal(&why));
            response.map(|body| match (body, guard) {
                (Body::Stream { pieces, .. }, Some(is_admitted)) => {
                    Body::stream(None, pieces.take_while(move |_| ready(is_admitted())))
                }
                (body, _) => body,
            })
        })
    }
}

/// Tells whether the file in force would still admit `request`, since its token may be revoked.
fn still_admitted(
    admin: &Arc<Admin>,
    request: &Request<Incoming>,
    ends: Endpoints,
) -> impl Fn() -> bool + Send + use<> {
    let admin = Arc::clone(admin);
    let mut head = Request::new(());
    head.uri_mut().clone_from(request.uri());
    head.headers_mut().clone_from(request.headers());
    move || {
        let (view, _) = admin.parts.cluster.view();
        Caller::admit(
            view.config(),
            admin.parts.up_key.as_deref(),
            false,
            &head,
            ends,
        )
        .is_ok()
    }
}

/// `view` has the config by which `caller` was admitted.
async fn route(
    admin: Arc<Admin>,
    view: Arc<View>,
    own: NodeId,
    request: Request<Incoming>,
    caller: Caller,
) -> ApiResult {
    let may_order = caller.may_order;
    let is_post = request.method() == Method::POST;
    let uri = request.uri().clone();
    let is_brief = parameter(&uri, "brief").is_some();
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
        "/v1/node" if is_brief => off_thread(move || Ok(as_json(&admin.report().brief()))).await,
        "/v1/node" => off_thread(move || Ok(as_json(&admin.report()))).await,
        "/v1/members" => Ok(as_json(&MemberReport::all_in(&view))),
        "/v1/cluster" => Ok(answer("application/json", survey(&admin, is_brief).await)),
        "/v1/locate" => locate(&admin, &uri).await,
        "/v1/ranking" => off_thread(move || ranking(&admin, &uri)).await,
        "/v1/config" => off_thread(move || insight::config(&admin)).await,
        "/v1/traffic" => insight::traffic(&view, &uri).await,
        "/v1/explain" => insight::explain(view.config(), &uri).await,
        "/v1/tail" => insight::tail(view.config(), &uri),
        "/v1/node/traffic" => off_thread(move || insight::own_traffic(&admin, &uri)).await,
        "/v1/node/explain" => insight::own_explanation(&admin, &uri).await,
        "/v1/node/tail" => insight::own_tail(&admin, &uri),
        "/v1/cluster/drain" => drain_named(view.config(), &caller, &uri, is_post).await,
        "/v1/drain" => drain(admin, &caller, is_post).await,
        "/v1/purge" => purge(&admin, view.config(), &caller, &uri, request.into_body()).await,
        "/v1/warm" => Ok(answer("application/x-ndjson", warm::start(&admin, &uri)?)),
        "/v1/skip-parents" => skip_parents(&admin, &uri),
        "/v1/up" => Ok(as_json(
            &json!({ "node": view.config()[own].name, "run_by_up": admin.parts.up_key.is_some(), "may_order": may_order, "may_change": caller.may_change || may_order }),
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

fn is_catching_up(admin: &Admin) -> bool {
    let is_behind = admin
        .parts
        .cache
        .as_ref()
        .is_some_and(|cache| !cache.purges().stats().is_caught_up);
    is_behind && admin.started.elapsed() < CATCH_UP_TIMEOUT
}

async fn survey(admin: &Admin, is_brief: bool) -> Bytes {
    let mut last = admin.surveyed[usize::from(is_brief)].lock().await;
    if let Some((_, text)) = last
        .as_ref()
        .filter(|(at, _)| at.elapsed() < SURVEY_INTERVAL)
    {
        return text.clone();
    }
    let began = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    let (view, _) = admin.parts.cluster.view();
    let mut survey = json!(ClusterStatus::take_with(&view, is_brief).await);
    survey["time"] = began.as_secs_f64().into();
    let text = Bytes::from(format!("{survey}\n"));
    *last = Some((Instant::now(), text.clone()));
    text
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
