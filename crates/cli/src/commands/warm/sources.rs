//! Where the URLs to warm come from: arguments, files and playlists.

use std::path::{Path, PathBuf};

use ringcdn_rules::Url;

use crate::args::Warm;
use crate::lists::{self, Item};

/// Calls `add` for each URL given. A bad one stops all, before anything is fetched.
pub(super) fn each_url(
    args: &Warm,
    mut add: impl FnMut(Url) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (files, urls): (Vec<String>, Vec<String>) = args
        .urls
        .iter()
        .cloned()
        .partition(|arg| Path::new(arg).is_file());
    let files: Vec<PathBuf> = files
        .into_iter()
        .map(PathBuf::from)
        .chain(args.file.clone())
        .collect();
    for Item { text, place } in lists::items(&urls, &files)? {
        let added = Url::parse(&text).map_err(Into::into).and_then(&mut add);
        added.map_err(|error| place.into_iter().fold(error, anyhow::Error::context))?;
    }
    Ok(())
}

/// The references in an HLS playlist (RFC 8216): segments and playlists on lines of their own, and
/// others in `URI` attributes. Keys are left out, since they are rarely for everyone.
pub(super) fn in_playlist(text: &str) -> impl Iterator<Item = &str> {
    let has_uri = |tag: &str| {
        ["#EXT-X-MAP:", "#EXT-X-MEDIA:", "#EXT-X-I-FRAME-STREAM-INF:"]
            .iter()
            .any(|known| tag.starts_with(known))
    };
    let text = Some(text.trim_start_matches('\u{feff}'))
        .filter(|text| text.starts_with("#EXTM3U"))
        .unwrap_or_default();
    text.lines()
        .map(str::trim)
        .filter_map(move |line| match line {
            "" => None,
            tag if tag.starts_with('#') => tag
                .split_once("URI=\"")
                .filter(|_| has_uri(tag))?
                .1
                .split('"')
                .next(),
            reference => Some(reference),
        })
}
