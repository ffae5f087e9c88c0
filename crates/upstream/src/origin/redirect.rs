//! `follow_redirects`: fetches what an origin's redirect points at.
//!
//! No target is remembered. Each range of a long file asks the origin anew, and so gets a signed
//! URL that has not expired.

use std::sync::Arc;

use foldhash::HashMap;
use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;
use ringcdn_config::{Origin, OriginHost, OriginSettings, split_port};
use ringcdn_fetch::{ErrorKind, FetchRequest, UpstreamError, UpstreamResponse};
use ringcdn_route::remove_all;
use ringcdn_rules::{Credentials, Scheme, Url, list};
use ringcdn_tls::Trust;

use super::dialer::Reach;
use super::request::{Destination, own_host};
use super::response::replace_body;
use super::server::OriginServer;
use crate::outgoing::Outgoing;

const MAX_REDIRECTS: usize = 5;
/// The other hosts to which connections are kept.
const MAX_HOSTS: usize = 64;

type Fetched = Result<UpstreamResponse, UpstreamError>;

pub(super) struct Follower {
    /// For the other hosts.
    settings: Arc<OriginSettings>,
    workers: usize,
    trust: Mutex<Trust>,
    hosts: Mutex<HashMap<(Origin, Reach), Arc<OriginServer>>>,
}

impl Follower {
    pub(super) fn new(of_origin: &OriginSettings, workers: usize) -> Self {
        let mut settings = of_origin.clone();
        settings.host = OriginHost::Origin;
        settings.is_http2 = false;
        settings.s3 = None;
        Self {
            settings: Arc::new(settings),
            workers,
            trust: Mutex::default(),
            hosts: Mutex::default(),
        }
    }

    pub(super) fn close_idle(&self) {
        self.hosts
            .lock()
            .values()
            .for_each(|host| host.close_idle());
    }

    /// `response` is what `server` has given for `destination`.
    pub(super) async fn follow(
        &self,
        server: &OriginServer,
        outgoing: &mut Outgoing<'_>,
        destination: Destination<'_>,
        mut response: UpstreamResponse,
    ) -> Fetched {
        let mut url = Url {
            scheme: if server.origin.tls {
                Scheme::Https
            } else {
                Scheme::Http
            },
            authority: server.origin.authority(),
            path_and_query: destination.url.concat(),
        };
        let mut is_foreign = false;
        let mut redirects = Vec::new();
        while let Some(location) = location_of(&response) {
            if redirects.len() == MAX_REDIRECTS {
                return Err(failure("there are too many"));
            }
            url = url
                .join(location)
                .map_err(|_| failure("its URL is not valid"))?;
            let host: Origin = format!("{}://{}", url.scheme.as_str(), url.authority)
                .parse()
                .map_err(|_| failure("its host is not valid"))?;
            redirects.push(std::mem::take(&mut response.headers));
            drop(response);

            let is_the_origin = leads_to(server, outgoing.request, &host);
            is_foreign |= !is_the_origin;
            let destination = Destination {
                url: ["", &url.path_and_query],
                is_foreign,
            };
            response = if is_the_origin {
                server.send(outgoing, destination).await?
            } else {
                self.host(host, server)?.send(outgoing, destination).await?
            };
        }
        if is_foreign {
            hide_the_other_host(&mut response)?;
        }
        for redirect in &redirects {
            inherit(outgoing.request, redirect, &mut response.headers);
        }
        Ok(response)
    }

    fn host(
        &self,
        host: Origin,
        origin: &OriginServer,
    ) -> Result<Arc<OriginServer>, UpstreamError> {
        let addresses = origin.dialer.resolver.addresses();
        let reach = addresses.iter().map(|it| Reach::of(it.ip())).min();
        let reach = reach.unwrap_or(Reach::Public).min(Reach::ThisHost);
        let key = (host, reach);
        if let Some(known) = self.hosts.lock().get(&key) {
            return Ok(Arc::clone(known));
        }
        let settings = Arc::clone(&self.settings);
        let server = OriginServer::new(
            key.0.clone(),
            settings,
            &mut self.trust.lock(),
            self.workers,
            reach,
        );
        let server =
            Arc::new(server.map_err(|cause| UpstreamError::caused_by(ErrorKind::Tls, cause))?);
        let mut hosts = self.hosts.lock();
        if hosts.len() == MAX_HOSTS {
            hosts.clear();
        }
        hosts.insert(key, Arc::clone(&server));
        Ok(server)
    }
}

fn failure(cause: &str) -> UpstreamError {
    UpstreamError::caused_by(ErrorKind::Redirect, cause)
}

pub(super) fn location_of(response: &UpstreamResponse) -> Option<&str> {
    if !matches!(response.status.as_u16(), 301..=303 | 307 | 308) {
        return None;
    }
    str::from_utf8(response.headers.get(header::LOCATION)?.as_bytes()).ok()
}

/// Whether `host` is `server`, by its own name or by the one that it was sent.
fn leads_to(server: &OriginServer, request: &FetchRequest, host: &Origin) -> bool {
    let origin = &server.origin;
    let is_on_its_port = host.port == origin.port && host.tls == origin.tls;
    let is_named_by = |authority: &str| {
        let name = split_port(authority).0.trim_matches(['[', ']']);
        host.authority() == authority || (host.host == name && is_on_its_port)
    };
    (host.host == origin.host && is_on_its_port)
        || is_named_by(&request.host)
        || own_host(origin, &server.settings)
            .is_some_and(|sent| is_named_by(&sent) && host.tls == origin.tls)
}

/// What another host says about itself does not hold for the site, and its errors may quote the
/// signed URL.
fn hide_the_other_host(response: &mut UpstreamResponse) -> Result<(), UpstreamError> {
    remove_all(&mut response.headers, |name| {
        let is_about_the_host = [
            header::ALT_SVC,
            header::SET_COOKIE,
            header::STRICT_TRANSPORT_SECURITY,
        ];
        is_about_the_host.contains(name) || name.as_str().starts_with("x-amz-")
    });
    match response.status.as_u16() {
        200..300 | 304 => {}
        404 | 410 | 412 | 416 | 429 | 500.. => replace_body(response, response.status),
        status => return Err(failure(&format!("its target answers {status}"))),
    }
    Ok(())
}

/// The target is stored under the client's URL, so what the redirect depended on holds for it too.
fn inherit(request: &FetchRequest, redirect: &HeaderMap, target: &mut HeaderMap) {
    for line in redirect.get_all(header::VARY) {
        target.append(header::VARY, line.clone());
    }
    let is_public =
        list(redirect, header::CACHE_CONTROL).any(|it| it.eq_ignore_ascii_case("public"));
    if is_public || Credentials::of(&request.headers, &request.rule) == Credentials::None {
        return;
    }
    // The redirect may be for this visitor alone, which the target cannot know. With no lifetime
    // from the origin, it is shared only once a request without credentials has got it too.
    let restrictions: Vec<&str> = list(target, header::CACHE_CONTROL)
        .filter(|it| {
            let directive = it.to_ascii_lowercase();
            directive.starts_with("no-") || directive.starts_with("private")
        })
        .collect();
    let restrictions = HeaderValue::try_from(restrictions.join(", "));
    remove_all(target, |name| {
        name == header::EXPIRES || name.as_str().ends_with("-control")
    });
    if let Ok(restrictions) = restrictions
        && !restrictions.is_empty()
    {
        target.insert(header::CACHE_CONTROL, restrictions);
    }
}
