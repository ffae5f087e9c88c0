//! The disk tier, through restarts and damage.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::harness::*;

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files_in(&path)
            } else {
                vec![path]
            }
        })
        .filter(|path| !path.ends_with("purges") && path.metadata().is_ok_and(|it| it.len() > 0))
        .collect()
}

/// A small object and a large one, which make seven records.
async fn filled_node() -> (Origin, Cdn) {
    let origin = Origin::serving("/small", Reply::file(1, 2000)).await;
    origin.serve("/large", Reply::file(2, 5 * MIB));
    let cdn = Setup::new(&origin).one_node().start().await;
    serves_both(&cdn).await;
    until("all is on disk", async || {
        cdn.stats("eu-1").await.disk_records == 7
    })
    .await;
    (origin, cdn)
}

async fn serves_both(cdn: &Cdn) -> [Got; 2] {
    let both = [cdn.get("/small").await, cdn.get("/large").await];
    both[0].is_noise(200, 1, 0..2000);
    both[1].is_noise(200, 2, 0..5 * MIB);
    both
}

#[tokio::test]
async fn a_killed_node_finds_what_it_had_stored_but_not_what_was_invalidated() {
    let (origin, mut cdn) = filled_node().await;
    cdn.kill("eu-1").await;
    cdn.start("eu-1").await;
    assert!(
        serves_both(&cdn)
            .await
            .iter()
            .all(|got| got.steps() == ["hit"])
    );
    assert_eq!(origin.requests("*"), 2);

    let sizes = || {
        let files = files_in(&cdn.data_folder("eu-1")).into_iter();
        files
            .filter_map(|it| Some(it.metadata().ok()?.len()))
            .sum::<u64>()
    };
    let before = sizes();
    cdn.get("/small").method("DELETE").await;
    until("the record has its tombstone", async || sizes() != before).await;
    cdn.kill("eu-1").await;
    cdn.start("eu-1").await;
    assert_eq!(cdn.get("/small").await.steps(), ["fwd=uri-miss; stored"]);
}

#[tokio::test]
async fn torn_altered_and_swapped_files_are_fetched_again_with_one_warning() {
    let damages: [fn(&fs::File, &Path); 4] = [
        |file, _| file.write_all_at(b"\xff\x00\xff", 100).unwrap(),
        |file, _| file.set_len(150).unwrap(),
        |file, _| {
            file.write_all_at(&vec![0; file.metadata().unwrap().len() as usize], 0)
                .unwrap()
        },
        |file, another| file.write_all_at(&fs::read(another).unwrap(), 0).unwrap(),
    ];
    for (damage, while_running) in damages
        .into_iter()
        .flat_map(|damage| [(damage, false), (damage, true)])
    {
        let (origin, mut cdn) = filled_node().await;
        if !while_running {
            cdn.kill("eu-1").await;
        }
        let files = files_in(&cdn.data_folder("eu-1"));
        // Older kernels stamp files only once a tick, and the damage has to be seen to come later.
        let newest = files
            .iter()
            .map(|path| fs::metadata(path).unwrap().modified().unwrap())
            .max()
            .unwrap();
        until("the clock has moved", async || {
            newest.elapsed().is_ok_and(|since| since.as_millis() > 20)
        })
        .await;
        files.iter().for_each(|path| {
            damage(
                &fs::File::options().write(true).open(path).unwrap(),
                &files[0],
            )
        });
        if !while_running {
            cdn.start("eu-1").await;
        }
        serves_both(&cdn).await;
        assert!(origin.requests("/large") > 1);
        assert_eq!(
            cdn.log("eu-1")
                .matches("Damaged files are fetched again")
                .count(),
            1
        );
    }
}

#[tokio::test]
async fn a_hit_on_a_single_slice_is_counted_and_never_gives_a_damaged_or_purged_file() {
    const LENGTH: u64 = 100 << 10;
    let origin = Origin::serving("/a", Reply::file(1, LENGTH).header("surrogate-key", "a")).await;
    let cdn = Setup::new(&origin).one_node().start().await;
    let stored = async |records| {
        cdn.get("/a").await;
        until("it is on disk", async || {
            cdn.stats("eu-1").await.disk_records == records
        })
        .await;
    };
    stored(2).await;
    let hit = cdn.get("/a").await;
    assert_eq!(hit.is_noise(200, 1, 0..LENGTH).steps(), ["hit"]);
    assert_eq!(
        (hit.header("content-length"), hit.header("surrogate-key")),
        (Some("102400"), None)
    );
    assert_eq!(cdn.stats("eu-1").await.to_clients.bytes, 2 * LENGTH);
    // By then it is sent from a copy in memory.
    for start in (0..20).map(|it| it * 4000) {
        let range = start..LENGTH - 7;
        cdn.get("/a").range(&range).await.is_noise(206, 1, range);
    }

    let size = |path: &PathBuf| fs::metadata(path).unwrap().len();
    let slice = files_in(&cdn.data_folder("eu-1"))
        .into_iter()
        .max_by_key(size)
        .unwrap();
    fs::File::options()
        .write(true)
        .open(slice)
        .unwrap()
        .set_len(LENGTH / 2)
        .unwrap();
    cdn.get("/a").await.is_noise(200, 1, 0..LENGTH);
    assert_eq!(origin.requests("/a"), 2);

    stored(2).await;
    origin.serve("/a", Reply::file(2, LENGTH));
    cdn.purge("--tag a").await;
    cdn.get("/a").await.is_noise(200, 2, 0..LENGTH);
}

