//! The clip as HLS on demand, as live HLS and as a plain MP4.

use std::fmt::Write;
use std::ops::Range;
use std::time::Duration;

use crate::FOR_A_DAY;
use crate::file::{File, Source};
use crate::mp4::{Clip, FRAGMENT_SECONDS};

const PLAYLIST: &str = "application/vnd.apple.mpegurl";
const ON_DEMAND_SEGMENTS: u64 = 30;
/// The segments in the live playlist.
const LIVE_WINDOW: u64 = 6;
/// Ten minutes, which is several stripes.
const MOVIE_PASSES: u64 = 30;

struct Rendition {
    height: u64,
    clip: Clip,
}

pub(crate) struct Video {
    renditions: [Rendition; 3],
    movie: Source,
}

impl Video {
    pub(crate) fn load() -> Self {
        let files: [(u64, &[u8]); 3] = [
            (180, include_bytes!("../clip/180p.mp4")),
            (360, include_bytes!("../clip/360p.mp4")),
            (720, include_bytes!("../clip/720p.mp4")),
        ];
        let renditions = files.map(|(height, file)| Rendition {
            height,
            clip: Clip::parse(file),
        });
        let (start, again) = renditions[2].clip.plain(MOVIE_PASSES);
        Self {
            renditions,
            movie: Source::Looped {
                start,
                again,
                times: MOVIE_PASSES,
            },
        }
    }

    /// `path` is what follows `/video/`, and `on_air` is how long the live stream has run.
    pub(crate) fn find(&self, path: &[&str], on_air: Duration) -> Option<File> {
        let text = |cache_control, text: String| {
            File::new(PLAYLIST, cache_control, Source::Bytes(text.into()))
        };
        let media = |source| File::new("video/mp4", FOR_A_DAY, source);
        let live_end = LIVE_WINDOW + on_air.as_secs() / FRAGMENT_SECONDS;
        let (is_live, rendition, name) = match *path {
            ["movie.mp4"] => return Some(media(self.movie.clone())),
            ["vod" | "live", "master.m3u8"] => return Some(text(FOR_A_DAY, self.master())),
            [stream @ ("vod" | "live"), rendition, name] => (stream == "live", rendition, name),
            _ => return None,
        };
        let clip = &self
            .renditions
            .iter()
            .find(|it| format!("{}p", it.height) == rendition)?
            .clip;
        Some(match name {
            "init.mp4" => media(Source::Bytes(clip.init.into())),
            "index.m3u8" if is_live => text(
                "public, max-age=1",
                playlist(live_end - LIVE_WINDOW..live_end, true),
            ),
            "index.m3u8" => text(FOR_A_DAY, playlist(0..ON_DEMAND_SEGMENTS, false)),
            _ => {
                let end = if is_live {
                    live_end
                } else {
                    ON_DEMAND_SEGMENTS
                };
                media(Source::Bytes(
                    clip.fragment(
                        name.strip_suffix(".m4s")?
                            .parse()
                            .ok()
                            .filter(|number| *number < end)?,
                    ),
                ))
            }
        })
    }

    fn master(&self) -> String {
        let mut text = "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-INDEPENDENT-SEGMENTS\n".to_owned();
        for Rendition { height, clip } in &self.renditions {
            let peak = clip
                .fragments
                .iter()
                .map(|fragment| fragment.len() as u64 * 8 / FRAGMENT_SECONDS)
                .max()
                .unwrap_or(0);
            let attributes = format!(
                "BANDWIDTH={peak},RESOLUTION={}x{height},CODECS=\"avc1.4d401f\"",
                height * 16 / 9
            );
            let _ = writeln!(text, "#EXT-X-STREAM-INF:{attributes}\n{height}p/index.m3u8");
        }
        text
    }
}

fn playlist(segments: Range<u64>, is_live: bool) -> String {
    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:7\n#EXT-X-TARGETDURATION:{FRAGMENT_SECONDS}\n#EXT-X-MEDIA-SEQUENCE:{}\n",
        segments.start
    );
    text += if is_live {
        ""
    } else {
        "#EXT-X-PLAYLIST-TYPE:VOD\n"
    };
    text += "#EXT-X-MAP:URI=\"init.mp4\"\n";
    for number in segments {
        let _ = writeln!(text, "#EXTINF:{FRAGMENT_SECONDS}.000,\n{number}.m4s");
    }
    text + if is_live { "" } else { "#EXT-X-ENDLIST\n" }
}
