//! Just enough of the MP4 format (ISO/IEC 14496-12) to loop the clip that `clip/make.sh` makes.
//!
//! It reads only that embedded clip, never input, so a surprise in it is a bug and panics.

use bytes::{Buf, BufMut, Bytes};

const TIMESCALE: u64 = 25_000;
const FRAME_RATE: u64 = 25;
pub(crate) const FRAGMENT_SECONDS: u64 = 2;
const FRAGMENT_FRAMES: u64 = FRAME_RATE * FRAGMENT_SECONDS;

/// A fragmented MP4 with one video track.
pub(crate) struct Clip {
    /// `ftyp` and `moov`.
    pub(crate) init: &'static [u8],
    /// A `moof` and its `mdat` each.
    pub(crate) fragments: Vec<&'static [u8]>,
}

/// The boxes in `bytes`, each with its 8-byte header.
fn boxes(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        bytes.split_off(..u32::from_be_bytes(*bytes.first_chunk()?) as usize)
    })
}

/// The content of the box at `path`.
fn find<'a>(bytes: &'a [u8], path: &[&[u8; 4]]) -> &'a [u8] {
    path.iter().fold(bytes, |bytes, kind| {
        &boxes(bytes)
            .find(|found| found[4..8] == **kind)
            .expect("the clip has this box")[8..]
    })
}

fn make_box(kind: &[u8], content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32 + 8).to_be_bytes(), kind, content].concat()
}

/// A box of version 0 that holds these numbers.
fn table(kind: &[u8], numbers: impl IntoIterator<Item = u64>) -> Vec<u8> {
    let content: Vec<u8> = [0]
        .into_iter()
        .chain(numbers)
        .flat_map(|number| (number as u32).to_be_bytes())
        .collect();
    make_box(kind, &content)
}

impl Clip {
    pub(crate) fn parse(mut file: &'static [u8]) -> Self {
        let mut pair = || {
            file.split_off(..boxes(file).take(2).map(<[u8]>::len).sum())
                .filter(|pair| !pair.is_empty())
        };
        Self {
            init: pair().expect("the clip has a header"),
            fragments: std::iter::from_fn(pair).collect(),
        }
    }

    /// Fragment `number` of the endless loop: one of the clip's, moved to its time.
    pub(crate) fn fragment(&self, number: u64) -> Bytes {
        let original = self.fragments[number as usize % self.fragments.len()];
        let after_version =
            |path| find(original, path).as_ptr().addr() - original.as_ptr().addr() + 4;
        let mut fragment = original.to_vec();
        (&mut fragment[after_version(&[b"moof", b"mfhd"])..]).put_u32(number as u32 + 1);
        (&mut fragment[after_version(&[b"moof", b"traf", b"tfdt"])..])
            .put_u64(number * FRAGMENT_SECONDS * TIMESCALE);
        fragment.into()
    }

    /// An ordinary MP4 that plays the clip `times` times: its header, and the frames of one pass.
    pub(crate) fn plain(&self, times: u64) -> (Bytes, Bytes) {
        let frames: Vec<u8> = self
            .fragments
            .iter()
            .flat_map(|fragment| find(fragment, &[b"mdat"]))
            .copied()
            .collect();
        let sizes: Vec<u64> = self
            .fragments
            .iter()
            .flat_map(|fragment| frame_sizes(fragment))
            .collect();
        let count = sizes.len() as u64 * times;
        let header = |frames_at: u64| {
            let tables = [
                table(b"stts", [1, count, TIMESCALE / FRAME_RATE]),
                table(
                    b"stss",
                    [count / FRAGMENT_FRAMES]
                        .into_iter()
                        .chain((1..=count).step_by(FRAGMENT_FRAMES as usize)),
                ),
                table(b"stsc", [1, 1, sizes.len() as u64, 1]),
                table(
                    b"stsz",
                    [0, count]
                        .into_iter()
                        .chain(sizes.iter().copied().cycle().take(count as usize)),
                ),
                table(
                    b"stco",
                    [times]
                        .into_iter()
                        .chain((0..times).map(|pass| frames_at + pass * frames.len() as u64)),
                ),
            ];
            let mdat = (8 + times as u32 * frames.len() as u32).to_be_bytes();
            let boxes = with_tables(
                find(self.init, &[b"moov"]),
                count / FRAME_RATE,
                &tables.concat(),
            );
            [
                &make_box(b"ftyp", b"isom\0\0\x02\0isomavc1mp41")[..],
                &make_box(b"moov", &boxes),
                &mdat,
                b"mdat",
            ]
            .concat()
        };
        // The header says where the frames begin, which is where it ends.
        (header(header(0).len() as u64).into(), frames.into())
    }
}

