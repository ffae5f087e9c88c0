//! Reports as one page of tables and plots, with no script and nothing loaded from elsewhere.
//!
//! This crate knows nothing of what is reported.

mod figure;

use std::fmt::{self, Write};

pub use figure::{Axis, Figure};

/// Text that stays text in a page.
pub struct Text<'a>(pub &'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            if "<>&\"'".contains(c) {
                write!(f, "&#{};", c as u32)
            } else {
                f.write_char(c)
            }
        })
    }
}

/// `body` is markup, and the rest is text.
pub fn page(title: &str, headline: &str, body: &str, footnote: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <title>{0}</title><style>{1}</style>\n<h1>{0}</h1><p class=\"quiet\">{2}</p>\n\
         {body}<p class=\"quiet\">{3}</p></html>\n",
        Text(title),
        include_str!("page.css"),
        Text(headline),
        Text(footnote)
    )
}

/// The first row is the heading.
pub fn table(rows: &[Vec<String>]) -> String {
    let row = |(cells, number): (&Vec<String>, usize)| {
        let tag = if number == 0 { "th" } else { "td" };
        let cells: String = cells
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", Text(cell)))
            .collect();
        format!("<tr>{cells}</tr>")
    };
    let rows: String = rows.iter().zip(0..).map(row).collect();
    format!("<div class=\"scroll\" tabindex=\"0\"><table>{rows}</table></div>")
}

/// `1,024`.
pub fn number(count: u64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}
