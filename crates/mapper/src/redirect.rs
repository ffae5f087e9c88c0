//! The HTTP front end. Unlike DNS it sees the URL, so it can send a client straight to the owner.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use ringcdn_config::{SiteHost, split_port};
use ringcdn_net::{Body, Endpoints, Handler, LocalReply, RateLimiter, Reply};
use ringcdn_rules::{Scheme, Signature, Target};
use ringcdn_tls::Certificates;

use crate::Mapper;
use crate::choice::Family;

/// Redirects each request to a node of the client's region.
pub struct Redirector {
    mapper: Arc<Mapper>,
    certificates: Arc<Certificates>,
    rates: RateLimiter,
}

impl Redirector {
    /// A redirector that goes by the choices of `mapper`.
    pub fn new(mapper: &Arc<Mapper>, certificates: &Arc<Certificates>) -> Self {
        Self {
            mapper: Arc::clone(mapper),
            certificates: Arc::clone(certificates),
            rates: RateLimiter::default(),
        }
    }

    fn redirect(
        &self,
        request: &Request<Incoming>,
        ends: Endpoints,
    ) -> Result<Response<Body>, LocalReply> {
        // An authority follows no redirect to an address.
        let challenges = self.certificates.challenges();
        if let Some(answer) = challenges.http_answer(request.uri().path()) {
            return Ok(Response::new(answer.into()));
        }
        let region_map = self.mapper.region_map.load();
        let config = region_map.view.config();
        if let Some(rate) = config.client_rate
            && !self.is_proxy(ends.client.ip())
        {
            self.rates.check(ends.client.ip(), rate)?;
        }
        let authority =
            ringcdn_net::authority(request.uri(), request.version(), request.headers())?;
        let SiteHost { site, host: asked } = config
            .site_at(authority)
            .ok_or_else(|| LocalReply::unknown_host(authority))?;
        let path = request
            .uri()
            .path_and_query()
            .map(|path| path.as_str())
            .filter(|path| path.starts_with('/'));
        let bad_path = || {
            LocalReply::new(
                StatusCode::BAD_REQUEST,
                "malformed",
                "The URL has no valid path.",
            )
        };
        let path = path.ok_or_else(bad_path)?;

        let is_https = site.has_tls() && (ends.is_encrypted || site.redirects_to_https);
        let scheme = if is_https {
            Scheme::Https
        } else {
            Scheme::Http
        };
        let unsigned = Signature::take_on(site, path);
        let url = unsigned.as_ref().map_or(path, |(_, url)| url);
        let needs_its_host =
            site.tells_hosts_apart() && !asked.eq_ignore_ascii_case(&site.main_host);
        // The node will read either form of its own name as the site's main host.
        let key = Target::new(
            SiteHost {
                site,
                host: if needs_its_host {
                    asked
                } else {
                    &site.main_host
                },
            },
            scheme,
            url,
        )
        .key();
        let family = Family::of(ends.client.ip().to_canonical());
        let region = region_map
            .choose(
                site.index,
                family,
                ends.client.ip(),
                &mut fastrand::Rng::new(),
            )
            .region;
        self.mapper
            .counters
            .note_choice(Instant::now(), ends.client.ip(), region);
        let no_node = || {
            LocalReply::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "no-node",
                "No node can take the request.",
            )
        };
        let node = region_map
            .sources
            .file
            .redirects
            .pick(&region_map.view, region, key.as_str())
            .ok_or_else(no_node)?;

        let host = split_port(authority).0.trim_matches(['[', ']']);
        let by_name = !host.is_empty() && host.parse::<IpAddr>().is_err();
        let destination = config
            .per_node_name(node, site)
            .filter(|_| by_name)
            .unwrap_or_else(|| {
                let same_family = config[node]
                    .public_ips()
                    .find(|ip| ip.is_ipv4() == ends.client.is_ipv4());
                match same_family.unwrap_or(config[node].ip) {
                    IpAddr::V4(v4) => v4.to_string(),
                    IpAddr::V6(v6) => format!("[{v6}]"),
                }
            });
        // Under a name that the certificate lacks the client would fail, and under one that stands
        // for another host it would get that host's content. DNS then has to choose its node.
        let is_usable = !needs_its_host && (!is_https || self.certificates.covers(&destination));
        let host = if is_usable { &destination } else { asked };
        let location = scheme.base_url(host, scheme.port(&config.ports)) + path;

        let mut response = Response::new(Body::default());
        // 302 is what the oldest players follow, but it would turn an upload into a GET.
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        *response.status_mut() = if is_read {
            StatusCode::FOUND
        } else {
            StatusCode::TEMPORARY_REDIRECT
        };
        let headers = response.headers_mut();
        headers.insert(
            header::LOCATION,
            HeaderValue::from_bytes(location.as_bytes()).map_err(|_| bad_path())?,
        );
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        // A player in a web page may follow a redirect only if the redirect allows it.
        headers.insert(
            header::ACCESS_CONTROL_ALLOW_ORIGIN,
            HeaderValue::from_static("*"),
        );
        self.mapper
            .counters
            .redirects
            .fetch_add(1, Ordering::Relaxed);
        Ok(response)
    }
}

impl Handler for Redirector {
    fn handle(&self, request: Request<Incoming>, ends: Endpoints) -> Reply {
        Reply::Now(
            self.redirect(&request, ends)
                .unwrap_or_else(|refusal| refusal.page()),
        )
    }

    fn is_proxy(&self, ip: IpAddr) -> bool {
        self.mapper
            .region_map
            .load()
            .view
            .config()
            .is_trusted_proxy(ip)
    }

    fn takes_proxy_protocol(&self, ip: IpAddr) -> bool {
        let region_map = self.mapper.region_map.load();
        region_map.view.config().cluster.proxy_protocol && self.is_proxy(ip)
    }
}
