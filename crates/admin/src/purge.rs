//! An order to purge, as the CLI and the API take it, and its way to a cache node.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use http::{Method, Uri};
use ringcdn_config::{Config, NodeId, Site, Token};
use ringcdn_proxy::without_tokens;
use ringcdn_purge::{Order, Outcome, Purge, Tag};
use ringcdn_rules::Url;
use serde::{Deserialize, Serialize};

use crate::client::nodes_with_another_file_than;
use crate::message::parameters;
use crate::transport::{first_to_answer, in_time, send, whole, why_refused};

const CONFIRM_TIMEOUT: Duration = Duration::from_secs(25);

/// What is to be purged, as the command line and the API take it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PurgeOrder {
    /// Single URLs. One that ends in `*` is a prefix.
    pub urls: Vec<String>,
    /// Every URL that begins with one of these.
    pub prefixes: Vec<String>,
    /// Every object that has one of these tags.
    pub tags: Vec<String>,
    /// Everything.
    pub all: bool,
    /// Limits `tags` and `all`.
    pub site: Option<String>,
    /// Make the objects stale, and do not remove them.
    pub soft: bool,
}

pub(crate) fn site_named<'a>(config: &'a Config, name: &str) -> anyhow::Result<&'a Site> {
    let site = config
        .sites
        .iter()
        .find(|site| site.name.eq_ignore_ascii_case(name));
    site.map(|site| &**site).with_context(|| {
        let known: Vec<&str> = config.sites.iter().map(|site| &*site.name).collect();
        format!(
            "no site is named {name:?}. The sites are {}",
            known.join(", ")
        )
    })
}

impl PurgeOrder {
    /// Fails if it reaches a site that `token` may not purge. Tags and `all` are limited to the
    /// token's site, if it has only one. No message names a site that is not the token's.
    pub(crate) fn limit_to(&mut self, token: &Token, config: &Config) -> anyhow::Result<()> {
        let allowed = || {
            format!(
                "This token may purge only these sites: {}.",
                token.purge_sites.join(", ")
            )
        };
        for url in self.urls.iter().chain(&self.prefixes) {
            let url = Url::parse(url.trim().trim_end_matches('*')).ok();
            let site = url
                .as_ref()
                .and_then(|url| Some(url.target(config).ok()?.site));
            ensure!(
                site.is_some_and(|site| token.may_purge(&site.name)),
                allowed()
            );
        }
        let spans_sites = self.all || !self.tags.is_empty();
        match (&self.site, &token.purge_sites[..]) {
            (Some(site), _) => ensure!(token.may_purge(site), allowed()),
            (None, _) if !spans_sites => {}
            (None, [only]) => self.site = Some(only.clone()),
            (None, _) => ensure!(
                config.sites.iter().all(|site| token.may_purge(&site.name)),
                "{} Name one as the site.",
                allowed()
            ),
        }
        Ok(())
    }

    /// For the log. It is short, and has no tokens.
    pub(crate) fn summary(&self) -> String {
        const MAX_NAMED: usize = 10;
        let mut parts = Vec::new();
        for (kind, list) in [
            ("URLs", &self.urls),
            ("prefixes", &self.prefixes),
            ("tags", &self.tags),
        ] {
            let named = list.iter().take(MAX_NAMED);
            let named: Vec<String> = named
                .map(|it| format!("{:.300}", without_tokens(it)))
                .collect();
            match list.len() {
                0 => {}
                count if count <= MAX_NAMED => parts.push(format!("the {kind} {named:?}")),
                count => parts.push(format!("{count} {kind}, first {named:?}")),
            }
        }
        if self.all {
            parts.push("everything".into());
        }
        let site = self.site.as_ref().map(|site| format!(" of site {site:?}"));
        let softly = if self.soft { ", softly" } else { "" };
        format!(
            "{}{}{softly}",
            parts.join(" and "),
            site.unwrap_or_default()
        )
    }

    /// Reads the order from the JSON in `body`, if there is any, and from the parameters of `uri`.
    pub(crate) fn of(uri: &Uri, body: &[u8]) -> anyhow::Result<Self> {
        let mut order: Self = match body.trim_ascii() {
            [] => Self::default(),
            json => serde_json::from_slice(json).context("the body is not an order to purge")?,
        };
        for (name, value) in parameters(uri) {
            let is_on = || match &*value {
                "" | "1" | "true" => Ok(true),
                "0" | "false" => Ok(false),
                _ => bail!("{name} takes true or false"),
            };
            match name {
                "url" => order.urls.push(value),
                "prefix" => order.prefixes.push(value),
                "tag" => order.tags.push(value),
                "site" => order.site = Some(value),
                "all" => order.all = is_on()?,
                "soft" => order.soft = is_on()?,
                _ => bail!(
                    "there is no parameter {name:?}. They are url, prefix, tag, all, site and soft"
                ),
            }
        }
        Ok(order)
    }

