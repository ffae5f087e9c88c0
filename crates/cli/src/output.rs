//! Printing. Results go to stdout and all else to stderr, and a closed pipe is not an error.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::Context;

use crate::Usage;

pub(crate) fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

pub(crate) fn note(text: impl Display) {
    // The line goes out in one write, since the nodes of `up` share this stream.
    let _ = std::io::stderr().write_all(format!("{text}\n").as_bytes());
}

pub(crate) fn json(value: &serde_json::Value) {
    print(format_args!("{value:#}"));
}

/// The file of `--html`. It is opened before a long run, so that a bad path costs none.
pub(crate) struct Page(Option<File>);

impl Page {
    pub(crate) fn create(path: Option<&Path>) -> Result<Self, Usage> {
        let create = |path: &Path| {
            File::create(path)
                .map_err(|error| Usage(format!("cannot write {}: {error}", path.display())))
        };
        path.map(create).transpose().map(Self)
    }

    pub(crate) fn write(self, html: impl FnOnce() -> String) -> anyhow::Result<()> {
        self.0
            .map_or(Ok(()), |mut file| file.write_all(html().as_bytes()))
            .context("cannot write the page")
    }
}

/// Rows in aligned columns.
#[derive(Default)]
pub(crate) struct Table(Vec<Vec<String>>);

impl Table {
    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.0.push(cells.into_iter().map(Into::into).collect());
    }

    /// Prints a table with all columns but the first aligned to the right.
    pub(crate) fn print_figures(rows: &[Vec<String>]) {
        let width = |column: usize| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
        };
        for row in rows {
            let cell = |(column, cell): (usize, &String)| match (column, width(column)) {
                (0, width) => format!("{cell:width$}"),
                (_, width) => format!("{cell:>width$}"),
            };
            print(format_args!(
                "  {}",
                row.iter()
                    .enumerate()
                    .map(cell)
                    .collect::<Vec<_>>()
                    .join("  ")
            ));
        }
    }

    /// The last cell of a row takes any length, and widens no column.
    pub(crate) fn print(&self, indent: &str) {
        let width = |column: usize| {
            let cells = self
                .0
                .iter()
                .filter(|row| column + 1 < row.len())
                .map(|row| row[column].chars().count());
            cells.max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..self.0.iter().map(Vec::len).max().unwrap_or(0))
            .map(width)
            .collect();
        for row in &self.0 {
            let cells: Vec<String> = row
                .iter()
                .zip(&widths)
                .map(|(cell, width)| format!("{cell:width$}"))
                .collect();
            print(format_args!("{indent}{}", cells.join("  ").trim_end()));
        }
    }
}

/// `1 site`, `2 sites`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The first few, and how many more there are.
pub(crate) fn names(all: &[String]) -> String {
    const MAX_NAMED: usize = 12;
    match all.split_at_checked(MAX_NAMED) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", first.join(", "), rest.len())
        }
        _ => all.join(", "),
    }
}

/// Somebody else's text, with nothing in it that a terminal would act on.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}
