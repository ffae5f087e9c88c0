//! Walks a parsed file, converts its values and collects what is wrong with them.
//!
//! A failed conversion records a mistake and gives `None`, so that reading goes on and one run
//! reports everything.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::time::Duration;

use http::StatusCode;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub(crate) use crate::problem::Problem;
use crate::surroundings::Surroundings;
use crate::{Finding, Reading, units};

/// A value and the line that it stands on.
#[derive(Clone, Debug)]
pub(crate) struct At<T> {
    pub(crate) value: T,
    pub(crate) line: usize,
}

/// Everything found in one file so far.
pub(crate) struct Report {
    path: PathBuf,
    pub(crate) surroundings: Surroundings,
    line_starts: Vec<usize>,
    /// After a syntax error, a key may be missing only because its line could not be parsed.
    pub(crate) syntax_is_broken: Cell<bool>,
    pub(crate) mistakes: RefCell<Vec<Finding>>,
    pub(crate) warnings: RefCell<Vec<Finding>>,
    pub(crate) readings: RefCell<Vec<Reading>>,
}

impl Report {
    pub(crate) fn new(path: &Path, text: &str, surroundings: Surroundings) -> Self {
        Self {
            path: path.to_owned(),
            surroundings,
            line_starts: [0]
                .into_iter()
                .chain(text.match_indices('\n').map(|(at, _)| at + 1))
                .collect(),
            syntax_is_broken: Cell::new(false),
            mistakes: RefCell::default(),
            warnings: RefCell::default(),
            readings: RefCell::default(),
        }
    }

    pub(crate) fn line_of(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= offset)
    }

    /// Resolves a path that the file gives relative to itself.
    pub(crate) fn beside_file(&self, relative: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(relative)
    }

    /// Reads a file that goes with the topology wherever that is applied.
    pub(crate) fn read_file(&self, name: &str) -> std::io::Result<Vec<u8>> {
        self.surroundings.read(name, &self.beside_file(name))
    }

    pub(crate) fn mistake(&self, line: usize, cause: impl Into<String>, fix: impl Into<String>) {
        self.mistakes
            .borrow_mut()
            .push(self.finding(line, cause.into(), fix.into()));
    }

    pub(crate) fn missing(&self, line: usize, cause: impl Into<String>, fix: impl Into<String>) {
        if !self.syntax_is_broken.get() {
            self.mistake(line, cause, fix);
        }
    }

    pub(crate) fn warn(&self, line: usize, cause: impl Into<String>, fix: impl Into<String>) {
        self.warnings
            .borrow_mut()
            .push(self.finding(line, cause.into(), fix.into()));
    }

    fn finding(&self, line: usize, cause: String, fix: String) -> Finding {
        Finding {
            file: self.path.clone(),
            line: Some(line),
            cause,
            fix,
        }
    }
}

/// `Did you mean "core"?`, if one of `known` is close to `word`.
pub(crate) fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let word = word.to_lowercase();
    let distances = known
        .into_iter()
        .map(|k| (strsim::damerau_levenshtein(&word, &k.to_lowercase()), k));
    let (distance, best) = distances.min()?;
    if distance <= (best.len() / 3).max(1) {
        Some(format!("Did you mean {best:?}?"))
    } else {
        None
    }
}

/// For a key such as `ttl`, which is one word of some of the `known`, or has one of them as a word.
fn suggest_by_part(key: &str, known: &[&str]) -> Option<String> {
    const MAX_SUGGESTIONS: usize = 4;
    let key = format!("_{}_", key.to_lowercase().replace('-', "_"));
    let mut related = Vec::new();
    for other in known {
        let padded = format!("_{other}_");
        let is_twin = other.ends_with("_file") || other.ends_with("_env");
        if !is_twin && (padded.contains(&key) || key.contains(&padded)) {
            related.push(format!("{other:?}"));
        }
    }
    if related.is_empty() || related.len() > MAX_SUGGESTIONS {
        return None;
    }
    Some(format!("Did you mean {}?", related.join(" or ")))
}