    /// Fails for the first thing in it that is wrong.
    pub fn purges(&self, config: &Config) -> anyhow::Result<Vec<Purge>> {
        Ok(self.checked(config)?.purges(&[config]))
    }

    pub(crate) fn checked(&self, config: &Config) -> anyhow::Result<Order> {
        let parse = |url: &str| {
            ensure!(
                !url.contains('*'),
                "{url:?} has a * before its end. Purge a prefix or a tag, or write a real * as %2A."
            );
            let url = Url::parse(url)?;
            Ok((Arc::clone(url.target(config)?.site), url))
        };
        let site = self.site.as_ref().map(|name| site_named(config, name));
        let site = site.transpose()?;
        ensure!(
            site.is_none() || self.all || !self.tags.is_empty(),
            "a site limits only tags and all"
        );
        let mut order = Order::new(self.soft);
        let (patterns, urls): (Vec<_>, Vec<_>) =
            self.urls.iter().partition(|url| url.trim().ends_with('*'));
        for url in urls {
            let (site, url) = parse(url)?;
            order.add_url(&site, url);
        }
        for prefix in self.prefixes.iter().chain(patterns) {
            let (site, url) = parse(prefix.trim().trim_end_matches('*'))?;
            order.add_prefix(&site, url);
        }
        for tag in self.tags.iter().map(|tag| tag.trim()) {
            ensure!(!tag.is_empty(), "a tag is empty");
            // It may be one tag or a list, as in the origin's headers.
            let parts = tag
                .split([',', ' '])
                .filter(|part| !part.is_empty() && *part != tag);
            parts
                .chain([tag])
                .for_each(|tag| order.add_tag(site, Tag::new(tag.as_bytes())));
        }
        if self.all {
            order.add_everything(site);
        }
        ensure!(
            !order.is_empty(),
            "nothing is named to purge. Give URLs, prefixes, tags or all"
        );
        Ok(order)
    }

    /// Gives it to a cache node. One that this node has not reached, and the caller can, gets it
    /// too: the first may be the one that is cut off.
    pub async fn give(&self, config: &Config) -> anyhow::Result<Outcome> {
        let body = serde_json::to_vec(self)?;
        let mut untried: Vec<NodeId> = config
            .nodes
            .iter()
            .filter(|node| node.region.is_some())
            .map(|node| node.id)
            .collect();
        let mut outcome = None::<Outcome>;
        let mut trouble = None;
        let mut with_other_files = None;
        while let Some((node, stream)) = first_to_answer(config, &untried, outcome.is_none()).await
        {
            untried.retain(|other| *other != node);
            let mut is_old_version = false;
            let asking = async {
                let answer = send(stream, Method::POST, "/v1/purge", body.clone().into()).await?;
                let answer: serde_json::Value =
                    serde_json::from_slice(&whole(answer.into_body()).await?)?;
                is_old_version = answer["warnings"].is_null();
                Outcome::deserialize(&answer).ok().with_context(|| {
                    let cause = answer["message"].as_str().unwrap_or_default();
                    format!("it has purged nothing. Does it run an older file? It says: {cause}")
                })
            };
            match (in_time(CONFIRM_TIMEOUT, asking).await, &mut outcome) {
                (Ok(more), Some(outcome)) => outcome.merge(more),
                (Ok(first), None) => outcome = Some(first),
                (Err(error), _) => trouble = Some(error.context(config[node].name.clone())),
            }
            // Version 0.1.0 counts a node as confirmed although its file may give the URL another
            // key.
            if is_old_version && with_other_files.is_none() {
                with_other_files = Some(nodes_with_another_file_than(node, config).await);
            }
            let is_confirmed = |node: &NodeId| {
                outcome
                    .as_ref()
                    .is_some_and(|it| it.confirmed.contains(&config[*node].name))
                    && with_other_files
                        .as_ref()
                        .is_none_or(|nodes| !nodes.contains(node))
            };
            untried.retain(|node| !is_confirmed(node));
        }
        match (outcome, trouble) {
            (Some(outcome), _) => Ok(outcome),
            (None, Some(trouble)) => Err(trouble),
            (None, None) => {
                bail!(
                    "no cache node answers{}, so nothing has been purged",
                    why_refused(config).await
                )
            }
        }
    }
}
