//! The first step: who is asking, about what, and whether they may.

use http::StatusCode;
use http::request::Parts;
use ringcdn_config::{Config, Secret};
use ringcdn_fetch::{PeerRequest, Stage, now};
use ringcdn_net::{LocalReply, has_token};
use ringcdn_route::{Downstream, Ingress, Rejection, Route, RuleResponse, SignedUrl, is_purge};
use ringcdn_rules::FOR_THE_CDN;

use crate::observe::{Counter, without_tokens};
use crate::proxy::Proxy;
use crate::sites::Sites;

/// More nodes than any topology puts in a row.
const MAX_HOPS: u8 = 24;

/// Who sent a request, with what it had in it for this CDN alone.
pub(crate) struct Caller {
    pub(crate) downstream: Downstream,
    /// Present for a peer, unless its request is not understood.
    pub(crate) peer: Option<PeerRequest>,
    pub(crate) signed: Option<Box<SignedUrl>>,
}

impl Caller {
    /// Takes the peer's headers or the client's signature out of `head`.
    pub(crate) fn take(sites: &Sites, downstream: Downstream, head: &mut Parts) -> Self {
        let mut caller = Self {
            downstream,
            peer: None,
            signed: None,
        };
        if downstream.ingress == Ingress::Peer {
            caller.peer = PeerRequest::take(&mut head.headers);
        } else if sites.has_signing
            && let Ok(authority) = ringcdn_net::authority(&head.uri, head.version, &head.headers)
            && sites
                .config
                .site_at(authority)
                .is_some_and(|at| !at.site.signing_keys.is_empty())
        {
            caller.signed = SignedUrl::take(head, authority.to_owned());
        }
        caller
    }

    /// The role in which a peer asks. It is `None` for a client.
    pub(crate) fn stage(&self) -> Option<Stage> {
        match self.downstream.ingress {
            Ingress::Peer => Some(self.peer.as_ref().map_or(Stage::Owner, |peer| peer.stage)),
            _ => None,
        }
    }
}

/// Finds what a request is for.
pub(crate) fn resolve<'a>(
    proxy: &Proxy,
    config: &'a Config,
    caller: &Caller,
    head: &'a Parts,
) -> Result<Route<'a>, LocalReply> {
    let ingress = caller.downstream.ingress;
    if ingress == Ingress::Peer && caller.peer.is_none() {
        return Err(LocalReply::new(
            StatusCode::BAD_REQUEST,
            "malformed",
            "The peer request is not understood.",
        ));
    }
    let is_in_a_loop = match &caller.peer {
        Some(peer) => peer.hops > MAX_HOPS,
        None => proxy.responder.identity.has_forwarded(&head.headers),
    };
    if is_in_a_loop {
        let message = "The request has been through this CDN before. Does the site's origin point back at the CDN?";
        return Err(LocalReply::new(
            StatusCode::LOOP_DETECTED,
            "cdn-loop",
            message,
        ));
    }

    let authority = ringcdn_net::authority(&head.uri, head.version, &head.headers)?;
    let peer_decision = caller.peer.as_ref().map(PeerRequest::decision);
    Route::resolve(config, &caller.downstream, head, authority, peer_decision).map_err(reply_for)
}

/// Checks that the caller may have it, and gives the rule's own response if there is one. Only the
/// entry node does either, since only it has seen the client.
pub(crate) fn admit(
    proxy: &Proxy,
    config: &Config,
    caller: &Caller,
    head: &Parts,
    route: &Route<'_>,
) -> Result<Option<RuleResponse>, LocalReply> {
    if is_purge(&head.method) {
        return check_token(config, caller, head, route).map(|()| None);
    }
    match caller.downstream.ingress {
        Ingress::Peer => return Ok(None),
        Ingress::Internal => {}
        Ingress::Http | Ingress::Https => check_access(proxy, config, caller, head, route)?,
    }
    ringcdn_route::check_body(route, head, caller.downstream.has_body).map_err(reply_for)?;
    if route.target.rule.action.is_none() {
        return Ok(None);
    }
    RuleResponse::of(&route.target).map_err(reply_for)
}

fn check_access(
    proxy: &Proxy,
    config: &Config,
    caller: &Caller,
    head: &Parts,
    route: &Route<'_>,
) -> Result<(), LocalReply> {
    if config.client_rate.is_none() && !ringcdn_route::needs_checks(route) {
        return Ok(());
    }
    let client = caller
        .downstream
        .client(config, &head.headers)
        .to_canonical();
    ringcdn_route::check_network(route, client).map_err(reply_for)?;
    ringcdn_route::check_country(route, || proxy.countries.of(client)).map_err(reply_for)?;
    if let Some(rate) = config.client_rate
        && let Err(reply) = proxy.rate_limiter.check(client, rate)
    {
        proxy.observer.counters.add(Counter::RateLimited, 1);
        return Err(reply);
    }
    ringcdn_route::check_url(config, route, head, caller.signed.as_deref(), now())
        .map_err(reply_for)
}

/// Also logs who purges.
fn check_token(
    config: &Config,
    caller: &Caller,
    head: &Parts,
    route: &Route<'_>,
) -> Result<(), LocalReply> {
    let refusal = |detail, message| Err(LocalReply::new(StatusCode::FORBIDDEN, detail, message));
    let is_given = |token: &Secret| has_token(&head.headers, token.expose());
    let who = match config.tokens.iter().find(|token| is_given(&token.secret)) {
        Some(token) if token.may_purge(&route.target.site.name) => {
            format!("token {:?}", token.name)
        }
        Some(_) => return refusal("not-allowed", "This token may not purge this site."),
        None if config.cluster.admin_token.as_ref().is_some_and(is_given) => {
            "the admin token".into()
        }
        None => {
            return refusal(
                "no-token",
                "PURGE needs the header Authorization: Bearer <admin_token>.",
            );
        }
    };
    let client = caller.downstream.client(config, &head.headers);
    let url = without_tokens(head.uri.path_and_query().map_or("", |it| it.as_str()));
    let mut what = format!("{:?}", format!("{}{url}", route.target.host));
    for (name, value) in head
        .headers
        .iter()
        .filter(|(name, _)| FOR_THE_CDN.contains(name) || *name == "cache-groups")
    {
        what += &format!(", {name} {value:?}");
    }
    tracing::info!(target: "ringcdn::audit", "{who} at {client} purges {what}");
    Ok(())
}

fn reply_for(rejection: Rejection) -> LocalReply {
    let reply = LocalReply::new(
        rejection.status(),
        rejection.detail(),
        rejection.to_string(),
    );
    match rejection.header() {
        Some((name, value)) => reply.with(name, value),
        None => reply,
    }
}