/// One table of the file. It remembers which keys were asked for, and reports the others when
/// dropped.
pub(crate) struct Table<'a> {
    pub(crate) report: &'a Report,
    pub(crate) line: usize,
    title: &'static str,
    entries: Option<&'a DeTable<'a>>,
    known: RefCell<Vec<&'static str>>,
}

impl<'a> Table<'a> {
    pub(crate) fn new(
        report: &'a Report,
        title: &'static str,
        line: usize,
        entries: Option<&'a DeTable<'a>>,
    ) -> Self {
        Self {
            report,
            line,
            title,
            entries,
            known: RefCell::default(),
        }
    }

    pub(crate) fn get(&self, key: &'static str) -> Option<Value<'a>> {
        if !self.known.borrow().contains(&key) {
            self.known.borrow_mut().push(key);
        }
        Some(Value::new(self.report, key, self.entries?.get(key)?))
    }

    /// `example` is a value to show in the fix.
    pub(crate) fn require(&self, key: &'static str, example: &str) -> Option<Value<'a>> {
        let value = self.get(key);
        if value.is_none() {
            self.report.missing(
                self.line,
                format!("{} has no {key}", self.title),
                format!("Add one: {key} = {example}"),
            );
        }
        value
    }

    /// The section under `key`, which is empty if the file has none.
    pub(crate) fn section(&self, key: &'static str, title: &'static str) -> Table<'a> {
        let mut sections = self.sections(key, title).into_iter();
        let first = sections.next();
        for again in sections {
            self.report.mistake(
                again.line,
                format!("{title} is there twice"),
                "Merge the two.",
            );
            again.skip();
        }
        first.unwrap_or_else(|| Table::new(self.report, title, 1, None))
    }

    /// The sections under `key`, whether written `[[key]]` or, for a single one, `[key]`.
    pub(crate) fn sections(&self, key: &'static str, title: &'static str) -> Vec<Table<'a>> {
        let table = |item: Value<'a>| match item.raw {
            DeValue::Table(entries) => {
                Some(Table::new(self.report, title, item.line, Some(entries)))
            }
            _ => item.refuse(Problem::new(
                "is not a section",
                format!("Start it with a line {title}."),
            )),
        };
        self.list(key).into_iter().filter_map(table).collect()
    }

    /// The table under `key`, if there is one. `example` is a value to show in the fix.
    pub(crate) fn inline(&self, key: &'static str, example: &str) -> Option<Table<'a>> {
        let value = self.get(key)?;
        match value.raw {
            DeValue::Table(entries) => {
                Some(Table::new(self.report, key, value.line, Some(entries)))
            }
            _ => {
                let problem = Problem::new("is not a table", format!("Write it like {example}."));
                value.refuse(problem.withholding_value())
            }
        }
    }

    /// The items of a list that must not be empty.
    pub(crate) fn required_items(&self, key: &'static str, example: &str) -> Vec<Value<'a>> {
        let Some(value) = self.require(key, example) else {
            return Vec::new();
        };
        let items = value.items();
        if items.is_empty() {
            value.refuse::<()>(Problem::new(
                "is empty",
                format!("Give at least one: {key} = {example}"),
            ));
        }
        items
    }

    /// The items under `key` that `convert` accepts, if the table has that key.
    pub(crate) fn read_list<T>(
        &self,
        key: &'static str,
        convert: impl Fn(&str) -> Result<T, Problem>,
    ) -> Option<Vec<T>> {
        let items = self.get(key)?.items().into_iter();
        Some(items.filter_map(|item| item.read(&convert)).collect())
    }

    pub(crate) fn list(&self, key: &'static str) -> Vec<Value<'a>> {
        self.get(key).map(|value| value.items()).unwrap_or_default()
    }

    fn skip(mut self) {
        self.entries = None;
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let known = self.known.get_mut();
        for key in self.entries.into_iter().flat_map(|entries| entries.keys()) {
            let name: &str = key.get_ref();
            if !known.contains(&name) {
                let suggestion = suggest(name, known.iter().copied());
                let fix = suggestion
                    .or_else(|| suggest_by_part(name, known))
                    .unwrap_or_else(|| {
                        format!(
                            "Remove it or move it; the keys here are {}.",
                            known.join(", ")
                        )
                    });
                let line = self.report.line_of(key.span().start);
                self.report
                    .mistake(line, format!("unknown key {name:?} in {}", self.title), fix);
            }
        }
    }
}

/// One value of the file.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    pub(crate) line: usize,
    pub(crate) key: &'a str,
    pub(crate) report: &'a Report,
    raw: &'a DeValue<'a>,
}

impl<'a> Value<'a> {
    fn new(report: &'a Report, key: &'a str, raw: &'a Spanned<DeValue<'a>>) -> Self {
        Self {
            line: report.line_of(raw.span().start),
            key,
            report,
            raw: raw.get_ref(),
        }
    }

    /// The items of a list. A single value counts as a list of one.
    pub(crate) fn items(self) -> Vec<Self> {
        match self.raw {
            DeValue::Array(items) => items
                .iter()
                .map(|item| Self::new(self.report, self.key, item))
                .collect(),
            _ => vec![self],
        }
    }

    /// The entries of a table whose keys are the author's to choose.
    pub(crate) fn entries(self, example: &str) -> Vec<Self> {
        match self.raw {
            DeValue::Table(table) => table
                .iter()
                .map(|(k, v)| Self::new(self.report, k.get_ref(), v))
                .collect(),
            _ => {
                let problem = Problem::new("is not a table", format!("Write it like {example}."));
                self.refuse(problem.withholding_value()).unwrap_or_default()
            }
        }
    }

    pub(crate) fn is_table(self) -> bool {
        self.raw.is_table()
    }

    /// Any plain value as text, so that `80` and `"80"` read the same.
    fn scalar(self) -> Option<String> {
        match self.raw {
            DeValue::String(text) => Some(text.trim().to_owned()),
            DeValue::Integer(n) => i128::from_str_radix(n.as_str(), n.radix())
                .ok()
                .map(|n| n.to_string()),
            DeValue::Float(n) => Some(n.as_str().to_owned()),
            DeValue::Boolean(flag) => Some(flag.to_string()),
            DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
        }
    }

    pub(crate) fn refuse<T>(self, problem: Problem) -> Option<T> {
        let subject = match self.scalar().filter(|_| problem.show_value) {
            Some(text) if self.raw.is_str() => format!("{} {text:?}", self.key),
            Some(text) => format!("{} {text}", self.key),
            None => self.key.to_owned(),
        };
        self.report.mistake(
            self.line,
            format!("{subject} {}", problem.cause),
            problem.fix,
        );
        None
    }

    pub(crate) fn read<T>(self, convert: impl FnOnce(&str) -> Result<T, Problem>) -> Option<T> {
        let converted = match self.scalar() {
            Some(text) if text.contains('\u{fffd}') => Err(Problem::new(
                "is in an unknown encoding",
                "Save the file as UTF-8.",
            )
            .withholding_value()),
            Some(text) => convert(&text),
            None => Err(Problem::new(
                format!("cannot be a TOML {}", self.raw.type_str()),
                "Give it one plain value.",
            )),
        };
        converted.map_or_else(|problem| self.refuse(problem), Some)
    }

    pub(crate) fn located<T>(
        self,
        convert: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Option<At<T>> {
        self.read(convert).map(|value| At {
            value,
            line: self.line,
        })
    }

    pub(crate) fn text(self) -> Option<String> {
        self.read(|text| Ok(text.to_owned()))
    }

    /// A string with the spaces and line breaks at its ends.
    pub(crate) fn untrimmed_text(self) -> Option<String> {
        let trimmed = self.text()?;
        Some(self.raw.as_str().map_or(trimmed, str::to_owned))
    }

    /// The name of a file of certificates or keys.
    pub(crate) fn pem_path(self) -> Option<PathBuf> {
        self.read(|text| {
            if text.contains("-----") || text.contains('\n') {
                let fix = "Put that text in a file of its own, and give the file's path.";
                return Err(Problem::new("is the content of a PEM file", fix).withholding_value());
            }
            let path = self.report.beside_file(text);
            let located = self.report.surroundings.locate(text, path);
            located.map_err(|error| {
                Problem::new(format!("cannot be read: {error}"), "Apply the file again.")
            })
        })
    }

    /// Whether it is that word, in any letter case.
    pub(crate) fn is_word(self, word: &str) -> bool {
        self.scalar()
            .is_some_and(|it| it.eq_ignore_ascii_case(word))
    }

    /// Whether it is `false`, by which a rule turns off what it would have from its site.
    pub(crate) fn is_off(self) -> bool {
        self.raw.as_bool() == Some(false)
    }

    pub(crate) fn status(self, least: u16, most: u16) -> Option<StatusCode> {
        StatusCode::from_u16(self.count(least.into(), most.into())? as u16).ok()
    }

    pub(crate) fn flag(self) -> Option<bool> {
        self.read(|text| match text.to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(Problem::new(
                "is neither true nor false",
                "Write true or false.",
            )),
        })
    }

    pub(crate) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Option<T> {
        self.read(|text| {
            let found = choices
                .iter()
                .find(|(word, _)| word.eq_ignore_ascii_case(text));
            found.map(|(_, choice)| *choice).ok_or_else(|| {
                let words: Vec<String> = choices
                    .iter()
                    .map(|(word, _)| format!("{word:?}"))
                    .collect();
                Problem::new(
                    "is not one of the choices",
                    format!("Write {}.", words.join(" or ")),
                )
            })
        })
    }

    pub(crate) fn count(self, least: usize, most: usize) -> Option<usize> {
        self.read(|text| {
            text.trim_end_matches(".0")
                .parse()
                .ok()
                .filter(|n| (least..=most).contains(n))
                .ok_or_else(|| {
                    Problem::new(
                        "is not a whole number in range",
                        format!("Give one from {least} to {most}."),
                    )
                })
        })
    }

    pub(crate) fn number(self, least: f64, most: f64) -> Option<f64> {
        self.read(|text| {
            let number = text.parse().ok().filter(|n| (least..=most).contains(n));
            number.ok_or_else(|| {
                Problem::new(
                    "is not a number in range",
                    format!("Give one from {least} to {most}."),
                )
            })
        })
    }

    /// A size from `least` to `most`. With `may_be_zero`, 0 is allowed too.
    pub(crate) fn size(self, least: u64, most: u64, may_be_zero: bool) -> Option<u64> {
        let bytes = self.read(|text| match units::size(text, least)? {
            0 if may_be_zero => Ok(0),
            bytes if bytes < least => Err(Problem::new(
                "is too small",
                format!(
                    "Give at least {}.",
                    units::format_size(least.next_power_of_two())
                ),
            )),
            bytes if bytes > most => Err(Problem::new(
                "is too large",
                format!("Give at most {}.", units::format_size(most)),
            )),
            bytes => Ok(bytes),
        })?;
        self.note(format!("{} ({bytes} bytes)", units::format_size(bytes)));
        Some(bytes)
    }

    pub(crate) fn duration(self) -> Option<Duration> {
        let duration = self.read(units::duration)?;
        self.note(units::format_duration(duration));
        Some(duration)
    }

    pub(crate) fn timeout(self) -> Option<Duration> {
        match self.duration()? {
            Duration::ZERO => self.refuse(Problem::new(
                "could mean at once or never",
                "Give a time above zero.",
            )),
            timeout => Some(timeout),
        }
    }

    fn note(self, read_as: String) {
        let written = self.scalar().unwrap_or_default();
        self.report.readings.borrow_mut().push(Reading {
            line: self.line,
            key: self.key.into(),
            written,
            read_as,
        });
    }
}
