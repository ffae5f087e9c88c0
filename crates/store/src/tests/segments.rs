//! Small objects on disk, through eviction, restarts, purges and damage.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::*;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

pub(super) fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files_in(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

pub(super) fn flip_byte(path: &Path, at: u64) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[!byte[0]], at).unwrap();
}

fn room_taken(folder: &Path) -> u64 {
    let length = |path: &PathBuf| path.metadata().unwrap().len().next_multiple_of(4 * KIB);
    files_in(folder).iter().map(length).sum()
}

/// An object with a version of its own, whose body is `length` times the byte `mark`.
fn marked(language: Option<&str>, mark: u8, length: u64) -> Arc<Object> {
    let pattern = object(
        language,
        Content::Inline(vec![mark; length as usize].into()),
    );
    let head = Head {
        version: Version::unique(),
        ..pattern.head.clone()
    };
    Object::new(head, pattern.content.clone())
}

fn put(store: &Store, number: u64, mark: u8, length: u64) {
    let key = key(&format!("/{number}"));
    store.put(&key, marked(None, mark, length), Holding::Owned);
}

/// As a request would: from memory or else from disk, and as a hit.
async fn mark_of(store: &Store, number: u64) -> Option<u8> {
    let key = key(&format!("/{number}"));
    let from_disk = || Some(store.get_from_disk(key.as_str())?.variants);
    let variants = match store.get(key.as_str()).or_else(from_disk) {
        Some(variants) => variants,
        None => {
            let variants = store.load(&key).await?;
            store.restore(&key, Arc::clone(&variants));
            variants
        }
    };
    store.note_hit(key.as_str(), &variants[0]);
    let Content::Inline(body) = &variants[0].content else {
        panic!("it was stored inline");
    };
    assert!(body.iter().all(|byte| *byte == body[0]));
    Some(body[0])
}

async fn count_stored(store: &Store, numbers: std::ops::Range<u64>) -> usize {
    let mut count = 0;
    for number in numbers {
        count += usize::from(mark_of(store, number).await.is_some());
    }
    count
}

#[tokio::test]
async fn nothing_replaced_or_removed_comes_back_through_recycling_and_restarts() {
    // The disk mirrors the first memory, and takes what overflows from the second.
    for (seed, memory) in [(1, 128 * KIB), (2, MIB)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let folder = tempfile::tempdir().unwrap();
        let mut latest = HashMap::new();
        let mut hits = 0;
        for _ in 0..5 {
            let store = open(folder.path(), memory, 2 * MIB);
            for step in 0..1500 {
                let limit = random.u64(1..600);
                let number = random.u64(..limit);
                match random.u8(..10) {
                    0 => {
                        store.remove(&key(&format!("/{number}")), None);
                        latest.remove(&number);
                    }
                    1..4 => {
                        put(&store, number, step as u8, random.u64(1..30 * KIB));
                        latest.insert(number, step as u8);
                    }
                    _ => {
                        let mark = mark_of(&store, number).await;
                        assert!(mark.is_none() || mark == latest.get(&number).copied());
                        hits += usize::from(mark.is_some());
                    }
                }
            }
            settle(&store);
            assert!(room_taken(folder.path()) <= 2 * MIB);
        }
        assert!(hits > 100, "{hits}");
    }
}

#[tokio::test]
async fn a_disk_that_is_not_much_larger_than_memory_adds_to_it_and_gets_all_at_the_end() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 4 * MIB, 5 * MIB);
    for number in 0..600 {
        put(&store, number, 1, 30 * KIB);
        if number % 20 == 0 {
            settle(&store);
        }
    }
    settle(&store);
    let usage = store.usage();
    let is_stored = |number: &u64| store.may_have(key(&format!("/{number}")).as_str());
    let stored = (0..600).filter(is_stored).count() as u64;
    assert!(stored * 30 * KIB > 7 * MIB, "{stored}: {usage:?}");

    store.write_back();
    settle(&store);
    drop(store);
    let store = open(folder.path(), 4 * MIB, 5 * MIB);
    assert_eq!(count_stored(&store, 580..600).await, 20);
}

