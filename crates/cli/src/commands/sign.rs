//! `ringcdn sign`

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use ringcdn_config::{Config, split_port};
use ringcdn_rules::{Scheme, Target, Url};
use serde_json::json;

use crate::args::Format;
use crate::{Usage, output, topology};

/// More is probably a time since 1970.
const LONGEST: Duration = Duration::from_secs(20 * 365 * 86_400);

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// A URL of one of the sites, or a path on the default site
    #[arg(required_unless_present = "prefix")]
    url: Option<String>,
    /// Make the signature good for all below this path, as a stream needs
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// For how long it is good
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = ringcdn_config::parse_duration)]
    expires: Duration,
    #[command(flatten)]
    format: Format,
}

fn target<'a>(url: &'a Url, config: &'a Config) -> Result<Target<'a>, Usage> {
    url.target(config).map_err(|error| Usage(error.to_string()))
}

pub(crate) fn run(config: Option<&Path>, args: &Sign) -> anyhow::Result<()> {
    let config = topology::load(config)?;
    let prefix = args
        .prefix
        .as_deref()
        .map(|prefix| prefix.trim().trim_end_matches('*'));
    let given = args.url.as_deref().or(prefix).unwrap_or_default();
    let mut url = Url::parse(given)?.unsigned(&config);
    if let Some((path, query)) = url.path_and_query.split_once('?') {
        // The URL is signed in the encoding in which browsers will send it.
        url.path_and_query = format!("{path}?{}", query.replace('\'', "%27"));
    }
    ensure!(
        args.expires < LONGEST,
        Usage("--expires is how long the link is good, as in 4h, and under 20 years".into())
    );
    let prefix = prefix.map(Url::parse).transpose()?;
    let signed = target(&url, &config)?;
    // A prefix that is only a path is on the URL's site.
    let prefix = prefix.map(|it| {
        if it.authority.is_empty() {
            Url {
                authority: url.authority.clone(),
                ..it
            }
        } else {
            it
        }
    });
    let prefix = prefix
        .as_ref()
        .map(|prefix| target(prefix, &config))
        .transpose()?;
    let site = signed.site;
    ensure!(
        !site.signing_keys.is_empty(),
        Usage(format!(
            "site {:?} has no signing_key. Add one, such as the output of `openssl rand -hex 24`.",
            site.name
        ))
    );

    let expires = (SystemTime::UNIX_EPOCH.elapsed()? + args.expires).as_secs();
    let path = ringcdn_rules::sign(&signed, prefix.as_ref(), expires)
        .filter(|_| {
            prefix
                .as_ref()
                .is_none_or(|prefix| prefix.site.index == site.index)
        })
        .with_context(|| Usage(format!("{url} is not below the prefix")))?;
    let is_https = signed.scheme == Scheme::Https || site.has_tls() && !given.contains("://");
    let scheme = if is_https {
        Scheme::Https
    } else {
        Scheme::Http
    };
    let port = scheme.port(&config.ports);
    let link = match split_port(&url.authority) {
        ("", _) => scheme.base_url(signed.host, port),
        (_, Some(_)) => format!("{}://{}", url.scheme.as_str(), url.authority),
        (host, None) => scheme.base_url(host, port),
    } + &path;

    if !signed.rule.signed {
        output::note(format_args!(
            "warning: {} needs no signature, so anybody can have it.",
            signed.path
        ));
    } else if prefix.is_none()
        && [".m3u8", ".mpd"]
            .iter()
            .any(|kind| signed.path.ends_with(kind))
    {
        output::note(
            "warning: this opens the playlist alone. For its segments too, add --prefix with their folder.",
        );
    }
    if args.format.json {
        output::json(&json!({ "url": link, "expires": expires }));
    } else {
        output::print(link);
    }
    Ok(())
}
