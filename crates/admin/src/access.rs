//! Who may use the API.

use std::net::IpAddr;

use http::{Request, StatusCode};
use percent_encoding::percent_decode;
use ringcdn_config::{Config, Secret, split_port};
use ringcdn_net::{Endpoints, LocalReply, has_token};

use crate::message::OPERATOR;

/// Who has sent a request, and what they may do.
pub(crate) struct Caller {
    /// For the log, like `token "cms" at 192.0.2.1`.
    pub(crate) name: String,
    /// Its place among the file's tokens, if it is one of those.
    pub(crate) token: Option<usize>,
    /// Whether it may use every route.
    pub(crate) may_change: bool,
    /// Whether it may give orders to the `up` that runs this node.
    pub(crate) may_order: bool,
}

impl Caller {
    /// Fails for one who may not make this request. `up_key` is present under `up`.
    pub(crate) fn admit<B>(
        config: &Config,
        up_key: Option<&str>,
        is_peer: bool,
        request: &Request<B>,
        ends: Endpoints,
    ) -> Result<Self, LocalReply> {
        let path = request.uri().path();
        let admin_token = config.cluster.admin_token.as_ref().map(Secret::expose);
        let is_given = |token: &str| has_token(request.headers(), token);
        let is_local = is_from_this_host(request, ends);
        let may_order =
            up_key.is_some_and(|key| is_peer || is_local && is_given(admin_token.unwrap_or(key)));
        let token = config
            .tokens
            .iter()
            .position(|it| !is_peer && is_given(it.secret.expose()));
        let may_change = is_peer || admin_token.is_some_and(is_given);
        let who = match token {
            Some(place) => format!("token {:?}", config.tokens[place].name),
            None if is_peer => format!("{:?} with the secret", operator(request)),
            None if may_change => "the admin token".into(),
            None => "the dashboard of `up`".into(),
        };
        let caller = Self {
            name: format!("{who} at {}", ends.client.ip()),
            token,
            may_change,
            may_order,
        };

        let is_for_up =
            path.starts_with("/v1/up/") || ["/v1/purge", "/v1/cluster/drain"].contains(&path);
        if is_probe(path) || may_order && is_for_up {
            return Ok(caller);
        }
        if let Some(token) = token.map(|place| &config.tokens[place]) {
            let is_allowed = if path == "/v1/purge" {
                !token.purge_sites.is_empty()
            } else {
                token.may_read && request.method().is_safe()
            };
            let denial = LocalReply::new(
                StatusCode::FORBIDDEN,
                "not-allowed",
                "This token does not allow that.",
            );
            return if is_allowed { Ok(caller) } else { Err(denial) };
        }
        let guard = match admin_token {
            _ if is_peer => Guard::Handshake,
            Some(token) => Guard::Token(token),
            None if !is_local && !config.tokens.is_empty() => return Err(no_token()),
            None => Guard::SameHost,
        };
        guard.deny(request, ends).map_or(Ok(caller), Err)
    }
}

/// They need no token, and no TLS either.
pub(crate) fn is_probe(path: &str) -> bool {
    matches!(path, "/healthz" | "/ready")
}

fn operator<B>(request: &Request<B>) -> String {
    let named = request
        .headers()
        .get(OPERATOR)
        .map_or(&b"somebody"[..], |it| it.as_bytes());
    format!("{:.100}", percent_decode(named).decode_utf8_lossy())
}

fn no_token() -> LocalReply {
    let message = "Send the header Authorization: Bearer <admin_token>.";
    LocalReply::new(StatusCode::UNAUTHORIZED, "no-token", message)
}

enum Guard<'a> {
    /// No other web page can send it, since no response here lets a browser add that header for
    /// one.
    Token(&'a str),
    SameHost,
    /// The connection has proved itself already.
    Handshake,
}

impl Guard<'_> {
    fn deny<B>(&self, request: &Request<B>, ends: Endpoints) -> Option<LocalReply> {
        let (status, detail, message) = match self {
            Self::Token(token) if !has_token(request.headers(), token) => return Some(no_token()),
            Self::SameHost if !is_from_this_host(request, ends) => (
                StatusCode::FORBIDDEN,
                "other-host",
                "With no admin_token set, this answers only its own host, by address or as localhost.",
            ),
            Self::SameHost if !request.method().is_safe() => (
                StatusCode::FORBIDDEN,
                "read-only",
                "With no admin_token set, this port is read-only.",
            ),
            _ => return None,
        };
        Some(LocalReply::new(status, detail, message))
    }
}

/// A web page can make a browser on this host connect here under a name of the page's own.
fn is_from_this_host<B>(request: &Request<B>, ends: Endpoints) -> bool {
    let authority = ringcdn_net::authority(request.uri(), request.version(), request.headers());
    let is_own_name = |host: &str| {
        ["", "localhost"].contains(&host) || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    (ends.client.ip().is_loopback() || ends.client.ip() == ends.server.ip())
        && authority.is_ok_and(|authority| is_own_name(split_port(authority).0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_token_only_the_same_host_is_answered() {
        let denied = |client: &str, host: &str| {
            let ends = Endpoints {
                is_encrypted: false,
                client: format!("{client}:5000").parse().unwrap(),
                server: "192.0.2.1:7500".parse().unwrap(),
            };
            Guard::SameHost
                .deny(
                    &Request::get("/metrics")
                        .header("host", host)
                        .body(())
                        .unwrap(),
                    ends,
                )
                .is_some()
        };
        assert!(!denied("127.0.0.1", "localhost:7500") && !denied("192.0.2.1", "192.0.2.1:7500"));
        assert!(
            denied("192.0.2.2", "192.0.2.1:7500") && denied("127.0.0.1", "rebound.example:7500")
        );
    }
}
