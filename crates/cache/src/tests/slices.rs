//! Ranges, slices, and bodies that break off.

use std::time::Duration;

use http::StatusCode;
use ringcdn_fetch::CacheOutcome::{Hit, Miss};
use ringcdn_store::SLICE;
use tokio::time::Instant;

use super::kit::{Got, Rig, pause};
use super::scripted::Fault;

fn range(start: u64, end: u64) -> String {
    format!("range: bytes={start}-{}", end - 1)
}

#[tokio::test(start_paused = true)]
async fn a_range_fetches_only_its_slices_and_the_whole_only_the_rest() {
    let rig = Rig::new(4 * SLICE);
    let part = 2 * SLICE + 5..2 * SLICE + 500;
    rig.get(&range(part.start, part.end))
        .await
        .is(Miss, 0, part.clone());
    pause(1000).await;
    rig.get(&range(part.start, part.end)).await.is(Hit, 0, part);
    assert_eq!(rig.get("").await.bytes, 0..4 * SLICE);
    let slice = |index: u64| format!("{:?}", index * SLICE..(index + 1) * SLICE);
    assert_eq!(
        rig.requests(),
        ["first slice".into(), slice(2), slice(1), slice(3)]
    );
}

#[tokio::test(start_paused = true)]
async fn two_ranges_of_one_slice_share_its_fetch() {
    let rig = Rig::new(3 * SLICE);
    rig.get(&range(0, 9)).await;
    pause(1000).await;
    rig.origin().time_to_head = Duration::from_millis(100);
    let starts = [SLICE + 10, SLICE + 900_000];
    rig.crowd(starts.map(|start| range(start, start + 9))).await;
    let second_slice = format!("{:?}", SLICE..2 * SLICE);
    assert_eq!(rig.requests(), ["first slice".into(), second_slice]);
}

#[tokio::test(start_paused = true)]
async fn an_origin_that_ignores_ranges_is_asked_once_for_all_of_them() {
    let rig = Rig::new(3 * SLICE);
    rig.origin().takes_ranges = false;
    let starts = [0, SLICE, 2 * SLICE];
    for (got, start) in rig
        .crowd(starts.map(|start| range(start + 1, start + 9)))
        .await
        .iter()
        .zip(starts)
    {
        assert_eq!(got.bytes, start + 1..start + 9);
    }
    assert_eq!(rig.requests().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_range_of_a_body_without_a_length_waits_for_its_end() {
    let rig = Rig::new(200_000);
    rig.origin().takes_ranges = false;
    rig.origin().states_length = false;
    rig.get("range: bytes=-10")
        .await
        .is(Miss, 0, 199_990..200_000);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_breaks_off_is_resumed_once_for_all_its_readers() {
    let rig = Rig::new(2 * SLICE);
    let busy = Fault::Status(StatusCode::SERVICE_UNAVAILABLE);
    rig.origin()
        .faults
        .extend([Fault::CutAfter(SLICE + 5), Fault::Refuse, busy]);
    assert!(
        rig.crowd([""; 5])
            .await
            .iter()
            .all(|got| got.bytes == (0..2 * SLICE) && !got.is_cut)
    );
    let rest = format!("{:?}", SLICE + 5..2 * SLICE);
    assert_eq!(rig.requests(), ["whole", &rest, &rest, &rest]);
    rig.get("").await.is(Hit, 0, 0..2 * SLICE);
}

#[tokio::test(start_paused = true)]
async fn a_body_that_cannot_be_resumed_is_visibly_cut_and_not_stored() {
    for has_validator in [false, true] {
        let rig = Rig::new(2 * SLICE);
        rig.origin().has_validator = has_validator;
        rig.origin().faults.push_back(Fault::CutAfter(SLICE));
        let client = rig.start("");
        pause(10).await;
        rig.origin().edition = 1;
        let got = client.await.unwrap();
        assert_eq!((got.edition(), got.bytes, got.is_cut), (0, 0..SLICE, true));
        rig.get("").await.is(Miss, 1, 0..2 * SLICE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_was_replaced_before_the_first_byte_went_out_is_fetched_afresh() {
    let rig = Rig::new(3 * SLICE);
    rig.get(&range(1, 9)).await;
    pause(1000).await;
    rig.origin().edition = 1;
    rig.get(&range(2 * SLICE, 2 * SLICE + 9))
        .await
        .is(Miss, 1, 2 * SLICE..2 * SLICE + 9);
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_does_not_hold_up_a_fast_one() {
    let rig = Rig::new(3 * SLICE);
    let slow = rig.ask("").await;
    let slow = tokio::spawn(Got::read(slow, 1000));
    let began = Instant::now();
    assert_eq!(rig.get("").await.bytes, 0..3 * SLICE);
    assert!(began.elapsed().as_millis() < 1000);
    slow.await.unwrap().is(Miss, 0, 0..3 * SLICE);
    assert_eq!(rig.requests(), ["whole"]);
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_waits_for_memory_goes_on_the_moment_that_some_is_free() {
    let rig = Rig::new(SLICE);
    rig.origin().time_per_block = Default::default();
    let mut all_memory = rig.cache.store().buffers().lease(0);
    all_memory.set(1 << 30);
    let client = rig.start("");
    pause(403).await;
    assert!(!client.is_finished());
    let freed_at = Instant::now();
    drop(all_memory);
    client.await.unwrap().is(Miss, 0, 0..SLICE);
    assert!(freed_at.elapsed().is_zero());
    rig.get("").await.is(Hit, 0, 0..SLICE);
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_falls_silent_gives_back_the_memory_for_the_rest_of_its_slice() {
    let rig = Rig::new(SLICE);
    rig.origin().time_per_block = Duration::from_secs(2);
    let buffers = rig.cache.store().buffers();
    let is_half_a_slice_taken = || !buffers.lease(0).fits(buffers.allowance() - SLICE / 2);
    let client = rig.start("");
    pause(400).await;
    assert!(is_half_a_slice_taken());
    pause(1000).await;
    assert!(!is_half_a_slice_taken());
    client.await.unwrap().is(Miss, 0, 0..SLICE);
    rig.get("").await.is(Hit, 0, 0..SLICE);
}
