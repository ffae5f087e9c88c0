use super::{key, start};
use crate::driver::message::{Call, Reply};
use crate::journal::{Durability, Journal};
use crate::log::{Log, Unsaved};
use crate::{Ledger, Purge, PurgeState, Tag, Write, WriteId};

fn purge_state(log: &Log, since: u64, url: &str) -> PurgeState {
    log.purge_state(since, key(url).as_str(), || vec![Tag::new(b"red")])
}

fn sync(a: &mut Log, b: &mut Log) {
    for _ in 0..2 {
        b.read_message(&a.write_message(Some(&b.version_vector)));
        a.read_message(&b.write_message(Some(&a.version_vector)));
    }
}

fn bytes(log: &Log) -> Vec<u8> {
    let (Unsaved::Whole(bytes) | Unsaved::Tail(bytes)) = log.unsaved(None).0;
    bytes
}

fn urls(count: usize) -> Vec<Purge> {
    (0..count)
        .map(|n| Purge::url(&key(&format!("a/{n}"))))
        .collect()
}

#[test]
fn each_kind_matches_what_it_names_and_only_what_came_before() {
    let red = Tag::new(b"red");
    for (purge, matched, spared) in [
        (
            Purge::url(&key("a/é?q")),
            &["https://b/%c3%a9?q", "a/x/../é?%71"][..],
            &["a/é", "a/é?q=", "c/é?q"][..],
        ),
        (
            Purge::prefix(&key("a/img/")),
            &["a/img/", "b/%69mg/x?y"],
            &["a/img", "a/imgs/x", "c/img/x"],
        ),
        (Purge::tag(None, red), &["a/", "c/x"], &[]),
        (Purge::tag(None, Tag::new(b"re")), &[], &["a/", "a/re"]),
        (Purge::tag(Some("www"), red), &["b/"], &["c/"]),
        (Purge::everything(None), &["a/", "c/x"], &[]),
        (Purge::everything(Some("other")), &["c/x"], &["a/x"]),
    ] {
        for (is_soft, expected) in [(false, PurgeState::Dead), (true, PurgeState::Stale)] {
            let mut log = Log::new(start("n", &[], 1));
            let before = log.position;
            log.issue(&[purge.soft(is_soft)]);
            assert!(
                matched
                    .iter()
                    .all(|url| purge_state(&log, before, url) == expected),
                "{matched:?}"
            );
            assert!(
                spared
                    .iter()
                    .all(|url| purge_state(&log, before, url) == PurgeState::Untouched),
                "{spared:?}"
            );
            assert!(
                matched
                    .iter()
                    .all(|url| purge_state(&log, log.position, url) == PurgeState::Untouched)
            );
        }
    }
}

#[test]
fn a_soft_purge_does_not_undo_a_hard_one() {
    let mut log = Log::new(start("n", &[], 1));
    let purge = Purge::url(&key("a/"));
    let before = log.position;
    log.issue(&[purge, purge.soft(true)]);
    assert_eq!(
        [before, before + 1].map(|since| purge_state(&log, since, "a/")),
        [PurgeState::Dead, PurgeState::Stale]
    );
}

#[test]
fn the_log_is_cut_back_after_a_sweep_and_without_one_distrusts_the_store() {
    for is_swept in [true, false] {
        let mut log = Log::new(start("n", &[], 1));
        let stamp = log.stamp();
        for purge in urls(1000) {
            log.issue(&[purge]);
            if is_swept {
                log.note_swept(log.position, true);
            }
            assert!(log.kept() <= if is_swept { 8 } else { 40 } && bytes(&log).len() < 1200);
        }
        let expected = if is_swept {
            PurgeState::Untouched
        } else {
            PurgeState::Dead
        };
        assert_eq!(
            purge_state(&log, log.horizon().checked(stamp), "a/other"),
            expected
        );
    }
}

#[test]
fn a_node_that_was_away_longer_than_the_log_reaches_distrusts_its_store() {
    for (missed, expected) in [(4, PurgeState::Untouched), (8, PurgeState::Dead)] {
        let (mut a, mut b) = (
            Log::new(start("a", &["b"], 1)),
            Log::new(start("b", &["a"], 2)),
        );
        let before = b.position;
        a.issue(&urls(missed));
        a.note_swept(a.position, true);
        assert!(!b.has_been_at(a.digest));
        sync(&mut a, &mut b);
        assert_eq!(
            (
                purge_state(&b, before, "a/0"),
                purge_state(&b, before, "a/other")
            ),
            (PurgeState::Dead, expected)
        );
        assert!(
            b.has_been_at(a.digest) && purge_state(&b, b.position, "a/0") == PurgeState::Untouched
        );
    }
}

