//! Gets the response for a client's URL from one server, by way of its rule's `rewrite`, `index`,
//! `follow_redirects` and `fallback`.

use http::{HeaderValue, StatusCode, header};
use ringcdn_fetch::{ErrorKind, UpstreamError, UpstreamResponse};
use ringcdn_route::OriginUrl;

use super::bucket;
use super::redirect::{Follower, location_of};
use super::request::Destination;
use super::response::{self, made_here};
use super::server::OriginServer;
use crate::outgoing::Outgoing;

type Fetched = Result<UpstreamResponse, UpstreamError>;

/// One server, and whoever follows its redirects.
#[derive(Clone, Copy)]
pub(super) struct FileSource<'a> {
    pub(super) server: &'a OriginServer,
    pub(super) follower: Option<&'a Follower>,
}

impl FileSource<'_> {
    pub(super) async fn fetch(self, outgoing: &mut Outgoing<'_>) -> Fetched {
        let request = outgoing.request;
        let rule = &request.rule;
        let origin = &self.server.origin;
        if request.hides_dot_segments && !origin.prefix.is_empty() {
            // The origin might take the path to lead out of the prefix.
            return Err(ErrorKind::BadPath.into());
        }
        let changes_the_url =
            rule.rewrite.is_some() || rule.index.is_some() || rule.fallback.is_some();
        if changes_the_url || self.follower.is_some() || self.server.settings.s3.is_some() {
            return Box::pin(self.fetch_by_rule(outgoing)).await;
        }
        let destination = Destination::at(origin, outgoing.url());
        let mut response = self.server.send(outgoing, destination).await?;
        response::translate(origin, request, None, &mut response.headers);
        Ok(response)
    }

    async fn fetch_by_rule(self, outgoing: &mut Outgoing<'_>) -> Fetched {
        let request = outgoing.request;
        let rule = &request.rule;
        let url = OriginUrl::of(rule, &request.host, outgoing.url()).ok_or(ErrorKind::BadPath)?;
        let mut response = self.ask(outgoing, &url.to_url()).await?;
        if response.status == StatusCode::NOT_FOUND && outgoing.is_a_read() {
            if let Some(fallback) = &rule.fallback {
                drop(response);
                response = self.ask(outgoing, fallback).await?;
            } else if let Some(redirect) = self.redirect_to_folder(outgoing, &url).await? {
                return Ok(redirect);
            }
        }
        response::translate(
            &self.server.origin,
            request,
            url.moved.as_ref(),
            &mut response.headers,
        );
        Ok(response)
    }

    /// A web server sends a client from `/docs` to `/docs/`, and a bucket knows no folders.
    async fn redirect_to_folder(
        self,
        outgoing: &mut Outgoing<'_>,
        missing: &OriginUrl,
    ) -> Result<Option<UpstreamResponse>, UpstreamError> {
        let Some(index) = &outgoing.request.rule.index else {
            return Ok(None);
        };
        let name = missing.path.rsplit('/').next().unwrap_or_default();
        let mut folder = OriginUrl::split(outgoing.url());
        if self.server.settings.s3.is_none() || name.contains('.') || folder.path.ends_with('/') {
            return Ok(None);
        }
        let found = self
            .ask(outgoing, &format!("{}/{index}", missing.path))
            .await?;
        if !found.status.is_success() && found.status != StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        folder.path = format!("/{}/", folder.path.trim_start_matches(['/', '\\']));
        let location = HeaderValue::try_from(folder.to_url().into_bytes());
        let mut redirect = made_here(StatusCode::MOVED_PERMANENTLY);
        redirect
            .headers
            .insert(header::LOCATION, location.map_err(|_| ErrorKind::BadPath)?);
        Ok(Some(redirect))
    }

    /// `url` is below the server's prefix.
    async fn ask(self, outgoing: &mut Outgoing<'_>, url: &str) -> Fetched {
        let server = self.server;
        if server.settings.s3.is_some() {
            // The entry node has refused it already, unless that has another file.
            if !outgoing.is_a_read() {
                return Ok(made_here(StatusCode::METHOD_NOT_ALLOWED));
            }
            let Some(path) = bucket::object_path(&server.origin.prefix, url) else {
                return Ok(made_here(StatusCode::NOT_FOUND));
            };
            return server.send(outgoing, Destination::whole(&path)).await;
        }
        let destination = Destination::at(&server.origin, url);
        let response = server.send(outgoing, destination).await?;
        match self.follower {
            Some(follower) if outgoing.is_a_read() && location_of(&response).is_some() => {
                let followed = follower
                    .follow(server, outgoing, destination, response)
                    .await;
                followed.map_err(|error| outgoing.failed(error))
            }
            _ => Ok(response),
        }
    }
}
