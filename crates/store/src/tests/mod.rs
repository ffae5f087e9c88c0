mod segments;

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use ringcdn_purge::{Ledger, Purge, Stamp, Tag};
use ringcdn_rules::{CacheKey, Freshness, Scheme, Target, Timestamp, Variant};

use crate::*;

const STAMP: Stamp = Stamp {
    log: 7,
    position: 1,
};

fn label() -> Label {
    Label {
        stamp: STAMP,
        tags: [Tag::new(b"red")].into(),
    }
}

fn key(path: &str) -> CacheKey {
    static CONFIG: LazyLock<ringcdn_config::Config> = LazyLock::new(|| {
        let text = "cluster.secret = 'sixteen-characters-or-more'\n\
            site = { name = 'www', hosts = 'a.test', origin = 'b' }\n\
            region.name = 'eu'\nnode = { name = 'n', ip = '::1', region = 'eu' }";
        ringcdn_config::parse(text, "cdn.toml".as_ref())
            .unwrap()
            .config
    });
    Target::new(CONFIG.site_for("a.test").unwrap(), Scheme::Http, path).key()
}

fn object(language: Option<&str>, content: Content) -> Arc<Object> {
    let mut headers = HeaderMap::new();
    headers.append(header::LINK, HeaderValue::from_static("</a>"));
    headers.append(header::LINK, HeaderValue::from_static("</b>"));
    headers.append(
        "cache-tag",
        HeaderValue::from_str(language.unwrap_or("red")).unwrap(),
    );
    let [lifetime, while_revalidate, if_error] = [60, 5, 3600].map(Duration::from_secs);
    let born = Timestamp::from_millis(1_700_000_000_123);
    let freshness = Freshness {
        born,
        lifetime,
        while_revalidate,
        if_error,
        stale_on_request: true,
        public: language.is_some(),
        is_purged: false,
    };
    let variant = Variant(
        [(
            header::ACCEPT_LANGUAGE,
            language.map(|it| it.as_bytes().into()),
        )]
        .into(),
    );
    let version = Version(0xabc + language.map_or(0, str::len) as u128);
    Object::new(
        Head {
            status: StatusCode::OK,
            fields: Fields::pack(&headers),
            freshness,
            variant,
            version,
            stamp: STAMP,
        },
        content,
    )
}

fn open(folder: &Path, memory: u64, disk: u64) -> Store {
    let capacity = Capacity {
        memory,
        disk,
        folder: folder.into(),
        variants: 100,
        open_files: 8,
    };
    // The threads of a store that has just been dropped may have the folder a moment longer.
    loop {
        if let Ok(store) = Store::open(&capacity, Ledger::alone(STAMP.log, 10).into()) {
            return store;
        }
        std::thread::yield_now();
    }
}

fn settle(store: &Store) {
    while !store.is_settled() {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let to = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to)
        } else {
            _ = std::fs::copy(entry.path(), to).unwrap()
        }
    }
}

/// What the sample holds: a key with two variants, and the last slice of one of them.
fn sample() -> (CacheKey, [Arc<Object>; 2], SliceKey) {
    let sliced = object(
        None,
        Content::Sliced {
            length: Some(SLICE + 4),
            striped: true,
        },
    );
    let slice = SliceKey::new(
        &key("/sample"),
        sliced.head.version,
        SliceIndex::containing(SLICE),
    );
    (
        key("/sample"),
        [object(Some("de"), Content::Inline("hallo".into())), sliced],
        slice,
    )
}

async fn holds_the_sample(store: &Store) {
    let (key, objects, slice) = sample();
    let loaded = store.load(&key).await.unwrap();
    assert!(
        loaded
            .iter()
            .map(|it| (&it.head, &it.content))
            .eq(objects.iter().map(|it| (&it.head, &it.content))),
        "{loaded:?}"
    );
    store.look_for([slice.clone()].into_iter()).await;
    let Some(Slice::File { file, length: 4 }) = store.slice(&slice, true).await else {
        panic!("the slice is missing")
    };
    let mut bytes = [0; 4];
    std::os::unix::fs::FileExt::read_exact_at(&*file, &mut bytes, 0).unwrap();
    assert_eq!(&bytes, b"tail");
}

/// Each sample was written by the first release with its format. It must never be written again.
#[tokio::test]
async fn a_folder_of_each_format_opens_whole() {
    for version in ["v1", "v2"] {
        let folder = tempfile::tempdir().unwrap();
        let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("samples");
        copy_folder(&samples.join(version), folder.path());
        let store = open(folder.path(), 1 << 20, 1 << 24);
        holds_the_sample(&store).await;
        if version == "v2" {
            let apart = store.load(&key("/apart")).await.unwrap();
            let lengths: Vec<_> = apart.iter().map(|it| it.length().unwrap()).collect();
            assert_eq!(lengths, [1, 16 << 10]);
            assert!(store.load(&key("/removed")).await.is_none());
        }
    }
}

#[tokio::test]
async fn what_is_put_is_read_back_from_disk() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1 << 20, 1 << 24);
    let (key, objects, slice) = sample();
    objects
        .into_iter()
        .rev()
        .for_each(|object| _ = store.put(&key, object, Holding::Owned));
    settle(&store);
    assert_eq!(
        store
            .put_slice(
                &slice,
                &label(),
                [Bytes::from("tail")].into(),
                Holding::Owned
            )
            .await,
        Kept::OnDisk
    );
    holds_the_sample(&store).await;
}