#[tokio::test]
async fn a_new_variant_does_not_write_the_others_again() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 32 * MIB, 1024 * MIB);
    for number in 0..100 {
        let variant = marked(Some(&format!("l{number}")), number, 60 * KIB);
        store.put(&key("/page"), variant, Holding::Owned);
        settle(&store);
    }
    assert!(room_taken(folder.path()) < 7 * MIB);
    let stored = store.get(key("/page").as_str()).unwrap();
    let loaded = store.load(&key("/page")).await.unwrap();
    assert_eq!(loaded.len(), 100);
    assert!(
        loaded
            .iter()
            .zip(&*stored)
            .all(|(a, b)| a.content == b.content)
    );
}

#[tokio::test]
async fn what_is_written_again_and_again_does_not_fill_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 32 * MIB, 16 * MIB);
    for round in 0..40 {
        put(&store, 100 + round, 1, KIB);
        (0..5).for_each(|number| put(&store, number, round as u8, 40 * KIB));
        settle(&store);
    }
    assert!(room_taken(folder.path()) < MIB);
    assert_eq!(store.usage().disk_records, 45);
}

#[tokio::test]
async fn a_damaged_record_costs_itself_and_a_damaged_list_its_segment() {
    type Damage = fn(&Path);
    let damages: [(&str, Damage, usize); 5] = [
        ("data", |path| flip_byte(path, 3000), 8),
        (
            "data",
            |path| drop(fs::write(path, &fs::read(path).unwrap()[..5000])),
            2,
        ),
        ("data", |path| fs::remove_file(path).unwrap(), 0),
        // That is the tombstone.
        ("list", |path| flip_byte(path, 10 * 16 + 8), 0),
        (
            "list",
            |path| drop(fs::write(path, &fs::read(path).unwrap()[..165])),
            0,
        ),
    ];
    for (extension, damage, left) in damages {
        let folder = tempfile::tempdir().unwrap();
        let store = open(folder.path(), MIB, 64 * MIB);
        (0..10).for_each(|number| put(&store, number, 1, 2 * KIB));
        settle(&store);
        store.remove(&key("/9"), None);
        settle(&store);
        drop(store);
        let mut files = files_in(folder.path()).into_iter();
        damage(
            &files
                .find(|it| it.extension() == Some(extension.as_ref()))
                .unwrap(),
        );

        let store = open(folder.path(), MIB, 64 * MIB);
        assert_eq!(count_stored(&store, 0..10).await, left);
        settle(&store);
        assert_eq!(store.usage().disk_records, left as u64);
    }
}

#[tokio::test]
async fn a_sweep_reads_only_what_its_purges_can_have_matched() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), MIB, 64 * MIB);
    let sweep = async |purges: &[Purge]| {
        store.ledger.issue(purges);
        let position = store.ledger.position();
        store.ledger.issue(&[Purge::url(&key("/other")); 20]);
        while store.ledger.horizon().swept() < position {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        store.usage().disk_records
    };
    (0..10).for_each(|number| put(&store, number, 1, 2 * KIB));
    settle(&store);
    assert_eq!(sweep(&[]).await, 10);

    // A sweep removes a damaged record if it reads it.
    let mut files = files_in(folder.path()).into_iter();
    flip_byte(
        &files
            .find(|it| it.extension() == Some("data".as_ref()))
            .unwrap(),
        100,
    );
    assert_eq!(sweep(&[Purge::url(&key("/5"))]).await, 9);
    assert_eq!(sweep(&[Purge::prefix(&key("/6"))]).await, 7);
    assert_eq!(sweep(&[Purge::tag(None, Tag::new(b"red"))]).await, 0);
    assert_eq!(room_taken(folder.path()), 0);
}

#[tokio::test]
async fn the_segments_are_dropped_if_the_first_release_has_run_since() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), MIB, 64 * MIB);
    put(&store, 0, 1, KIB);
    settle(&store);
    drop(store);
    // It removes every file there whose name is no number.
    for stray in files_in(&folder.path().join("cache-v1")) {
        fs::remove_file(stray).unwrap();
    }
    let store = open(folder.path(), MIB, 64 * MIB);
    assert_eq!(mark_of(&store, 0).await, None);
}
