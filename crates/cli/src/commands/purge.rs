//! `ringcdn purge`

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use ringcdn_admin::PurgeOrder;
use ringcdn_config::Config;
use ringcdn_purge::Outcome;
use serde_json::json;

use crate::args::Format;
use crate::output::{self, count};
use crate::{Usage, lists, topology};

/// A long list goes in orders of about this size.
const ORDER_BYTES: usize = 512 << 10;
const MAX_MISTAKES_SHOWN: usize = 20;

#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("what").args(["urls", "prefix", "tag", "all", "file", "tag_file"]).required(true).multiple(true))]
pub(crate) struct Purge {
    /// URLs, or paths on the default site. - is a list on standard input
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// Every URL that begins like this
    #[arg(long, value_name = "URL", num_args = 1..)]
    prefix: Vec<String>,
    /// Every object with this tag in Surrogate-Key, Cache-Tag or Cache-Groups
    #[arg(long, num_args = 1..)]
    tag: Vec<String>,
    /// Everything
    #[arg(long)]
    all: bool,
    /// A file with a URL on each line, or - for standard input
    #[arg(long, short)]
    file: Vec<PathBuf>,
    /// The same, with a tag on each line
    #[arg(long, value_name = "FILE")]
    tag_file: Vec<PathBuf>,
    /// Limit --tag and --all to this site [default: every site]
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// Only make objects stale, so that they are validated and can still cover for the origin
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Url,
    Prefix,
    Tag,
}

impl Kind {
    fn add(self, order: &mut PurgeOrder, text: &str) {
        [&mut order.urls, &mut order.prefixes, &mut order.tags][self as usize]
            .push(text.to_owned());
    }
}

type Item = (Kind, String);

/// What can be purged, and a line for each thing that cannot.
fn gather(config: &Config, args: &Purge) -> Result<(Vec<Item>, Vec<String>), Usage> {
    let mut good = Vec::new();
    let mut mistakes = Vec::new();
    for (kind, words, files) in [
        (Kind::Url, &args.urls, &args.file[..]),
        (Kind::Prefix, &args.prefix, &[]),
        (Kind::Tag, &args.tag, &args.tag_file),
    ] {
        for lists::Item { text, place } in lists::items(words, files)? {
            let mut alone = PurgeOrder::default();
            kind.add(&mut alone, &text);
            // --tag takes all the words that follow it, a URL too.
            if kind == Kind::Tag
                && place.is_none()
                && (text.starts_with('/') || text.contains("://"))
            {
                let mut as_url = PurgeOrder::default();
                Kind::Url.add(&mut as_url, &text);
                good.extend(
                    as_url
                        .purges(config)
                        .ok()
                        .map(|_| (Kind::Url, text.clone())),
                );
            }
            let kind = if kind == Kind::Url && text.ends_with('*') {
                Kind::Prefix
            } else {
                kind
            };
            match alone.purges(config) {
                Ok(_) => good.push((kind, text)),
                Err(error) if place.is_none() && Path::new(&text).is_file() => {
                    mistakes.push(format!(
                        "{error} To purge what that file lists, use --file."
                    ));
                }
                Err(error) => mistakes
                    .push(place.map_or(error.to_string(), |place| format!("{place}: {error}"))),
            }
        }
    }
    Ok((good, mistakes))
}

pub(crate) async fn run(config: Option<&Path>, args: &Purge) -> anyhow::Result<()> {
    let config = topology::load(config)?;
    let (items, mistakes) = gather(&config, args)?;
    if items.is_empty() && !args.all {
        bail!(Usage(
            mistakes[..mistakes.len().min(MAX_MISTAKES_SHOWN)].join("\n")
        ));
    }
    mistakes
        .iter()
        .take(MAX_MISTAKES_SHOWN)
        .for_each(output::note);

    let mut rest = &items[..];
    let mut outcomes = Vec::<Outcome>::new();
    let has_scope = args.all || items.iter().any(|(kind, _)| *kind == Kind::Tag);
    ensure!(
        args.site.is_none() || has_scope,
        Usage("--site limits only --tag and --all".into())
    );
    while outcomes.is_empty() || !rest.is_empty() {
        let mut order = PurgeOrder::default();
        let mut size = 0;
        while size < ORDER_BYTES
            && let Some((kind, text)) = rest.split_off_first()
        {
            kind.add(&mut order, text);
            size += text.len() + 32;
        }
        order.all = args.all && outcomes.is_empty();
        order.soft = args.soft;
        order.site = if order.all || !order.tags.is_empty() {
            args.site.clone()
        } else {
            None
        };
        order
            .purges(&config)
            .map_err(|error| Usage(error.to_string()))?;
        let outcome = order.give(&config).await;
        outcomes.push(if outcomes.is_empty() {
            outcome
        } else {
            outcome.context("only a part has been purged")
        }?);
    }
    report(args, &items, &mistakes, outcomes)
}

/// A node has confirmed only if it has done so for every order.
fn report(
    args: &Purge,
    items: &[Item],
    mistakes: &[String],
    outcomes: Vec<Outcome>,
) -> anyhow::Result<()> {
    let both = |mut all: Outcome, next: Outcome| {
        all.confirmed.retain(|name| next.confirmed.contains(name));
        all.down.extend(
            next.down
                .into_iter()
                .filter(|name| !all.down.contains(name))
                .collect::<Vec<_>>(),
        );
        all.warnings.extend(
            next.warnings
                .into_iter()
                .filter(|it| !all.warnings.contains(it))
                .collect::<Vec<_>>(),
        );
        all.unconfirmed = if all.unconfirmed.is_empty() {
            next.unconfirmed
        } else {
            all.unconfirmed
        };
        all
    };
    let outcome = outcomes.into_iter().reduce(both).unwrap_or_default();
    if args.format.json {
        let mut report = json!(outcome);
        report["purges"] = (items.len() + usize::from(args.all)).into();
        report["mistakes"] = mistakes.into();
        output::json(&report);
    } else {
        let counted =
            |(kind, one, many)| match items.iter().filter(|(other, _)| *other == kind).count() {
                0 => None,
                number => Some(format!("{number} {}", if number == 1 { one } else { many })),
            };
        let kinds = [
            (Kind::Url, "URL", "URLs"),
            (Kind::Prefix, "prefix", "prefixes"),
            (Kind::Tag, "tag", "tags"),
        ];
        let all = if args.all {
            Some(
                args.site
                    .as_ref()
                    .map_or("everything".into(), |site| format!("all of {site}")),
            )
        } else {
            None
        };
        let what: Vec<String> = all
            .into_iter()
            .chain(kinds.into_iter().filter_map(counted))
            .collect();
        let verb = if args.soft { "Softly purged" } else { "Purged" };
        output::print(format_args!(
            "{verb} {} on {}.",
            what.join(", "),
            count(outcome.confirmed.len(), "node")
        ));
        if !outcome.down.is_empty() {
            output::print(format_args!(
                "Down, and will apply it when back: {}.",
                outcome.down.join(", ")
            ));
        }
    }
    for warning in &outcome.warnings {
        output::note(format_args!("warning: {warning}"));
    }
    if let Some(failure) = outcome.failure() {
        bail!("{failure} Run the command again to be sure.");
    }
    ensure!(
        mistakes.is_empty(),
        "{} could not be purged",
        count(mistakes.len(), "item")
    );
    Ok(())
}