fn frame_sizes(fragment: &[u8]) -> Vec<u64> {
    let mut run = find(fragment, &[b"moof", b"traf", b"trun"]);
    let flags = run.get_u32();
    let count = run.get_u32();
    assert_eq!(
        flags, 0x205,
        "the run has a data offset, flags for the first frame and a size for each"
    );
    run.advance(8);
    (0..count).map(|_| run.get_u32().into()).collect()
}

/// The boxes of a fragmented movie's header, as those of a plain one that is `seconds` long.
fn with_tables(content: &[u8], seconds: u64, tables: &[u8]) -> Vec<u8> {
    const MOVIE_TIMESCALE: u64 = 1000;
    let rewrite = |old: &[u8]| {
        let kind = &old[4..8];
        let content = &old[8..];
        let with_duration = |at: usize, timescale: u64| {
            let mut content = content.to_vec();
            (&mut content[at..]).put_u32((seconds * timescale) as u32);
            make_box(kind, &content)
        };
        match kind {
            b"trak" | b"mdia" | b"minf" => make_box(kind, &with_tables(content, seconds, tables)),
            b"stbl" => make_box(
                kind,
                &[&make_box(b"stsd", find(content, &[b"stsd"])), tables].concat(),
            ),
            b"mvhd" => with_duration(16, MOVIE_TIMESCALE),
            b"tkhd" => with_duration(20, MOVIE_TIMESCALE),
            b"mdhd" => with_duration(16, TIMESCALE),
            b"mvex" => Vec::new(),
            _ => old.to_vec(),
        }
    };
    boxes(content).flat_map(rewrite).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIP: &[u8] = include_bytes!("../clip/180p.mp4");

    #[test]
    fn a_looped_fragment_differs_only_in_its_number_and_time() {
        let clip = Clip::parse(CLIP);
        assert_eq!(clip.fragments.len(), 10);
        assert_eq!(clip.fragment(3), clip.fragments[3]);
        let later = clip.fragment(13);
        assert_eq!(
            (&find(&later, &[b"moof", b"traf", b"tfdt"])[4..]).get_u64(),
            26 * TIMESCALE
        );
        assert_eq!(
            find(&later, &[b"mdat"]),
            find(clip.fragments[3], &[b"mdat"])
        );
    }

    #[test]
    fn the_plain_movie_indexes_all_its_frames() {
        let (header, frames) = Clip::parse(CLIP).plain(3);
        let file = [&header[..], &frames, &frames, &frames].concat();
        assert_eq!(boxes(&file).map(<[u8]>::len).sum::<usize>(), file.len());
        let tables = find(&file, &[b"moov", b"trak", b"mdia", b"minf", b"stbl"]);
        let sizes = find(tables, &[b"stsz"])[12..]
            .chunks(4)
            .map(|mut size| size.get_u32() as usize);
        assert_eq!(sizes.sum::<usize>(), 3 * frames.len());
        assert_eq!(
            (&find(tables, &[b"stco"])[8..]).get_u32() as usize,
            header.len()
        );
    }
}
