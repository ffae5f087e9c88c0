//! `ringcdn tail`

use std::collections::HashSet;
use std::io::Write;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use ringcdn_admin::{TailEvent, TailQuery};
use ringcdn_proxy::TailLine;

use crate::args::Tail;
use crate::output::{self, count, printable};
use crate::{Usage, topology};

pub(crate) async fn run(config: Option<&Path>, args: Tail) -> anyhow::Result<()> {
    ringcdn_net::raise_file_limit();
    let config = Arc::new(topology::load(config)?);
    let mut query = TailQuery::default();
    query.site = args.site;
    query.status = args.status;
    query.path = args.path;
    query
        .filter(&config)
        .map_err(|error| Usage(error.to_string()))?;

    let caches = config.nodes.iter().filter(|node| node.region.is_some());
    let mut unheard: HashSet<String> = caches.map(|node| node.name.clone()).collect();
    let mut watched = 0;
    let mut events = pin!(query.watch(&config));
    while let Some(event) = events.next().await {
        let node = match &event {
            TailEvent::Request(line) => {
                let text = if args.format.json {
                    serde_json::json!(line).to_string()
                } else {
                    in_words(line)
                };
                // The reader has had enough, as `head` does.
                if writeln!(std::io::stdout(), "{text}").is_err() {
                    break;
                }
                continue;
            }
            TailEvent::Dropped { node, lines } => {
                output::note(format_args!(
                    "{node} has dropped {}, which came too fast.",
                    count(*lines as usize, "line")
                ));
                continue;
            }
            TailEvent::Watching { node } => {
                watched += 1;
                node
            }
            TailEvent::Unreachable { node, cause } => {
                output::note(format_args!(
                    "warning: {node} is left out for now: {}",
                    printable(cause)
                ));
                node
            }
            _ => continue,
        };
        if unheard.remove(node) && unheard.is_empty() {
            if watched == 0 {
                return Err(topology::why_nobody_answers(&config).await);
            }
            output::note(format_args!(
                "Watching {}. Ctrl-C stops.",
                count(watched, "node")
            ));
        }
    }
    Ok(())
}

fn in_words(line: &TailLine) -> String {
    let TailLine {
        time,
        node,
        client,
        method,
        host,
        url,
        status,
        bytes,
        cache_status,
        ..
    } = line;
    let clock = time.get(11..23).unwrap_or(time);
    let millis = line.seconds * 1000.0;
    let cut = if line.complete { "" } else { " (cut short)" };
    printable(&format!(
        "{clock} {node} {client} {status} {method} {host}{url} {bytes} B{cut} {millis:.1} ms [{cache_status}]"
    ))
}