#[tokio::test]
async fn a_sweep_frees_what_is_purged_and_keeps_the_rest_past_the_logs_reach() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/v1"),
        folder.path(),
    );
    let store = open(folder.path(), 1 << 20, 1 << 24);
    let (sampled, objects, _) = sample();
    store.put(&key("/hot"), Arc::clone(&objects[1]), Holding::Hot);
    store.put(
        &key("/spared"),
        object(Some("fr"), Content::Inline("".into())),
        Holding::Hot,
    );
    store.ledger.issue(&[
        Purge::tag(None, Tag::new(b"red")),
        Purge::tag(None, Tag::new(b"de")).soft(true),
    ]);
    assert!(
        store.get(key("/hot").as_str()).is_none()
            && !store.put(&key("/hot"), Arc::clone(&objects[1]), Holding::Hot)
    );
    store.ledger.issue(&[Purge::url(&key("/other")); 30]);
    while store.ledger.wants_room() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!((store.usage().disk_records, store.usage().objects), (1, 1));
    let left = store.load(&sampled).await.unwrap();
    assert!(
        matches!(&left[..], [only] if only.head.freshness.is_purged && only.content == objects[0].content)
    );
    assert!(store.get(key("/spared").as_str()).is_some());
}

#[tokio::test]
async fn the_disk_follows_removals_and_takes_no_hot_copies() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1 << 20, 1 << 24);
    let (key, objects, _) = sample();
    objects
        .iter()
        .for_each(|object| _ = store.put(&key, Arc::clone(object), Holding::Owned));
    store.remove(&key, Some(objects[0].head.version));
    settle(&store);
    assert_eq!(
        store
            .load(&key)
            .await
            .unwrap()
            .iter()
            .map(|it| &it.head)
            .collect::<Vec<_>>(),
        [&objects[1].head]
    );

    store.put(&key, Arc::clone(&objects[0]), Holding::Hot);
    settle(&store);
    assert!(!store.may_be_on_disk(key.as_str()) && store.get(key.as_str()).is_some());
    store.remove(&key, None);
    assert!(store.get(key.as_str()).is_none());
}

#[tokio::test]
async fn buffers_displace_what_is_stored_and_give_the_room_back() {
    let store = open(Path::new("unused"), 16 << 20, 0);
    let fill = || {
        (0..400).for_each(|n| {
            store.put(
                &key(&format!("/{n}")),
                object(None, Content::Inline(vec![0; 60_000].into())),
                Holding::Owned,
            );
        });
        store.usage().objects
    };
    let all = fill();
    let mut lease = store.buffers().lease(0);
    assert!(lease.try_set(8 << 20) && !store.buffers().lease(0).try_set(1));
    assert!(store.usage().objects <= all / 2 + 1 && fill() <= all / 2 + 1);
    let slice = |n| {
        SliceKey::new(
            &key("/large"),
            Version(1),
            SliceIndex::containing(n * SLICE),
        )
    };
    for n in 0..20 {
        store
            .put_slice(
                &slice(n),
                &label(),
                [vec![0; SLICE as usize].into()].into(),
                Holding::Owned,
            )
            .await;
    }
    assert!((0..20).filter(|n| store.has_slice(&slice(*n))).count() <= 8);
    drop(lease);
    fill();
    assert!(store.usage().memory_bytes > 15 << 20);
}

#[tokio::test]
async fn only_the_blocks_that_are_wanted_of_a_slice_are_verified_and_given() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1 << 20, 1 << 24);
    let (_, _, slice) = sample();
    settle(&store);
    let blocks = [vec![7; SLICE as usize].into()].into();
    store
        .put_slice(&slice, &label(), blocks, Holding::Owned)
        .await;
    drop(store);
    let files = segments::files_in(folder.path());
    let file = files.iter().max_by_key(|it| it.metadata().unwrap().len());
    segments::flip_byte(file.unwrap(), 3 * BLOCK);

    let store = open(folder.path(), 1 << 20, 1 << 24);
    settle(&store);
    let part = store.slice_part(&slice, BLOCK + 5..3 * BLOCK, true).await;
    assert!(matches!(part, Some(Slice::File { length, .. }) if length == 3 * BLOCK));
    assert!(
        store
            .slice_part(&slice, 5..3 * BLOCK + 1, true)
            .await
            .is_none()
    );
    assert!(!store.has_slice(&slice));
}

#[tokio::test]
async fn memory_keeps_the_slices_of_a_download_that_cannot_be_fetched_again() {
    let store = open(Path::new("unused"), 8 << 20, 0);
    let put = async |version, number| {
        let index = SliceIndex::containing(number * SLICE);
        let slice = SliceKey::new(&key("/large"), Version(version), index);
        let blocks = [vec![0; SLICE as usize].into()].into();
        store
            .put_slice(&slice, &label(), blocks, Holding::Owned)
            .await;
        slice
    };
    let _hold = store.hold(&key("/large"), Version(1), 2 * SLICE);
    let held = [put(1, 0).await, put(1, 1).await];
    for number in 0..40 {
        put(2, number).await;
    }
    assert!(held.iter().all(|slice| store.has_slice(slice)));
}

#[test]
fn a_slices_key_is_written_as_the_first_release_wrote_it() {
    for number in [0, 0xf, 0x10, 0xabc, u128::MAX] {
        let slice = SliceKey::under("k", Version(number), SliceIndex::containing(12 * SLICE));
        assert_eq!(slice.as_str(), format!("k {number:x} 12"));
    }
}

#[test]
fn a_key_is_hot_while_it_is_asked_for_repeatedly() {
    let popularity = Popularity::default();
    let at = |seconds: i64| Timestamp::from_millis(seconds * 1000);
    for (second, is_hot) in [(100, false), (101, false), (102, true), (200, false)] {
        popularity.note("a", at(second));
        assert_eq!(popularity.is_hot("a", at(second)), is_hot, "{second}");
    }
    assert!(!popularity.is_hot("b", at(200)));
}