#[tokio::test]
async fn a_disk_that_takes_no_writes_is_reported_once_and_memory_serves() {
    let origin = Origin::serving("/small", Reply::file(1, 2000)).await;
    origin.serve("/large", Reply::file(2, 5 * MIB));
    // Neither needs root, and both stop root too: a limit on file size, and a file where a folder
    // belongs.
    for (shell, warning) in [
        ("trap '' XFSZ; ulimit -f 4;", "cannot write"),
        ("touch data;", "cannot use the data folder"),
    ] {
        let mut cdn = Setup::new(&origin).one_node().write();
        cdn.start_with(
            "eu-1",
            &cdn.file.clone(),
            &format!("cd '{}'; {shell}", cdn.folder.path().display()),
        )
        .await;
        serves_both(&cdn).await;
        assert!(
            serves_both(&cdn)
                .await
                .iter()
                .all(|got| got.steps() == ["hit"])
        );
        until("the warning is there", async || {
            cdn.log("eu-1").contains(warning)
        })
        .await;
        assert_eq!(cdn.log("eu-1").lines().count(), 1);
    }
}

#[tokio::test]
async fn the_disk_stays_within_its_size_and_keeps_what_is_popular_through_a_scan() {
    let origin = Origin::scripted("*", |seen| {
        Reply::file(
            1,
            if seen.url.ends_with("large") {
                2 * MIB
            } else {
                30 * KIB
            },
        )
    })
    .await;
    let cdn = Setup::new(&origin)
        .one_node()
        .with("cache", "memory = \"2MiB\"\ndisk = \"24MiB\"")
        .start()
        .await;
    let popular = ["/popular/large", "/popular/small"];
    for _ in 0..2 {
        for path in popular {
            cdn.get(path).await;
        }
        until("they are on disk", async || {
            cdn.stats("eu-1").await.disk_records == 4
        })
        .await;
    }
    for n in 0..400 {
        cdn.get(&format!(
            "/scan/{n}/{}",
            if n % 8 == 0 { "large" } else { "small" }
        ))
        .await;
    }
    for path in popular {
        assert_eq!(cdn.get(path).await.steps(), ["hit"]);
        assert_eq!(origin.requests(path), 1);
    }
    let used: u64 = files_in(&cdn.data_folder("eu-1"))
        .iter()
        .filter_map(|path| fs::metadata(path).ok())
        .map(|file| file.size().next_multiple_of(4096))
        .sum();
    assert!((20 * MIB..=24 * MIB).contains(&used), "{used}");
}

#[tokio::test]
async fn two_processes_cannot_open_one_data_folder() {
    let cdn = Setup::new(&Origin::start().await).one_node().start().await;
    fs::write(
        &cdn.file,
        fs::read_to_string(&cdn.file)
            .unwrap()
            .replace("= 17", "= 18"),
    )
    .unwrap();
    let second = cdn.run(&["node", "eu-1"]).await;
    assert!(
        second.code == 1 && second.stderr.contains("is in use by another process"),
        "{second:?}"
    );
}

#[tokio::test]
async fn an_owner_does_not_keep_peeking_at_a_head_whose_bytes_are_gone_everywhere() {
    let origin = Origin::serving("/a", Reply::file(1, SLICE / 2)).await;
    let mut cdn = Setup::new(&origin)
        .regions(&[("eu", 1), ("us", 1), ("core", 2)])
        .write();
    let [owner, neighbour] = &cdn.owners("core", "/a")[..] else {
        unreachable!()
    };
    cdn.start("eu-1").await;
    cdn.start(neighbour).await;
    cdn.get_at("eu-1", "/a")
        .await
        .is_noise(200, 1, 0..SLICE / 2);
    until("it is on disk", async || {
        cdn.stats(neighbour).await.disk_records == 2
    })
    .await;
    cdn.kill(neighbour).await;
    for slice in files_in(&cdn.data_folder(neighbour))
        .iter()
        .filter(|it| it.metadata().unwrap().len() > 64 * KIB)
    {
        fs::remove_file(slice).unwrap();
    }
    origin.serve("/a", Reply::file(2, SLICE / 2));
    for node in [neighbour, owner, "us-1"] {
        cdn.start(node).await;
    }

    cdn.get_at("us-1", "/a")
        .await
        .is_noise(200, 2, 0..SLICE / 2);
}

#[tokio::test]
async fn files_with_weak_etags_get_onto_a_disk_that_is_full_of_what_was_popular() {
    let origin = Origin::scripted("*", |_| Reply::file(1, 256 * KIB).etag("W/\"1\"")).await;
    let sizes = "memory = \"2MiB\"\ndisk = \"8MiB\"";
    let cdn = Setup::new(&origin)
        .one_node()
        .with("cache", sizes)
        .start()
        .await;
    for number in (0..40).flat_map(|number| [number; 3]) {
        cdn.get(&format!("/old/{number}")).await;
    }
    let mut hits = Vec::new();
    for _ in 0..8 {
        let before = origin.requests("*");
        for number in 0..15 {
            cdn.get(&format!("/new/{number}")).await;
        }
        hits.push(15 - (origin.requests("*") - before));
    }
    assert!(hits[7] >= 14, "{hits:?}");
}
