//! Who may use the API.

use std::net::IpAddr;

use http::{Request, StatusCode};
use ringcdn_config::split_port;
use ringcdn_net::{Endpoints, LocalReply, has_token};

pub(crate) enum Guard<'a> {
    /// No other web page can send it, since no response here lets a browser add that header for
    /// one.
    Token(&'a str),
    SameHost,
    /// The connection has proved itself already.
    Handshake,
}

impl Guard<'_> {
    pub(crate) fn deny<B>(&self, request: &Request<B>, ends: Endpoints) -> Option<LocalReply> {
        let (status, detail, message) = match self {
            Self::Token(token) if !has_token(request.headers(), token) => (
                StatusCode::UNAUTHORIZED,
                "no-token",
                "Send the header Authorization: Bearer <admin_token>.",
            ),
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
pub(crate) fn is_from_this_host<B>(request: &Request<B>, ends: Endpoints) -> bool {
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
