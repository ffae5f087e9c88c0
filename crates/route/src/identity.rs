//! How a node and its cluster name themselves in headers.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use ringcdn_config::Config;
use ringcdn_rules::list;

use crate::headers::extend_list;

/// The header in which CDNs list themselves, so that they notice a loop (RFC 8586).
pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

/// A node's names for `Cache-Status`, `Via` and `CDN-Loop`.
#[derive(Clone)]
pub struct Identity {
    /// The node's name as a member of `Cache-Status`.
    pub member: &'static str,
    /// The whole member for a hit.
    pub hit: HeaderValue,
    via: HeaderValue,
    cdn: HeaderValue,
}

impl Identity {
    /// Call it once for a node: its texts are never freed.
    pub fn new(config: &Config, node: &str) -> Self {
        // A structured token has to begin with a letter.
        let member = if node.starts_with(|c: char| c.is_ascii_alphabetic()) {
            node.to_owned()
        } else {
            format!("\"{node}\"")
        };
        // The zone tells apart two clusters of one name, of which one is the other's origin.
        let cluster = config
            .cluster
            .name
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        let zone = config.dns.zone.as_deref().unwrap_or("ringcdn");
        // A static value is cloned without touching a counter that all workers share.
        let to_static = |text: String| HeaderValue::from_static(text.leak());
        Self {
            hit: to_static(format!("{member}; hit")),
            via: to_static(format!("1.1 {node}")),
            cdn: to_static(format!("{cluster}.{zone}")),
            member: member.leak(),
        }
    }

    /// Whether this CDN has sent the request to an origin before.
    pub fn has_forwarded(&self, request: &HeaderMap) -> bool {
        list(request, CDN_LOOP).any(|cdn| {
            cdn.split(';')
                .next()
                .is_some_and(|id| self.cdn == id.trim_end())
        })
    }

    /// Adds this CDN to `CDN-Loop`.
    pub fn add_cdn_loop(&self, request: &mut HeaderMap) {
        extend_list(request, CDN_LOOP, self.cdn.clone());
    }

    /// Adds this node to `Via`.
    pub fn add_via(&self, headers: &mut HeaderMap) {
        extend_list(headers, header::VIA, self.via.clone());
    }
}