#[test]
fn no_number_is_reused_after_a_lost_or_an_old_file_and_a_good_end_adds_no_issuer() {
    let (mut a, mut b) = (
        Log::new(start("a", &["b"], 1)),
        Log::new(start("b", &["a"], 2)),
    );
    a.issue(&urls(1));
    a.rest();
    let old_file = bytes(&a);
    for (seed, file, waits) in [
        (3, &old_file[..], true),
        (4, &old_file, true),
        (5, &old_file, false),
        (6, &[], false),
    ] {
        sync(&mut a, &mut b);
        let before = b.position;
        let size = postcard::to_stdvec(&b.version_vector).unwrap().len();
        a = Log::resume(start("a", &["b"], seed), file).0;
        if waits {
            sync(&mut a, &mut b);
        }
        a.issue(&urls(1));
        sync(&mut a, &mut b);
        assert_eq!(purge_state(&b, before, "a/0"), PurgeState::Dead);
        assert_eq!(
            postcard::to_stdvec(&b.version_vector).unwrap().len() == size,
            waits
        );
    }
}

/// One purge of each kind, and then a second frame.
fn sample() -> Ledger {
    let ledger = Ledger::new(Log::new(start("eu-1", &[], 7)));
    ledger.issue(&[
        Purge::url(&key("a/url")),
        Purge::prefix(&key("a/prefix/")).soft(true),
    ]);
    ledger.issue(&[
        Purge::tag(Some("other"), Tag::new(b"red")),
        Purge::everything(Some("none")),
    ]);
    ledger.note_swept(1, true);
    ledger
}

fn holds_the_sample(bytes: &[u8]) -> bool {
    let (log, is_whole) = Log::resume(start("eu-1", &[], 8), bytes);
    let since = log.horizon().checked(crate::Stamp {
        log: 7,
        position: 1,
    });
    let purge_states =
        ["a/url", "a/prefix/x", "c/tagged", "a/other"].map(|url| purge_state(&log, since, url));
    assert!(is_whole || purge_states == [PurgeState::Dead; 4]);
    purge_states
        == [
            PurgeState::Dead,
            PurgeState::Stale,
            PurgeState::Dead,
            PurgeState::Untouched,
        ]
        && log.version_vector.total() == 4
}

/// `samples/v1` was written by the first release. It must never be written again.
#[test]
fn a_log_of_format_1_opens_whole_and_no_damage_to_it_goes_unnoticed() {
    let file = include_bytes!("../../samples/v1/purges");
    assert!(holds_the_sample(file) && holds_the_sample(&bytes(&sample().read())));
    for at in 0..file.len() {
        let mut altered = file.to_vec();
        altered[at] ^= 1;
        assert!(!holds_the_sample(&altered) && !holds_the_sample(&file[..at]));
    }
    assert!(!Log::resume(start("eu-2", &[], 8), file).1);
}

#[test]
fn the_file_follows_the_log_and_is_removed_if_it_cannot() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = sample();
    let (mut journal, ..) = Journal::open(folder.path(), start("eu-1", &[], 1));
    let kept = || {
        Journal::open(folder.path(), start("eu-1", &[], 1))
            .1
            .version_vector
            .total()
    };
    for count in 5..8 {
        ledger.issue(&urls(1));
        assert_eq!(
            (journal.save(&ledger), kept()),
            (Durability::Durable, count)
        );
    }
    std::fs::create_dir(folder.path().join("purges.new")).unwrap();
    ledger.change(Log::rest);
    assert_eq!((journal.save(&ledger), kept()), (Durability::InMemory, 0));
}

/// The bytes are version 1 of the peer protocol. A change to them needs a new version.
#[test]
fn a_sync_message_has_a_fixed_form() {
    let mut log = Log::new(start("a", &[], 1));
    log.issue(&[Purge::prefix(&key("a/b"))]);
    let sync_message = log.write_message(Some(&Default::default()));
    let writes = vec![Write {
        id: WriteId(2),
        host: "c".into(),
        path_and_query: "/".into(),
    }];
    let call = postcard::to_stdvec(&Call {
        sync_message: sync_message.clone(),
        writes,
    })
    .unwrap();
    let reply = postcard::to_stdvec(&Reply {
        sync_message,
        durability: Durability::InMemory,
    })
    .unwrap();
    let hex = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
    };
    let sync_message = "016101010100000000000000010001010000000000000001010220414b3df6d805df00";
    assert_eq!(
        [hex(&call), hex(&reply)],
        [
            format!("{sync_message}01020163012f"),
            format!("{sync_message}01")
        ]
    );
}
