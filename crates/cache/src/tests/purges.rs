//! Purges and writes against fills in flight.

use ringcdn_fetch::CacheOutcome::{Collapsed, Hit, Miss, Stale};
use ringcdn_purge::{Purge, Tag};
use ringcdn_store::SLICE;

use super::kit::{Got, Rig, pause};
use super::scripted::Fault;

#[tokio::test(start_paused = true)]
async fn a_fill_that_is_overtaken_is_neither_joined_nor_stored() {
    let removals: [fn(&Rig); 3] = [Rig::purge_url, Rig::invalidate, |rig| {
        rig.purge(Purge::tag(None, Tag::new(b"a")))
    }];
    // Before the head has come, and in the middle of the body.
    for (remove, millis) in removals
        .into_iter()
        .flat_map(|remove| [(remove, 10), (remove, 120)])
    {
        let rig = Rig::new(2 * SLICE);
        rig.origin().headers = "cache-control: max-age=60\nsurrogate-key: a";
        let early = rig.start("");
        pause(millis).await;
        rig.origin().edition = 1;
        remove(&rig);
        rig.get("").await.is(Miss, 1, 0..2 * SLICE);
        early.await.unwrap().is(Miss, 0, 0..2 * SLICE);
        rig.get("").await.is(Hit, 1, 0..2 * SLICE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_purge_of_another_tag_does_not_undo_the_collapsing() {
    let rig = Rig::new(500);
    let early = rig.start("");
    pause(10).await;
    rig.purge(Purge::tag(None, Tag::new(b"other")));
    rig.get("").await.is(Collapsed, 0, 0..500);
    early.await.unwrap();
    assert_eq!(rig.requests(), ["whole"]);
}

#[tokio::test(start_paused = true)]
async fn a_304_does_not_bring_back_a_copy_that_was_purged_meanwhile() {
    let rig = Rig::new(500);
    rig.get("").await;
    pause(61_000).await;
    let validating = rig.start("");
    pause(10).await;
    rig.origin().edition = 1;
    rig.purge_url();
    validating.await.unwrap().is(Miss, 1, 0..500);
    assert_eq!(rig.requests(), ["whole", "validation", "whole"]);
}

#[tokio::test(start_paused = true)]
async fn only_a_softly_purged_copy_covers_a_failure() {
    let rig = Rig::new(500);
    rig.get("").await;
    rig.purge(Purge::everything(None).soft(true));
    rig.origin().faults.extend([Fault::Refuse; 2]);
    rig.get("").await.is(Stale, 0, 0..500);
    rig.purge_url();
    assert_eq!(rig.get("").await.status, 502);
}

#[tokio::test(start_paused = true)]
async fn a_download_that_has_begun_is_finished_after_a_purge() {
    let rig = Rig::new(3 * SLICE);
    rig.get("").await;
    let download = rig.ask("").await;
    rig.origin().edition = 1;
    rig.purge_url();
    Got::read(download, 10).await.is(Hit, 0, 0..3 * SLICE);
}
