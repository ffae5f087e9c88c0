//! One client. It behaves as a browser does: it keeps its connection, tries the next address if one
//! refuses, and repeats a request only if a kept connection turns out to be closed.

use std::hash::Hasher;
use std::net::SocketAddr;
use std::sync::Arc;

use http::response::Parts;
use http::{Request, Response, StatusCode, Uri, header};
use ringcdn_config::{OriginHost, Site};
use ringcdn_rules::Scheme;
use ringcdn_tls::TlsClient;
use tokio::time::{Instant, sleep_until, timeout_at};
use twox_hash::XxHash3_64;

use crate::connection::{Connection, ResponseBody, Target};
use crate::sample::{Failure, Sample};
use crate::shared::Shared;
use crate::{Digest, PlannedRequest, Protocol, Way};

const MAX_TEXT_LENGTH: usize = 4 << 20;
/// The redirector's, and those of the nodes that it has sent the client to.
const MAX_CONNECTIONS: usize = 4;

/// Where a request goes, and as what.
struct Destination<'a> {
    addresses: Vec<SocketAddr>,
    host: String,
    url: String,
    tls: Option<&'a TlsClient>,
    protocol: Protocol,
}

pub(crate) struct Client {
    pub(crate) shared: Arc<Shared>,
    /// Its place among the plan's regions, and among that one's clients.
    region: usize,
    number: usize,
    connections: Vec<Connection>,
    retries: u64,
}

/// What a request wants besides its URL.
#[derive(Clone, Copy, Default)]
pub(crate) struct Extras<'a> {
    pub(crate) range: Option<&'a str>,
    /// The body is kept, and has to be a playlist.
    pub(crate) is_playlist: bool,
}

impl Client {
    pub(crate) fn new(shared: Arc<Shared>, number: usize) -> Self {
        Self {
            region: number % shared.client_regions.len(),
            number: number / shared.client_regions.len(),
            shared,
            connections: Vec::new(),
            retries: 0,
        }
    }

    /// Waits for its time, makes the request and records it. Gives the body of a playlist.
    pub(crate) async fn planned_request(
        &mut self,
        planned_request: &PlannedRequest,
        extras: Extras<'_>,
    ) -> Option<Vec<u8>> {
        let shared = Arc::clone(&self.shared);
        let planned = self.shared.start + planned_request.at;
        let is_free = Instant::now() <= planned;
        sleep_until(planned).await;
        // A client that is still busy with its last request is late through the server's doing.
        let lag = if is_free {
            Some(planned.elapsed())
        } else {
            None
        };
        let mut sample = Sample {
            region: self.region,
            at: planned_request.at,
            lag,
            ..Sample::default()
        };
        let outcome = if Instant::now() < shared.deadline {
            timeout_at(
                shared.deadline,
                Box::pin(self.fetch(planned_request, extras, &mut sample)),
            )
            .await
            .ok()
        } else {
            None
        };
        let outcome = outcome.unwrap_or(Err(Failure::Late));
        sample.latency = planned.elapsed();
        sample.retries = std::mem::take(&mut self.retries);
        sample.failure = outcome.as_ref().err().cloned();
        shared.recorder.lock().record(&shared.config, sample);
        outcome.ok()
    }

    async fn fetch(
        &mut self,
        planned_request: &PlannedRequest,
        extras: Extras<'_>,
        sample: &mut Sample,
    ) -> Result<Vec<u8>, Failure> {
        let shared = Arc::clone(&self.shared);
        let mut url = planned_request.url.path_and_query.clone();
        if let Some(marker) = &shared.plan.marker {
            url.extend([if url.contains('?') { "&" } else { "?" }, marker]);
        }
        let destination = self.destination(&shared, planned_request, url).await?;
        let (connection, response) = self.send(destination, planned_request, extras).await?;
        sample.first_byte = Some((shared.start + planned_request.at).elapsed());
        let (head, body) = response.into_parts();
        sample.status = Some(head.status);
        sample.cache_status = head.headers.get("cache-status").cloned();
        let (digest, text) = read(body, extras.is_playlist, &mut sample.bytes).await?;
        self.keep(connection, &head);

        let is_refused = head.status.is_client_error()
            && planned_request.logged_status != Some(head.status.as_u16());
        let is_right = || {
            shared.checker.is_right(
                &planned_request.url.authority,
                &planned_request.url.path_and_query,
                head.status,
                &head.headers,
                digest,
            )
        };
        match () {
            () if is_refused || head.status.is_server_error() => Err(Failure::Status(head.status)),
            () if planned_request.method == http::Method::GET && !is_right() => {
                Err(if head.status.is_redirection() {
                    Failure::Status(head.status)
                } else {
                    Failure::WrongBody
                })
            }
            () if extras.is_playlist
                && !text
                    .strip_prefix("\u{feff}".as_bytes())
                    .unwrap_or(&text)
                    .starts_with(b"#EXTM3U") =>
            {
                Err(Failure::NotHls)
            }
            () => Ok(text),
        }
    }

