//! One fetch for many requests, and none of it for the wrong one.

use http::StatusCode;
use ringcdn_fetch::CacheOutcome::{Collapsed, Hit, Miss, Stale};
use ringcdn_store::SLICE;
use tokio::time::Instant;

use super::kit::{Rig, pause};
use super::scripted::Fault;

#[tokio::test(start_paused = true)]
async fn a_crowd_costs_one_fetch_whatever_the_size() {
    for length in [0, 500, 100_000, 2 * SLICE + 1] {
        let rig = Rig::new(length);
        let crowd = rig.crowd([""; 50]).await;
        crowd[0].is(Miss, 0, 0..length);
        crowd[1..]
            .iter()
            .for_each(|got| got.is(Collapsed, 0, 0..length));
        rig.get("").await.is(Hit, 0, 0..length);
        assert_eq!(rig.requests(), ["whole"]);
        assert!(rig.is_idle());
    }
}

#[tokio::test(start_paused = true)]
async fn a_fill_outlives_the_client_that_began_it() {
    let rig = Rig::new(2 * SLICE);
    let leader = rig.start("");
    pause(10).await;
    let waiter = rig.start("");
    pause(10).await;
    leader.abort();
    waiter.await.unwrap().is(Collapsed, 0, 0..2 * SLICE);
    assert_eq!(rig.requests(), ["whole"]);
}

#[tokio::test(start_paused = true)]
async fn a_late_client_joins_a_body_that_is_still_arriving() {
    let rig = Rig::new(3 * SLICE);
    let first = rig.start("");
    pause(130).await;
    assert!(!first.is_finished());
    rig.get("").await.is(Collapsed, 0, 0..3 * SLICE);
    assert_eq!(rig.requests(), ["whole"]);
}

#[tokio::test(start_paused = true)]
async fn a_private_response_releases_its_waiters_together_and_the_next_do_not_wait() {
    let rig = Rig::new(500);
    rig.origin().headers = "cache-control: private";
    let cookies = || (0..20).map(|user| format!("cookie: user={user}"));
    for rounds in [2, 1] {
        let began = Instant::now();
        for (user, got) in rig.crowd(cookies()).await.iter().enumerate() {
            assert_eq!(got.headers["x-made-for"], format!("user={user}"));
        }
        assert_eq!(began.elapsed(), rounds * rig.origin().time_to_head);
    }
    assert_eq!(rig.requests().len(), 40);
}

#[tokio::test(start_paused = true)]
async fn each_variant_is_fetched_once() {
    let rig = Rig::new(500);
    rig.origin().headers = "cache-control: max-age=60\nvary: accept-language";
    rig.crowd((0..30).map(|n| format!("accept-language: l{}", n % 3)))
        .await;
    assert_eq!(rig.requests().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_guessed_lifetime_is_given_only_to_an_anonymous_copy() {
    let rig = Rig::new(500);
    rig.origin().headers = "last-modified: Mon, 01 Jan 2001 00:00:00 GMT";
    rig.get("cookie: user=1").await;
    let stranger = rig.get("").await;
    stranger.is(Hit, 0, 0..500);
    assert!(!stranger.headers.contains_key("x-made-for"));
    assert_eq!(rig.requests(), ["whole", "whole"]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_shared_by_its_waiters_and_not_stored() {
    for (fault, status) in [
        (Fault::Refuse, 502),
        (Fault::Status(StatusCode::SERVICE_UNAVAILABLE), 503),
    ] {
        let rig = Rig::new(500);
        rig.origin().faults.push_back(fault);
        assert!(
            rig.crowd([""; 10])
                .await
                .iter()
                .all(|got| got.status == status)
        );
        rig.get("").await.is(Miss, 0, 0..500);
        assert_eq!(rig.requests().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stale_copy_is_validated_once_and_covers_a_failure_without_a_wait() {
    let rig = Rig::new(500);
    rig.get("").await;
    pause(61_000).await;
    rig.crowd([""; 10]).await;
    assert_eq!(rig.requests(), ["whole", "validation"]);

    pause(61_000).await;
    rig.origin().faults.push_back(Fault::Refuse);
    rig.get("").await.is(Stale, 0, 0..500);
    let began = Instant::now();
    rig.get("").await.is(Stale, 0, 0..500);
    assert!(began.elapsed().is_zero());
    assert_eq!(rig.requests().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn stale_while_revalidate_refreshes_once_in_the_background() {
    let rig = Rig::new(2 * SLICE);
    rig.origin().headers = "cache-control: max-age=10, stale-while-revalidate=60";
    rig.get("").await;
    pause(11_000).await;
    rig.origin().edition = 1;
    rig.crowd([""; 10])
        .await
        .iter()
        .for_each(|got| got.is(Stale, 0, 0..2 * SLICE));
    pause(2000).await;
    rig.get("").await.is(Hit, 1, 0..2 * SLICE);
    assert_eq!(rig.requests(), ["whole", "validation"]);
}
