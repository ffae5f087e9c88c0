//! Diagnostics: on stderr, by `RUST_LOG`, and with a warning that keeps coming summed up.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

use crate::output;

const WINDOW: Duration = Duration::from_secs(30);
/// The most warnings that are shown in one window with the same text. The next limit is for one
/// place in the code.
const MAX_ALIKE: u64 = 3;
const MAX_KINDS: usize = 30;
const SUMMARY: &str = "ringcdn::summary";

pub(crate) fn start(shares_terminal: bool) {
    // hickory logs every query at INFO, and every malformed one at WARN.
    let default = Targets::new()
        .with_default(LevelFilter::INFO)
        .with_target("hickory", LevelFilter::OFF);
    // The nodes of `up` would each say the same of every failure.
    let default = default
        .with_targets(shares_terminal.then_some(("ringcdn_cluster::states", LevelFilter::OFF)));
    let asked = std::env::var("RUST_LOG")
        .ok()
        .filter(|filter| !filter.is_empty())
        .and_then(|filter| {
            filter
                .parse()
                .inspect_err(|error| {
                    output::note(format_args!("warning: RUST_LOG is ignored: {error}"))
                })
                .ok()
        });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let filter = asked
        .unwrap_or(default)
        .with_target(SUMMARY, LevelFilter::WARN);
    tracing_subscriber::registry()
        .with(lines)
        .with(Summariser::default())
        .with(filter)
        .init();
}

/// The warnings of the current window.
#[derive(Default)]
struct Repeats(HashMap<Identifier, Place>);

#[derive(Default)]
struct Place {
    times: HashMap<String, u64>,
    /// How many warnings had no room in the table above, and the text of the last.
    others: (u64, String),
}

impl Repeats {
    /// Whether it is to be shown.
    fn note(&mut self, place: Identifier, text: String) -> bool {
        let Place { times, others } = self.0.entry(place).or_default();
        if times.len() >= MAX_KINDS && !times.contains_key(&text) {
            *others = (others.0 + 1, text);
            return false;
        }
        let times = times.entry(text).or_default();
        *times += 1;
        *times <= MAX_ALIKE
    }

    fn summaries(self) -> Vec<String> {
        let mut lines = Vec::new();
        let seconds = WINDOW.as_secs();
        for Place { times, others } in self.0.into_values() {
            let repeated = times.into_iter().filter(|(_, times)| *times > MAX_ALIKE);
            lines.extend(repeated.map(|(text, times)| {
                format!("{} more times in {seconds} s: {text}", times - MAX_ALIKE)
            }));
            lines.extend(
                (others.0 > 0)
                    .then(|| format!("{} more in {seconds} s like: {}", others.0, others.1)),
            );
        }
        lines
    }
}

#[derive(Default)]
struct Summariser(Arc<Mutex<Repeats>>);

impl<S: Subscriber> Layer<S> for Summariser {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        if *event.metadata().level() > Level::WARN || event.metadata().target() == SUMMARY {
            return true;
        }
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| text += &format!("{value:?}"));
        let mut repeats = self.0.lock();
        if repeats.0.is_empty() {
            let shared = Arc::clone(&self.0);
            let close_window = move || {
                std::thread::sleep(WINDOW);
                let summaries = std::mem::take(&mut *shared.lock()).summaries();
                summaries
                    .iter()
                    .for_each(|line| tracing::warn!(target: SUMMARY, "{line}"));
            };
            if std::thread::Builder::new()
                .name("log-summary".into())
                .spawn(close_window)
                .is_err()
            {
                return true;
            }
        }
        repeats.note(event.metadata().callsite(), text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_warning_is_shown_thrice_and_then_counted() {
        let summariser = Summariser::default();
        let repeats = Arc::clone(&summariser.0);
        let file = tempfile::NamedTempFile::new().unwrap();
        let lines = tracing_subscriber::fmt::layer().with_writer(Arc::new(file.reopen().unwrap()));
        tracing::subscriber::with_default(
            tracing_subscriber::registry().with(lines).with(summariser),
            || {
                for n in 0..100 {
                    tracing::warn!("the same");
                    tracing::error!("number {n}");
                    tracing::info!("no warning");
                }
            },
        );
        let shown = std::fs::read_to_string(file).unwrap();
        assert_eq!(
            ["the same", "number", "no warning"].map(|text| shown.matches(text).count()),
            [3, 30, 100]
        );
        let mut summaries = std::mem::take(&mut *repeats.lock()).summaries();
        summaries.sort();
        assert_eq!(
            summaries,
            [
                "70 more in 30 s like: number 99",
                "97 more times in 30 s: the same"
            ]
        );
    }
}