    async fn destination<'a>(
        &mut self,
        shared: &'a Shared,
        planned_request: &PlannedRequest,
        url: String,
    ) -> Result<Destination<'a>, Failure> {
        let config = &*shared.config;
        let client_region = &shared.client_regions[self.region];
        let host = planned_request.url.authority.clone();
        let site = config
            .site_at(&planned_request.url.authority)
            .ok_or(Failure::Dns)?
            .site;
        let tls =
            if planned_request.url.scheme == Scheme::Https || shared.protocol != Protocol::Http1 {
                shared.https[site.index].as_ref()
            } else {
                None
            };
        let port = if tls.is_some() {
            config.ports.https
        } else {
            config.ports.http
        };
        match shared.plan.way {
            Way::Dns => Ok(Destination {
                addresses: client_region
                    .addresses(config, site, port, self.number)
                    .await,
                host,
                url,
                tls,
                protocol: shared.protocol,
            }),
            Way::Origin => at_origin(shared, site, host, &url).ok_or(Failure::Dns),
            Way::Redirect => {
                let redirector = Destination {
                    addresses: client_region.redirectors.clone(),
                    host,
                    url,
                    tls,
                    protocol: match shared.protocol {
                        // The redirector has no UDP port.
                        Protocol::Http3 => Protocol::Http2,
                        protocol => protocol,
                    },
                };
                let (connection, response) = self
                    .send(redirector, planned_request, Extras::default())
                    .await?;
                let (head, body) = response.into_parts();
                read(body, false, &mut 0).await?;
                self.keep(connection, &head);
                let location = head
                    .headers
                    .get(header::LOCATION)
                    .and_then(|location| Uri::try_from(location.as_bytes()).ok());
                let location = location.ok_or(Failure::Status(head.status))?;
                let (Some(authority), Some(url)) =
                    (location.authority(), location.path_and_query())
                else {
                    return Err(Failure::Status(head.status));
                };
                let name = authority.host().trim_matches(['[', ']']);
                let addresses = match name
                    .parse()
                    .ok()
                    .or_else(|| Some(config[config.node_for_name(name)?.0].ip))
                {
                    Some(ip) => vec![SocketAddr::new(ip, port)],
                    None => {
                        client_region
                            .addresses(config, site, port, self.number)
                            .await
                    }
                };
                Ok(Destination {
                    addresses,
                    host: authority.to_string(),
                    url: url.to_string(),
                    tls,
                    protocol: shared.protocol,
                })
            }
        }
    }

    async fn send(
        &mut self,
        mut destination: Destination<'_>,
        planned_request: &PlannedRequest,
        extras: Extras<'_>,
    ) -> Result<(Connection, Response<ResponseBody>), Failure> {
        let mut request = Request::builder()
            .method(&planned_request.method)
            .uri(&destination.url)
            .header(header::HOST, &destination.host)
            .header(header::USER_AGENT, "ringcdn-crowd");
        // A body that is read, or compared with known bytes, has to come as it is.
        if let Some(range) = extras.range {
            request = request.header(header::RANGE, range);
        } else if !extras.is_playlist
            && self
                .shared
                .checker
                .expected(&planned_request.url.path_and_query)
                .is_none()
        {
            request = request.header(header::ACCEPT_ENCODING, "gzip, deflate, br, zstd");
        }
        let request = request
            .body(())
            .map_err(|_| Failure::Status(StatusCode::BAD_REQUEST))?;
        // A connection to an address that has left the response is not used again.
        if let Some(at) = self
            .connections
            .iter()
            .position(|kept| destination.addresses.contains(&kept.address))
        {
            let mut kept = self.connections.remove(at);
            if kept.is_usable().await {
                match kept.send(request.clone()).await {
                    Ok(response) => return Ok((kept, response)),
                    Err(_) => self.retries += 1,
                }
            }
        }
        self.shared.client_regions[self.region].rotate(&mut destination.addresses);
        let mut failure = Failure::Dns;
        for (address, tried) in destination.addresses.iter().zip(0..) {
            let target = Target {
                address: *address,
                source: self.shared.client_regions[self.region].source,
                tls: destination.tls,
                protocol: destination.protocol,
                is_last: destination.addresses.last() == Some(address),
            };
            match Connection::open(&self.shared, target).await {
                Ok(mut connection) => {
                    self.retries += tried;
                    let response = connection.send(request).await?;
                    return Ok((connection, response));
                }
                Err(failed) => failure = failed,
            }
        }
        Err(failure)
    }

    fn keep(&mut self, connection: Connection, head: &Parts) {
        if head
            .headers
            .get(header::CONNECTION)
            .is_none_or(|value| value != "close")
        {
            self.connections.insert(0, connection);
        }
        self.connections
            .truncate(if self.shared.plan.way == Way::Redirect {
                MAX_CONNECTIONS
            } else {
                1
            });
    }
}

/// Nothing for a site that has no origin.
fn at_origin<'a>(
    shared: &'a Shared,
    site: &Site,
    host: String,
    url: &str,
) -> Option<Destination<'a>> {
    let origin = site.origin.servers.first()?;
    let (addresses, tls) = &shared.origins[site.index];
    let host = match &site.origin.host {
        OriginHost::Site => host,
        OriginHost::Origin => origin.authority(),
        OriginHost::Fixed(host) => host.clone(),
    };
    Some(Destination {
        addresses: addresses.clone(),
        host,
        url: [&origin.prefix, url].concat(),
        tls: tls.as_ref(),
        protocol: Protocol::Http1,
    })
}

async fn read(
    mut body: ResponseBody,
    keeps_text: bool,
    bytes: &mut u64,
) -> Result<(Digest, Vec<u8>), Failure> {
    let mut hasher = XxHash3_64::new();
    let mut text = Vec::new();
    while let Some(data) = body.next().await? {
        hasher.write(&data);
        *bytes += data.len() as u64;
        if keeps_text && text.len() < MAX_TEXT_LENGTH {
            text.extend_from_slice(&data);
        }
    }
    Ok((Digest(hasher.finish()), text))
}
