//! Keys from a file of URLs.

use std::collections::HashMap;
use std::path::Path;

use ringcdn_config::Config;
use ringcdn_lab::placement::MAX_KEYS;
use ringcdn_rules::Url;

use crate::{Usage, lists};

fn key(text: &str, config: Option<&Config>) -> anyhow::Result<String> {
    let url = Url::parse(text)?;
    Ok(match config {
        Some(config) => url.target(config)?.key().to_string(),
        None => url.to_string(),
    })
}

/// Each key once, the most often listed first. With a topology they are the keys that its nodes
/// would use.
pub(super) fn from(file: &Path, config: Option<&Config>) -> Result<Vec<String>, Usage> {
    struct Listed {
        first: usize,
        times: usize,
    }
    let mut listed = HashMap::new();
    for (first, item) in lists::items(&[], &[file.to_owned()])?
        .into_iter()
        .enumerate()
    {
        let key = key(&item.text, config)
            .map_err(|error| Usage(format!("{}: {error}", item.place.unwrap_or_default())));
        listed
            .entry(key?)
            .or_insert(Listed { first, times: 0 })
            .times += 1;
    }
    if listed.len() > MAX_KEYS {
        return Err(Usage(format!(
            "{} lists more keys than the limit of {MAX_KEYS}",
            file.display()
        )));
    }
    let mut keys: Vec<_> = listed.into_iter().collect();
    keys.sort_unstable_by_key(|(_, listed)| (std::cmp::Reverse(listed.times), listed.first));
    Ok(keys.into_iter().map(|(key, _)| key).collect())
}
