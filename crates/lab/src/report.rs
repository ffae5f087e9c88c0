//! Results as tables for a terminal, and as a page.

use ringcdn_page::{Figure, Text, number, table};

/// The results of an experiment, for the terminal or as a page.
pub struct Report {
    pub(crate) title: &'static str,
    /// The result in a sentence.
    pub headline: String,
    /// Its parts.
    pub sections: Vec<Section>,
}

/// One table of a [`Report`], with its plots.
pub struct Section {
    /// Its heading.
    pub title: String,
    /// How to read it, a line each.
    pub notes: Vec<String>,
    /// The first row is the heading.
    pub table: Vec<Vec<String>>,
    pub(crate) figures: Vec<Figure>,
}

/// A heading, and the cell under it for a row.
pub(crate) type Column<R> = (&'static str, fn(&R) -> String);

impl Section {
    pub(crate) fn new<'a, R: 'a>(
        title: impl Into<String>,
        rows: impl IntoIterator<Item = &'a R>,
        columns: &[Column<R>],
    ) -> Self {
        let mut table = vec![
            columns
                .iter()
                .map(|(heading, _)| (*heading).to_owned())
                .collect(),
        ];
        table.extend(
            rows.into_iter()
                .map(|row| columns.iter().map(|(_, cell)| cell(row)).collect()),
        );
        Self {
            title: title.into(),
            notes: Vec::new(),
            table,
            figures: Vec::new(),
        }
    }

    pub(crate) fn note(mut self, note: impl Into<String>) -> Self {
        self.notes.push(note.into());
        self
    }

    pub(crate) fn figures(mut self, figures: impl IntoIterator<Item = Option<Figure>>) -> Self {
        self.figures.extend(figures.into_iter().flatten());
        self
    }
}

impl Report {
    pub(crate) fn new(title: &'static str, headline: String, mut sections: Vec<Section>) -> Self {
        sections.retain(|section| section.table.len() > 1);
        Self {
            title,
            headline,
            sections,
        }
    }

    /// A self-contained HTML page.
    pub fn page(&self) -> String {
        let section = |section: &Section| {
            let title = Text(&section.title);
            let notes = section.notes.join(" ");
            let table = table(&section.table);
            let figures: String = section.figures.iter().map(ToString::to_string).collect();
            let body = match figures.as_str() {
                "" => table,
                _ => format!(
                    "<div class=\"plots\">{figures}</div><details><summary>Table</summary>{table}</details>"
                ),
            };
            format!(
                "<section><h2>{title}</h2><p class=\"quiet\">{}</p>{body}</section>\n",
                Text(&notes)
            )
        };
        let body: String = self.sections.iter().map(section).collect();
        ringcdn_page::page(
            self.title,
            &self.headline,
            &body,
            "Dots are measured, and dashed lines are theory.",
        )
    }
}

/// About three digits.
pub(crate) fn figure(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..0.1 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => number(value.round() as u64),
    }
}

pub(crate) fn percent(fraction: f64) -> String {
    match fraction * 100.0 {
        0.0 => "0%".into(),
        // So that nothing short of all is shown as all.
        nearly @ 99.9..100.0 => format!("{:.2}%", nearly.min(99.99)),
        percent => format!("{}%", figure(percent)),
    }
}

pub(crate) fn count(count: usize) -> String {
    number(count as u64)
}
