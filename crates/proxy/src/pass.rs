//! Requests that go upstream as the client made them, and whose answers are not stored here.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::{Method, Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use ringcdn_config::split_port;
use ringcdn_net::Body;
use ringcdn_purge::{Write, WriteId};
use ringcdn_rules::{Bypass, NotStored, invalidated_with};

use crate::fault::Fault;
use crate::fill::Hint;
use crate::job::{Job, Role};
use crate::protocol::{self, Errand};
use crate::respond::{self, Forward, Mark};
use crate::resume::resumable;
use crate::upstream::{self, Answer, Outbound, Upload};
use crate::{invalidate, now};

/// A GET or HEAD that cannot fill this node. It still goes by the owners, which may have an answer.
pub(crate) async fn relay(job: &Arc<Job>, forward: Forward, detail: Option<&'static str>) -> Response<Body> {
    let mut mark = Mark { detail, ..Mark::passed(forward) };
    let answer =
        upstream::send_as(job.role(), Outbound::pass(job, Errand::Relay, None), job.key.as_str()).await;
    if let Ok(Answer { head, .. }) = &answer {
        // A 206 or a 304 has the caching headers of the 200 that it stands for.
        let status = if matches!(head.status.as_u16(), 206 | 304) { StatusCode::OK } else { head.status };
        let exchange = job.exchange(status, &head.headers);
        match exchange.verdict(now(), Duration::ZERO) {
            // The origin may have given it only for the part of the request that a fill leaves out.
            Ok(storable) if storable.freshness.suits_waiters() && !job.has_parts_for_the_origin() => {
                job.node.hints.clear(&job.key, Hint::unshared(job))
            }
            Err(reason) if job.method == Method::GET => {
                mark.detail = Some(exchange.detail(reason, now()));
                if matches!(reason, NotStored::Private | NotStored::NoStore | NotStored::Authorization)
                    && status.is_success()
                {
                    job.node.hints.set(&job.key, Hint::unshared(job));
                }
            }
            _ => {}
        }
    }
    conclude(job, answer, mark)
}

/// A GET for which a fill has just brought a response that is not shared. No node on its way may fill for it again.
pub(crate) async fn resend(job: &Arc<Job>, forward: Forward, detail: &'static str) -> Response<Body> {
    let answer =
        upstream::send_as(Role::Owner, Outbound::pass(job, Errand::Bypass, None), job.key.as_str()).await;
    conclude(job, answer, Mark { detail: Some(detail), ..Mark::passed(forward) })
}

/// An unsafe method. Each node on the way drops the URL before the answer moves down, and the one next to the
/// origin tells all others.
pub(crate) async fn write(job: &Arc<Job>, upload: Option<Upload>) -> Response<Body> {
    let mut answer =
        upstream::send_as(job.role(), Outbound::pass(job, Errand::Relay, upload), job.key.as_str()).await;
    let is_own = |authority: &str| split_port(authority).0.eq_ignore_ascii_case(&job.host);
    if let Ok(Answer { head, .. }) = &mut answer
        && let Some(others) = invalidated_with(&job.url, head.status, &head.headers, is_own)
    {
        let heard = protocol::take_write(&mut head.headers);
        let first = heard.unwrap_or_else(|| WriteId(fastrand::u64(1..)));
        let drop_one = async |(url, place): (&String, u64)| {
            let id = WriteId(first.0.wrapping_add(place));
            let (key, was_stored) = invalidate::written(&job.node, job.site_host(), url, id);
            if heard.is_none() {
                let write =
                    Write { id, host: job.host.clone(), path_and_query: key.path_and_query().to_owned() };
                job.node.purges.spread_write(&key, write, was_stored).await;
            }
        };
        join_all([&job.url].into_iter().chain(&others).zip(0..).map(drop_one).collect::<Vec<_>>()).await;
        if job.ask().is_some() {
            protocol::tell_of_write(&mut head.headers, first);
        }
    }
    conclude(job, answer, Mark::passed(Forward::Method))
}

/// A request that concerns no store. It goes to any node of the parent region, and on to the origin.
pub(crate) async fn bypass(
    job: &Arc<Job>,
    why: Bypass,
    upload: Option<Upload>,
    upgrade: Option<OnUpgrade>,
) -> Response<Body> {
    let anywhere = fastrand::u32(..).to_string();
    let mut answer =
        upstream::send_as(Role::Owner, Outbound::pass(job, Errand::Bypass, upload), &anywhere).await;
    if let (Ok(answer), Some(client)) = (&mut answer, upgrade)
        && answer.head.status == StatusCode::SWITCHING_PROTOCOLS
    {
        let Some(mut server) = answer.body.take_tunnel() else {
            return respond::fault(job, &Fault::Closed, Mark::passed(Forward::Bypass));
        };
        tokio::spawn(async move {
            tokio::io::copy_bidirectional(&mut TokioIo::new(client.await.ok()?), &mut server).await.ok()
        });
    }
    let (forward, detail) = match why {
        Bypass::Upgrade => (Forward::Bypass, Some("upgrade")),
        Bypass::Rule => (Forward::Bypass, Some("rule")),
        Bypass::UnclearPath => (Forward::Bypass, Some("unclear-path")),
        Bypass::Body => (Forward::Bypass, Some("request-body")),
        Bypass::Cookie => (Forward::Bypass, Some("cookie")),
        Bypass::Asked => (Forward::Bypass, None),
        Bypass::Method => (Forward::Method, None),
    };
    conclude(job, answer, Mark { detail, ..Mark::passed(forward) })
}

fn conclude(job: &Arc<Job>, answer: Result<Answer, Fault>, mark: Mark) -> Response<Body> {
    match answer {
        Ok(answer) => mark.on(&job.node, resumable(job, answer.into_response())),
        Err(fault) => respond::fault(job, &fault, mark),
    }
}
