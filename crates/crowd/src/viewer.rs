//! A client that plays HLS (RFC 8216), and notes when its picture would stand still.

use std::time::Duration;

use ringcdn_rules::Url;

use crate::PlannedRequest;
use crate::client::{Client, Extras};
use crate::playback::Playback;

/// A player starts this many segments behind the live edge, and keeps about as many ahead of
/// itself.
const SEGMENTS_AHEAD: usize = 3;
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The audience arrives within this time, or the first quarter of the run.
const ARRIVAL: Duration = Duration::from_secs(2);

#[derive(Debug, Default, PartialEq)]
struct Playlist<'a> {
    renditions: Vec<&'a str>,
    initialisation: Option<&'a str>,
    segments: Vec<Segment<'a>>,
    target: Duration,
    has_ended: bool,
}

#[derive(Debug, PartialEq)]
struct Segment<'a> {
    number: u64,
    reference: &'a str,
    length: Duration,
    range: Option<String>,
}

fn parse(text: &str) -> Playlist<'_> {
    let seconds = |text: &str| {
        Duration::from_secs_f64(
            text.trim()
                .parse()
                .ok()
                .filter(|it| (0.0..86_400.0).contains(it))
                .unwrap_or(0.0),
        )
    };
    let mut playlist = Playlist::default();
    let mut number = 0u64;
    let mut length = Duration::ZERO;
    let mut range = None;
    let mut offset = 0u64;
    let mut is_rendition = false;
    for line in text
        .lines()
        .map(str::trim)
        .skip(1)
        .filter(|line| !line.is_empty())
    {
        match line.split_once(':').unwrap_or((line, "")) {
            ("#EXT-X-STREAM-INF", _) => is_rendition = true,
            ("#EXT-X-TARGETDURATION", value) => playlist.target = seconds(value),
            ("#EXT-X-MEDIA-SEQUENCE", value) => number = value.parse().unwrap_or(0),
            ("#EXT-X-MAP", value) if !value.contains("BYTERANGE") => {
                playlist.initialisation = value.split('"').nth(1)
            }
            ("#EXT-X-ENDLIST", _) => playlist.has_ended = true,
            ("#EXTINF", value) => length = seconds(value.split(',').next().unwrap_or_default()),
            ("#EXT-X-BYTERANGE", value) => {
                let (size, start) = value.split_once('@').unwrap_or((value, ""));
                let start = start.parse().unwrap_or(offset);
                offset = start.saturating_add(size.parse().unwrap_or(1));
                range = Some(format!("bytes={start}-{}", offset.saturating_sub(1)));
            }
            _ if line.starts_with('#') => {}
            _ if std::mem::take(&mut is_rendition) => playlist.renditions.push(line),
            _ => {
                playlist.segments.push(Segment {
                    number,
                    reference: line,
                    length,
                    range: range.take(),
                });
                number = number.saturating_add(1);
            }
        }
    }
    playlist
}

/// Plays until the end of the run. The viewers take the renditions in turn.
pub(crate) async fn watch(client: &mut Client, number: usize, mut url: Url) -> Playback {
    let shared = std::sync::Arc::clone(&client.shared);
    let end = shared.plan.duration;
    let now = || shared.start.elapsed();
    let on_site =
        |base: &Url, reference: &str| base.join(reference).ok()?.on_site(&shared.config).ok();
    let mut due = ARRIVAL
        .min(end / 4)
        .mul_f64(number as f64 / shared.plan.clients as f64);
    let mut playback = Playback::default();
    let mut next = None;
    let mut is_initialised = false;
    let mut has_chosen = false;
    while due < end && shared.has_requests_left() {
        let text = client
            .planned_request(
                &PlannedRequest::get(due, url.clone()),
                Extras {
                    is_playlist: true,
                    range: None,
                },
            )
            .await;
        let text = String::from_utf8_lossy(text.as_deref().unwrap_or_default());
        let playlist = parse(&text);
        if let Some(rendition) = playlist.renditions.iter().cycle().nth(number)
            && !has_chosen
        {
            url = on_site(&url, rendition).unwrap_or(url);
            due = now();
            has_chosen = true;
            continue;
        }
        if let Some(start) = playlist
            .initialisation
            .filter(|_| !is_initialised)
            .and_then(|it| on_site(&url, it))
        {
            is_initialised = client
                .planned_request(&PlannedRequest::get(now(), start), Extras::default())
                .await
                .is_some();
        }
        let first = if playlist.has_ended {
            0
        } else {
            playlist.segments.len().saturating_sub(SEGMENTS_AHEAD)
        };
        let before = next;
        let wanted = next.or(playlist.segments.get(first).map(|segment| segment.number));
        for segment in playlist
            .segments
            .iter()
            .filter(|segment| Some(segment.number) >= wanted)
        {
            let at = playback
                .runs_dry_at
                .unwrap_or_default()
                .saturating_sub(playlist.target * SEGMENTS_AHEAD as u32)
                .max(now());
            let Some(place) =
                on_site(&url, segment.reference).filter(|_| at < end && shared.has_requests_left())
            else {
                break;
            };
            if client
                .planned_request(
                    &PlannedRequest::get(at, place),
                    Extras {
                        range: segment.range.as_deref(),
                        is_playlist: false,
                    },
                )
                .await
                .is_none()
            {
                break;
            }
            playback.add(now().min(end), segment.length);
            next = Some(segment.number.saturating_add(1));
        }
        if playlist.has_ended && next > playlist.segments.last().map(|last| last.number) {
            return playback;
        }
        // RFC 8216 §6.3.4: half as long after a playlist with nothing new.
        let pause = if next == before {
            playlist.target / 2
        } else {
            playlist.target
        };
        due = (due + pause.max(MIN_POLL_INTERVAL)).max(now());
    }
    playback.note_time(end);
    playback
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_is_the_time_for_which_the_buffer_was_dry() {
        let mut playback = Playback::default();
        for arrival in [1, 2, 4, 10, 11] {
            playback.add(Duration::from_secs(arrival), Duration::from_secs(2));
        }
        playback.note_time(Duration::from_secs(15));
        assert_eq!(
            (playback.stalls, playback.stalled_for),
            (2, Duration::from_secs(3 + 1))
        );
    }

    #[test]
    fn segments_have_their_numbers_and_byte_ranges() {
        let playlist = parse(
            "#EXTM3U\r\n#EXT-X-MEDIA-SEQUENCE:7\n#EXTINF:1.5,\n#EXT-X-BYTERANGE:10@5\na.ts\n#EXTINF:nan\n#EXT-X-BYTERANGE:20\nhttp://b/a.ts\n",
        );
        let segments: Vec<_> = playlist
            .segments
            .iter()
            .map(|it| {
                (
                    it.number,
                    it.reference,
                    it.length.as_millis(),
                    it.range.as_deref(),
                )
            })
            .collect();
        assert_eq!(
            segments,
            [
                (7, "a.ts", 1500, Some("bytes=5-14")),
                (8, "http://b/a.ts", 0, Some("bytes=15-34"))
            ]
        );
    }
}
