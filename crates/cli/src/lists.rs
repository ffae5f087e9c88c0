//! Lists that users give as arguments, in files or on standard input.

use std::path::{Path, PathBuf};

use ringcdn_rules::Url;

use crate::Usage;

pub(crate) struct Item {
    pub(crate) text: String,
    /// Its file and line, unless it was an argument.
    pub(crate) place: Option<String>,
}

/// A file that the user has named, or standard input for `-`.
pub(crate) fn read(file: &Path) -> Result<String, Usage> {
    let text = ringcdn_config::read_text(if file == Path::new("-") {
        Path::new("/dev/stdin")
    } else {
        file
    });
    text.map_err(|error| Usage(format!("cannot read {}: {error}", file.display())))
}

/// `words`, of which `-` stands for standard input, and the lines of `files` without blanks and
/// comments.
pub(crate) fn items(words: &[String], files: &[PathBuf]) -> Result<Vec<Item>, Usage> {
    let (dashes, words): (Vec<_>, Vec<_>) = words.iter().partition(|word| *word == "-");
    let mut items: Vec<Item> = words
        .into_iter()
        .map(|word| Item {
            text: word.clone(),
            place: None,
        })
        .collect();
    for file in dashes
        .into_iter()
        .map(Path::new)
        .chain(files.iter().map(AsRef::as_ref))
    {
        let text = read(file)?;
        let before = items.len();
        let lines = text.lines().map(Url::trim_listed).zip(1..);
        items.extend(
            lines
                .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
                .map(|(line, number)| Item {
                    text: line.to_owned(),
                    place: Some(format!("{}:{number}", file.display())),
                }),
        );
        if let Some(garbled) = items[before..]
            .iter()
            .find(|item| item.text.contains('\u{fffd}'))
        {
            let place = garbled.place.as_deref().unwrap_or_default();
            return Err(Usage(format!(
                "{place}: the line is in an unknown encoding. Save the file as UTF-8."
            )));
        }
        if items.len() == before {
            return Err(Usage(format!("{} lists nothing", file.display())));
        }
    }
    Ok(items)
}
